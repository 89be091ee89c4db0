//! After a flush no old answer comes back, from wherever it was.

use std::net::Ipv4Addr;

use cluster_tests::dns::names;
use cluster_tests::{
    Action, Cluster, Gate, Process, Query, Request, Signal, Spec, Upstream, address_of, wait_for,
};

use crate::support::{ENTRIES, RECEIVED, ask, total, wait_for_copies};

/// What the upstream says once its data has changed.
const NEW: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

#[test]
fn a_name_a_zone_or_everything_goes_with_its_copies() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start_uncached(3, 1, &upstream);
    let mut names = [
        names(15, "one.example"),
        names(15, "zone.example"),
        names(15, "ozone.example"),
    ]
    .concat();
    names.extend(["one.example", "zone.example"].map(String::from));
    (0..2).for_each(|_| ask(cluster.router(), &names));
    wait_for_copies(&cluster.nodes, names.len());
    upstream.script(new_answer);

    // Each node is asked directly, so a copy that was left would answer.
    cluster.nodes[0].cli(&["flush", "ONE.example."]).success();
    cluster
        .nodes
        .iter()
        .for_each(|node| assert_new(node, &names[45..46], |_| true));
    assert_new(cluster.router(), &names, |name| name == "one.example");

    cluster.nodes[1]
        .cli(&["flush", "--zone", "zone.example"])
        .success();
    cluster
        .nodes
        .iter()
        .for_each(|node| assert_new(node, &names[15..30], |_| true));
    assert_new(cluster.router(), &names, |name| {
        ["one.example", "zone.example"].contains(&name) || name.ends_with(".zone.example")
    });

    cluster.nodes[2].cli(&["flush", "--all"]).success();
    assert_eq!(cluster.nodes[0].cli(&["dump", "--standby"]).success(), "");
    cluster.nodes[0].kill();
    assert_new(cluster.router(), &names, |_| true);
}

#[test]
fn an_answer_that_was_on_its_way_is_not_cached() {
    let (gate, upstream) = (Gate::default(), Upstream::start());
    let held = gate.clone();
    upstream.script(move |request| Action::send(request.usual()).behind(&held));
    let cluster = Cluster::start(2, 1, &upstream);
    let (client, names) = (cluster.router().udp(), names(10, "flying.example"));
    names
        .iter()
        .for_each(|name| client.send(&Query::a(name).bytes()));
    names
        .iter()
        .for_each(|name| upstream.wait_for_count(name, 1));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            cluster.nodes[0]
                .cli(&["flush", "--zone", "flying.example"])
                .success()
        });
        cluster
            .nodes
            .iter()
            .for_each(|node| node.wait_for_log("flushed"));
        upstream.script(new_answer);
        gate.open();
        names.iter().for_each(|_| _ = client.receive().address());
    });
    assert_new(cluster.router(), &names, |_| true);
}

#[test]
fn a_hand_off_under_way_brings_nothing_back() {
    let upstream = Upstream::start();
    let node = || Spec::node(&upstream).set("cluster.handoff_per_second", 20);
    let mut cluster = Cluster::of([node(), node(), node()], [Spec::router()]);
    let names = names(400, "moving.example");
    ask(cluster.router(), &names);
    let leaving = cluster.nodes[0].metric(ENTRIES) as usize;
    upstream.script(new_answer);

    cluster.nodes[0].signal(Signal::TERM);
    wait_for("the hand-off to begin", || {
        total(&cluster.nodes[1..], RECEIVED) > 0
    });
    cluster.nodes[1].cli(&["flush", "--all"]).success();
    assert!(
        total(&cluster.nodes[1..], RECEIVED) < leaving,
        "the hand-off was over before the flush"
    );
    cluster.nodes[0].wait_exit().success();
    assert_new(cluster.router(), &names, |_| true);
}

#[test]
fn a_node_that_was_away_applies_it_to_its_snapshot() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::of(
        [Spec::node(&upstream), Spec::node(&upstream).state_dir()],
        [Spec::router()],
    );
    let names = [names(30, "gone.example"), names(30, "kept.example")].concat();
    ask(&cluster.nodes[1], &names);
    cluster.nodes[1].terminate();
    upstream.script(new_answer);
    let said = cluster.nodes[0]
        .cli(&["flush", "--zone", "gone.example"])
        .success();
    assert!(said.contains("node-1 did not answer"), "{said}");

    cluster.nodes[1].restart();
    assert!(
        cluster.nodes[1].log().contains("entries=60"),
        "its snapshot held every name"
    );
    assert_new(&cluster.nodes[1], &names, |name| {
        name.ends_with("gone.example")
    });
    cluster.wait_for_live(2);
    assert_new(cluster.router(), &names[..30], |_| true);
}

fn new_answer(request: &Request) -> Action {
    request.answer([request.record(3600, NEW)]).into()
}

/// The chosen names must have the new address, and the others the old one.
#[track_caller]
fn assert_new(server: &Process, names: &[String], is_new: impl Fn(&str) -> bool) {
    for (name, reply) in names.iter().zip(
        server
            .udp()
            .ask_all(names.iter().map(|name| Query::a(name))),
    ) {
        assert_eq!(
            reply.address(),
            if is_new(name) { NEW } else { address_of(name) },
            "{name}"
        );
    }
}
