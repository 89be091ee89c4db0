//! What a router serves with no node in reach.

use std::thread::sleep;
use std::time::{Duration, Instant};

use cluster_tests::dns::ResponseCode;
use cluster_tests::path::Condition;
use cluster_tests::{Cluster, Query, Spec, Upstream, wait_for};

use crate::support::{
    ANYONE, Distant, FALLBACK, NAME, NEW, OLD, PUBLIC, STALE, always, assert_answer,
    assert_no_answer, router_with, warm,
};

/// The name whose entry expires during a test.
const BRIEF: &str = "brief.example";
const BRIEF_TTL: u32 = 4;
const STALE_TTL: u32 = 30;
const STALE_ANSWER: u16 = 3;

#[test]
fn behind_a_silent_path_it_serves_on() {
    serves_on_for(Duration::from_secs(BRIEF_TTL.into()));
}

#[test]
#[ignore = "takes a minute"]
fn behind_a_silent_path_it_serves_on_for_a_minute() {
    serves_on_for(Duration::from_secs(60));
}

/// Cached names are answered, others go to the fallback, and an internal zone does not.
fn serves_on_for(length: Duration) {
    const PAUSE: Duration = Duration::from_millis(100);
    let upstream = upstream();
    let internal = Upstream::scripted(always(NEW));
    let fallback = Upstream::scripted(always(PUBLIC));
    let forward = format!("[{{zone: internal, upstreams: [{}]}}]", internal.addr());
    let node = Spec::node(&upstream).set("forward", forward);
    let site = Distant::start([node], router_with(&fallback));
    let router = site.router();
    warm(router, ANYONE, NAME, OLD);
    warm(router, ANYONE, "held.internal", NEW);
    warm(router, ANYONE, BRIEF, OLD);

    site.set(Condition::Cut);
    let cut = Instant::now();
    for round in 0.. {
        assert_answer(router, ANYONE, NAME, OLD);
        assert_answer(router, ANYONE, "held.internal", NEW);
        assert_answer(router, ANYONE, &format!("n{round}.example"), PUBLIC);
        assert_answer(router, ANYONE, BRIEF, OLD);
        assert_no_answer(
            router,
            ANYONE,
            &format!("n{round}.internal"),
            &[ResponseCode::ServFail],
        );
        if cut.elapsed() > length {
            break;
        }
        sleep(PAUSE);
    }
    let stale = router.udp().ask(&Query::a(BRIEF).edns());
    assert_eq!(
        (stale.ttl(), stale.extended_error()),
        (STALE_TTL, Some(STALE_ANSWER))
    );
    let fresh = router.udp().ask(&Query::a(NAME).edns());
    assert!(
        fresh.ttl() > STALE_TTL && fresh.extended_error().is_none(),
        "{fresh:?}"
    );
    assert!(router.metric(STALE) > 0.0 && router.metric(FALLBACK) > 0.0);
    for request in fallback.requests() {
        assert!(
            request
                .name()
                .to_string()
                .to_lowercase()
                .ends_with(".example."),
            "{request:?}"
        );
    }

    site.set(Condition::Clear);
    wait_for("a node's answer", || {
        router.udp().ask(&Query::a("back.internal")).addresses() == [NEW]
    });
    wait_for("every worker to leave the fallback", || {
        router.udp().resolve("n0.example") == OLD
    });
    warm(router, ANYONE, BRIEF, OLD);
}

#[test]
fn expired_entries_are_served_only_if_the_nodes_allow_it() {
    let upstream = upstream();
    let mut clusters = [true, false].map(|serve_stale| {
        let node = Spec::node(&upstream).set("cache.serve_stale", serve_stale);
        Cluster::of([node], [Spec::router()])
    });
    for cluster in &mut clusters {
        warm(cluster.router(), ANYONE, NAME, OLD);
        warm(cluster.router(), ANYONE, BRIEF, OLD);
        cluster.nodes[0].kill();
    }
    let [lenient, strict] = clusters.each_ref().map(Cluster::router);
    let query = Query::a(BRIEF).edns();

    wait_for("a stale answer", || {
        let reply = lenient.udp().ask(&query);
        assert_eq!(reply.address(), OLD);
        reply.extended_error() == Some(STALE_ANSWER)
    });
    assert_answer(lenient, ANYONE, BRIEF, OLD);
    wait_for("the entry to expire", || {
        strict.udp().ask(&query).code() == ResponseCode::ServFail
    });
    assert_no_answer(strict, ANYONE, BRIEF, &[ResponseCode::ServFail]);
    assert_eq!(strict.metric(STALE), 0.0);
    for router in [lenient, strict] {
        assert_answer(router, ANYONE, NAME, OLD);
        assert_no_answer(router, ANYONE, "other.example", &[ResponseCode::ServFail]);
    }
}

#[test]
fn a_slow_link_is_not_taken_for_a_cut() {
    let upstream = upstream();
    let fallback = Upstream::scripted(always(PUBLIC));
    let site = Distant::start([Spec::node(&upstream)], router_with(&fallback));
    site.set(Condition::Delayed(Duration::from_millis(30)));
    for round in 0..20 {
        warm(site.router(), ANYONE, &format!("n{round}.example"), OLD);
    }
    assert_eq!(fallback.total(), 0);
}

fn upstream() -> Upstream {
    Upstream::scripted(|request| {
        let ttl = if request.label() == "brief" {
            BRIEF_TTL
        } else {
            3600
        };
        request.answer([request.record(ttl, OLD)])
    })
}
