//! What a router does on its own, ahead of gossip or without it.

use std::thread;
use std::time::Duration;

use cluster_tests::dns::{ResponseCode, names};
use cluster_tests::{
    Action, Address, Cluster, Gate, Load, Process, Query, Reply, Signal, Spec, Transport, Upstream,
};
use cluster_tests::{address_of, batch, port, wait_for};

use crate::relay::Relay;
use crate::support::{FAILOVERS, LIVE, PER_SECOND, ask};

#[test]
fn what_is_open_on_a_killed_node_goes_to_another() {
    what_is_open_goes_to_another(Signal::KILL);
}

#[test]
fn what_is_open_on_a_frozen_node_goes_to_another() {
    what_is_open_goes_to_another(Signal::STOP);
}

fn what_is_open_goes_to_another(signal: Signal) {
    let (gate, stuck, working) = (
        Gate::default(),
        Upstream::scripted(|_| Action::silence()),
        Upstream::start(),
    );
    let held = gate.clone();
    working.script(move |request| Action::send(request.usual()).behind(&held));
    let cluster = Cluster::of(
        [&stuck, &working, &working].map(Spec::node),
        [Spec::uncached_router()],
    );
    let (router, lists) = (
        cluster.router(),
        ["dns", "udp", "tcp", "late"].map(|zone| names(40, zone)),
    );
    let resolve = |transport, names: &[String]| {
        let expected: Vec<_> = names.iter().map(|name| address_of(name)).collect();
        assert_eq!(router.batch(transport).resolve(names).values, expected);
    };
    thread::scope(|scope| {
        scope.spawn(|| ask(router, &lists[0]));
        scope.spawn(|| resolve(Transport::Udp, &lists[1]));
        scope.spawn(|| resolve(Transport::Tcp, &lists[2]));
        let is_asked = |name: &String| stuck.count(name) + working.count(name) > 0;
        wait_for("every name to be with an upstream", || {
            lists[..3].iter().flatten().all(is_asked)
        });
        cluster.nodes[0].signal(signal);
        gate.open();
        // The node's share of this batch never has its first reply.
        resolve(Transport::Tcp, &lists[3]);
    });
    assert!(
        lists[..3]
            .iter()
            .all(|names| names.iter().any(|name| stuck.count(name) > 0))
    );
    assert!(router.metric("shardns_resent_total") > 0.0);
}

#[test]
fn a_slow_upstream_does_not_look_like_a_silent_node() {
    let upstream =
        Upstream::scripted(|request| Action::send(request.usual()).after(Duration::from_secs(2)));
    let cluster = Cluster::start_uncached(2, 1, &upstream);
    ask(cluster.router(), &names(20, "slow.example"));
    assert_eq!(
        [FAILOVERS, "shardns_resent_total"].map(|metric| cluster.router().metric(metric)),
        [0.0; 2]
    );
}

#[test]
fn with_no_node_left_a_router_fails_queries_and_is_not_ready() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start_uncached(2, 1, &upstream);
    cluster.nodes.iter_mut().for_each(Process::kill);
    let router = &cluster.routers[0];
    wait_for("the router to be unready", || !router.is_ready());
    assert_eq!(router.get("/healthz").status, 200);
    for transport in Transport::BOTH {
        let (client, query) = (router.client(transport), Query::a("www.example"));
        client.send(&query.bytes());
        let reply = client
            .receive_within(Duration::from_secs(1))
            .expect("a reply without waiting for a node");
        assert_eq!(Reply::parse(reply).code(), ResponseCode::ServFail);
        assert_eq!(
            router.batch(transport).resolve(&["www.example"]).values,
            [batch::UPSTREAM_FAILED]
        );
    }
    cluster.nodes[1].restart();
    cluster.routers[0].wait_ready();
    ask(cluster.router(), &names(20, "back.example"));
}

#[test]
fn a_router_keeps_its_table_while_no_node_sends_one() {
    let upstream = Upstream::start();
    let (nodes, router) = relayed(&upstream);
    let names = names(60, "kept.example");
    ask(&router, &names);
    nodes.iter().for_each(|node| node.grpc.go_silent_after(0));
    router.wait_for_metric("shardns_watch_up", 0);
    router.wait_for_log("cannot watch");
    ask(&router, &names);
    assert_eq!(
        (router.is_ready(), router.metric(LIVE), upstream.total()),
        (true, 2.0, names.len())
    );
}

#[test]
fn a_link_that_stops_inside_a_frame_is_given_up() {
    let upstream = Upstream::start();
    let (nodes, router) = relayed(&upstream);
    let load = Load::start(&router, &names(300, "cut.example"), PER_SECOND as u32);
    load.run_for(PER_SECOND / 4);
    nodes[0].link.go_silent_after(10);
    load.run_for(2 * PER_SECOND);
    let outcome = load.finish();
    assert_eq!(outcome.lost(), 0, "{outcome}");
    assert!(router.metric(FAILOVERS) > 0.0);
}

/// A node that the others reach only through relays.
struct Relayed {
    grpc: Relay,
    link: Relay,
    _node: Process,
    _front: Address,
}

/// Two such nodes and a router.
fn relayed(upstream: &Upstream) -> ([Relayed; 2], Process) {
    let fronts = [(); 2].map(|()| Address::claim());
    let seed = fronts[0].port(port::GRPC);
    let nodes = fronts.map(|front| {
        let spec = Spec::node(upstream).set("advertise", front.ip()).join(seed);
        let grpc = Relay::start(front.port(port::GRPC), spec.grpc_addr());
        let link = Relay::start(front.port(port::LINK), spec.link_addr());
        Relayed {
            grpc,
            link,
            _node: spec.start(),
            _front: front,
        }
    });
    let router = Spec::uncached_router().threads(1).join(seed).start();
    router.wait_for_metric("shardns_links_up", 2);
    (nodes, router)
}
