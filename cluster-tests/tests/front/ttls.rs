//! How long a router keeps an answer, and what the owner sees of its uses.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use cluster_tests::dns::ResponseCode;
use cluster_tests::{Action, Cluster, Gate, Query, Spec, Upstream, address_of, wait_for};

use crate::support::{ANYONE, ENTRIES, HITS, NAME, NEW, OLD, always, assert_answer, json};

#[test]
fn ttls_count_down_and_end_when_the_owners_do() {
    const TTL: u32 = 8;
    let upstream = Upstream::scripted(|request| request.answer([request.record(TTL, OLD)]));
    let node = Spec::node(&upstream).set("cache.refresh", false);
    let cluster = Cluster::of([node], [Spec::router()]);
    let owner = cluster.nodes[0].udp();
    let router = cluster.router().udp();
    let query = Query::a(NAME);
    wait_for("the owner's entry to age", || {
        owner.ask(&query).ttl() < TTL - 1
    });
    upstream.script(always(NEW));

    let mut seen = BTreeSet::new();
    wait_for("the owner's entry to expire", || {
        let owners = owner.ask(&query);
        let routers = router.ask(&query);
        if routers.address() == OLD {
            assert!(
                owners.address() == OLD && routers.ttl() <= owners.ttl(),
                "the owner said {owners:?}, and then the router {routers:?}"
            );
            seen.insert(routers.ttl());
        }
        owners.address() == NEW
    });
    assert!(seen.len() >= 3, "the router gave only the TTLs {seen:?}");
    assert!(cluster.router().metric(HITS) >= 3.0);
}

#[test]
fn ttl_0_and_failures_are_never_kept() {
    let upstream = Upstream::scripted(|request| match &*request.label() {
        "failing" => request.reply(ResponseCode::ServFail),
        _ => request.answer([request.record(0, OLD)]),
    });
    let cluster = Cluster::start(1, 1, &upstream);
    let router = cluster.router();
    for _ in 0..5 {
        assert_answer(router, ANYONE, NAME, OLD);
        let reply = router.udp().ask(&Query::a("failing.example"));
        assert_eq!(reply.code(), ResponseCode::ServFail);
    }
    assert_eq!(upstream.count(NAME), 20);
    assert_eq!([HITS, ENTRIES].map(|name| router.metric(name)), [0.0; 2]);
}

#[test]
fn identical_misses_share_one_request() {
    const QUERIES: usize = 20;
    let gate = Gate::default();
    let held = gate.clone();
    let upstream = Upstream::scripted(move |request| match &*request.label() {
        "www" => Action::send(request.usual()).behind(&held),
        _ => request.usual().into(),
    });
    let cluster = Cluster::of([Spec::node(&upstream)], [Spec::router().threads(1)]);
    let client = cluster.router().udp();
    for id in 0..QUERIES {
        client.send(&Query::a(NAME).id(id as u16).bytes());
    }
    // Its answer shows that the router has read the queries before it.
    client.resolve("later.example");
    gate.open();

    let mut ids = BTreeSet::new();
    for _ in 0..QUERIES {
        let reply = client.receive();
        assert_eq!(reply.address(), address_of(NAME));
        ids.insert(reply.id);
    }
    assert_eq!(ids.len(), QUERIES);
    assert_eq!(cluster.nodes[0].metric("shardns_queries_total"), 2.0);
}

#[test]
fn a_popular_name_is_renewed_and_copied() {
    stays_warm_for(2);
}

#[test]
#[ignore = "takes a minute"]
fn a_popular_name_is_renewed_and_copied_for_ten_ttls() {
    stays_warm_for(10);
}

/// After its first query a name is answered by the router's cache alone, for so many TTLs.
fn stays_warm_for(ttls: u32) {
    const TTL: u32 = 6;
    const PAUSE: Duration = Duration::from_millis(20);
    let upstream = Upstream::scripted(|request| request.usual_for(TTL));
    let cluster = Cluster::start(2, 1, &upstream);
    let client = cluster.router().udp();
    client.resolve(NAME);

    let end = Instant::now() + Duration::from_secs((ttls * TTL).into());
    let mut asked = 0.0;
    while Instant::now() < end {
        let reply = client.ask(&Query::a(NAME).edns());
        assert_eq!(reply.address(), address_of(NAME));
        assert!(
            reply.ttl() <= TTL && reply.extended_error().is_none(),
            "{reply:?}"
        );
        asked += 1.0;
        sleep(PAUSE);
    }
    assert_eq!(
        cluster.router().metric(HITS),
        asked,
        "a query waited for a node"
    );
    let fetches = upstream.total() as u32;
    assert!(
        (ttls + 1..=2 * ttls + 1).contains(&fetches),
        "{fetches} fetches"
    );

    // Nothing is asked from here on, so an unexpired copy is one of the last renewals.
    let standby = cluster.router().locate(NAME).standby.unwrap();
    wait_for("an unexpired standby copy", || {
        let found = json(&cluster.nodes[0], &["locate", NAME]);
        found["cached"].as_array().unwrap().iter().any(|entry| {
            entry["node"] == standby && entry["standby"] == true && entry["ttl"].as_i64() > Some(0)
        })
    });
}
