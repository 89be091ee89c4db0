//! Entries follow their keys, as they are.

use std::time::{Duration, Instant};

use cluster_tests::dns::names;
use cluster_tests::{Action, Cluster, Gate, Query, Signal, Spec, Upstream, address_of, wait_for};
use serde_json::Value;

use crate::support::{COPIES, DEAD, ENTRIES, ask, total};

#[test]
fn a_drained_node_leaves_its_entries_with_their_ttls_and_uses() {
    let upstream = Upstream::scripted(|request| request.usual_for(1000));
    let node = || Spec::node(&upstream).set("cluster.standby_percent", 0);
    let mut cluster = Cluster::of([node(), node(), node()], [Spec::uncached_router()]);
    let (names, start) = (names(90, "drained.example"), Instant::now());
    (0..3).for_each(|round| ask(cluster.router(), &names[round * 30..]));
    wait_for("the TTLs to run down", || {
        cluster.router().udp().ask(&Query::a("clock.example")).ttl() <= 997
    });

    cluster.nodes[0].cli(&["drain", "node-1"]).success();
    cluster.nodes[1].wait_exit().success();
    assert_eq!(cluster.router().metric(DEAD), 1.0);
    let dump = cluster.nodes[0]
        .cli(&["dump", "--json", "--zone", "drained.example"])
        .success();
    let entries: Vec<Value> = dump
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let ttls = 998 - start.elapsed().as_secs()..=997;
    for (index, name) in names.iter().enumerate() {
        let entry = entries
            .iter()
            .find(|entry| entry["name"] == **name)
            .unwrap_or_else(|| panic!("{name} is gone"));
        assert_eq!(entry["uses"], index / 30 + 1, "{entry}");
        assert!(
            ttls.contains(&entry["ttl"].as_u64().unwrap()),
            "{entry} is not within {ttls:?}"
        );
    }
    ask(cluster.router(), &names);
    assert_eq!(upstream.total(), names.len() + 1);
}

#[test]
fn a_stopping_node_finishes_what_is_open() {
    let (gate, upstream) = (Gate::default(), Upstream::start());
    let held = gate.clone();
    upstream.script(move |request| Action::send(request.usual()).behind(&held));
    let mut cluster = Cluster::start(2, 0, &upstream);
    let (client, query) = (cluster.nodes[0].udp(), Query::a("open.example"));
    client.send(&query.bytes());
    upstream.wait_for_count("open.example", 1);
    cluster.nodes[0].signal(Signal::TERM);
    cluster.nodes[1].wait_for_metric(DEAD, 1);
    assert!(!cluster.nodes[0].is_ready());
    gate.open();
    assert_eq!(
        client.reply_to(&query).address(),
        address_of("open.example")
    );
    cluster.nodes[0].wait_exit().success();
    assert_eq!(
        cluster.nodes[1].metric(ENTRIES),
        1.0,
        "the late answer is handed over too"
    );
}

#[test]
fn a_slow_hand_off_keeps_its_rate_and_ends_with_the_grace() {
    let upstream = Upstream::start();
    let node = || {
        Spec::node(&upstream)
            .set("cluster.handoff_per_second", 1)
            .set("cluster.drain_grace", "2s")
    };
    let mut cluster = Cluster::of([node(), node(), node()], [Spec::uncached_router()]);
    let names = names(300, "slow.example");
    ask(cluster.router(), &names);
    let start = Instant::now();
    cluster.nodes[0].terminate();
    assert!(
        start.elapsed() < Duration::from_secs(5),
        "it took {:?}",
        start.elapsed()
    );
    assert!(cluster.nodes[0].log().contains("drain_grace is too short"));
    assert!(total(&cluster.nodes[1..], ENTRIES) < names.len());
    ask(cluster.router(), &names);
    let said = cluster.nodes[2].cli(&["drain", "node-1"]).failure();
    assert!(said.contains("drain_grace was too short"), "{said}");
}

#[test]
fn only_names_asked_twice_are_copied_and_copies_are_made_again_after_a_death() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start_uncached(3, 1, &upstream);
    let (once, twice) = (names(90, "once.example"), names(90, "twice.example"));
    [&once, &twice, &twice]
        .into_iter()
        .for_each(|names| ask(cluster.router(), names));
    wait_for("the standby copies", || {
        total(&cluster.nodes, COPIES) >= twice.len()
    });
    assert_eq!(total(&cluster.nodes, COPIES), twice.len());

    cluster.nodes[0].kill();
    cluster.wait_for_live(2);
    let held = || {
        cluster.nodes[1]
            .cli(&["dump", "--standby", "--zone", "twice.example"])
            .success()
            .lines()
            .count()
    };
    wait_for("each survivor to hold every popular name", || {
        held() == 2 * twice.len()
    });
    cluster.nodes[1].kill();
    ask(cluster.router(), &twice);
    assert_eq!(upstream.total(), once.len() + twice.len());
}

#[test]
fn copies_take_a_bounded_share_and_outlast_one_off_names() {
    let upstream = Upstream::start();
    let cluster = Cluster::of(
        [
            Spec::node(&upstream),
            Spec::node(&upstream).set("cache.max_entries", 100),
        ],
        [],
    );
    let (large, small) = (&cluster.nodes[0], &cluster.nodes[1]);
    let (theirs, own): (Vec<_>, Vec<_>) = names(300, "share.example")
        .into_iter()
        .partition(|name| cluster.owner_of(name) == 0);
    (0..2).for_each(|_| ask(large, &theirs));
    small.wait_for_metric(COPIES, 25);
    ask(small, &own[..100]);
    assert_eq!(
        [ENTRIES, COPIES].map(|metric| small.metric(metric)),
        [75.0, 25.0]
    );
}
