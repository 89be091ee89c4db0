//! `shardns flush` reaches what routers hold, or says which router it missed.

use std::thread;

use cluster_tests::dns::names;
use cluster_tests::path::Condition;
use cluster_tests::{Action, Cluster, Gate, Query, Signal, Spec, Upstream, wait_for};

use crate::support::{ANYONE, Distant, ENTRIES, HITS, NAME, NEW, OLD, always, assert_answer, warm};

#[test]
fn when_it_returns_no_router_gives_the_old_answer() {
    let upstream = Upstream::scripted(always(OLD));
    let cluster = Cluster::start(3, 2, &upstream);
    let names = [
        NAME,
        "zone.example",
        "a.zone.example",
        "ozone.example",
        "a.www.example",
    ];
    for router in &cluster.routers {
        for name in names {
            warm(router, ANYONE, name, OLD);
        }
    }
    upstream.script(always(NEW));

    let flushes: [(&[&str], usize); 3] = [
        (&["flush", "WWW.example."], 1),
        (&["flush", "--zone", "zone.example"], 3),
        (&["flush", "--all"], 5),
    ];
    for (node, (command, count)) in cluster.nodes.iter().zip(flushes) {
        node.cli(command).success();
        let (flushed, kept) = names.split_at(count);
        for router in &cluster.routers {
            for name in flushed {
                assert_answer(router, ANYONE, name, NEW);
            }
            let hits = router.metric(HITS);
            for name in kept {
                assert_eq!(router.udp().resolve(name), OLD, "{name}");
            }
            assert_eq!(
                router.metric(HITS) - hits,
                kept.len() as f64,
                "{command:?} took more than its own names"
            );
        }
    }
}

#[test]
fn a_frozen_router_is_named_and_gives_no_old_answer_once_it_runs() {
    let upstream = Upstream::scripted(always(OLD));
    let cluster = Cluster::of(
        [&upstream; 2].map(Spec::node),
        [Spec::router().name("edge")],
    );
    let router = cluster.router();
    warm(router, ANYONE, NAME, OLD);
    upstream.script(always(NEW));

    router.signal(Signal::STOP);
    let said = cluster.nodes[0].cli(&["flush", NAME]).failure();
    assert!(said.contains("edge"), "{said}");
    router.signal(Signal::CONT);
    // A node's answer shows that the router is back in touch.
    assert_eq!(router.udp().resolve("other.example"), NEW);
    assert_answer(router, ANYONE, NAME, NEW);
}

#[test]
fn a_cut_off_router_is_named_and_gives_no_old_answer_once_it_is_back() {
    let upstream = Upstream::scripted(always(OLD));
    let site = Distant::start([Spec::node(&upstream)], Spec::router().name("edge"));
    let router = site.router();
    warm(router, ANYONE, NAME, OLD);
    upstream.script(always(NEW));

    site.set(Condition::Cut);
    let said = site.cluster.nodes[0].cli(&["flush", NAME]).failure();
    assert!(said.contains("edge"), "{said}");
    assert_eq!(
        router.udp().resolve(NAME),
        OLD,
        "the flush cannot have come"
    );

    site.set(Condition::Clear);
    wait_for("a node's answer", || {
        router.udp().ask(&Query::a("other.example")).addresses() == [NEW]
    });
    assert_answer(router, ANYONE, NAME, NEW);
}

#[test]
fn a_reply_that_was_on_its_way_from_the_upstream_is_not_kept() {
    let gate = Gate::default();
    let held = gate.clone();
    let upstream =
        Upstream::scripted(move |request| Action::send(always(OLD)(request)).behind(&held));
    let cluster = Cluster::start(2, 1, &upstream);
    let client = cluster.router().udp();
    client.send(&Query::a(NAME).bytes());
    upstream.wait_for_count(NAME, 1);

    cluster.nodes[0].cli(&["flush", NAME]).success();
    upstream.script(always(NEW));
    gate.open();
    client.receive();
    assert_answer(cluster.router(), ANYONE, NAME, NEW);
}

#[test]
fn a_reply_that_the_flush_overtook_on_another_link_is_not_kept() {
    let upstream = Upstream::scripted(always(OLD));
    let site = Distant::start([&upstream; 2].map(Spec::node), Spec::router().threads(1));
    let cluster = &site.cluster;
    let router = site.router();
    let name = names(64, "example")
        .into_iter()
        .find(|name| cluster.owner_of(name) == 0)
        .unwrap();
    assert_eq!(cluster.nodes[0].udp().resolve(&name), OLD);
    // This entry's end shows that the router has had the flush.
    warm(router, ANYONE, NAME, OLD);
    upstream.script(always(NEW));

    let link = &site.detours[0].link;
    link.set(Condition::Held);
    let client = router.udp();
    client.send(&Query::a(&name).bytes());
    cluster.nodes[0].wait_for_metric("shardns_cache_hits_total", 1);
    thread::scope(|scope| {
        let flush = scope.spawn(|| cluster.nodes[1].cli(&["flush", "--all"]));
        wait_for("the flush to reach the router", || {
            router.metric(ENTRIES) == 0.0 || flush.is_finished()
        });
        link.set(Condition::Clear);
        flush.join().unwrap().success();
    });
    client.receive();
    assert_answer(router, ANYONE, &name, NEW);
}
