//! `flush`, `locate` and `drain` claim no more than they know.

use std::net::Ipv4Addr;

use cluster_tests::{Address, Cluster, Process, Signal, Spec, Upstream, port, wait_for};

use crate::relay::Relay;

const LIVE: &str = r#"shardns_nodes{state="live"}"#;
const NAME: &str = "www.example";
const NEW: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

/// A node that its peers reach only through a relay.
struct Relayed {
    node: Process,
    relay: Relay,
    front: Address,
}

impl Relayed {
    fn start(spec: Spec) -> Self {
        let front = Address::claim();
        let spec = spec.set("advertise", front.ip());
        Self {
            relay: Relay::start(front.port(port::GRPC), spec.grpc_addr()),
            node: spec.start(),
            front,
        }
    }
}

#[test]
fn a_flush_on_either_side_of_a_cut_fails_and_names_the_other() {
    let upstream = Upstream::start();
    let east = Relayed::start(Spec::node(&upstream).name("east"));
    let seed = east.front.port(port::GRPC);
    let west = Relayed::start(Spec::node(&upstream).name("west").join(seed));
    east.node.wait_for_metric(LIVE, 2);
    east.node.cli(&["flush", NAME]).success();

    east.relay.go_silent_after(0);
    west.relay.go_silent_after(0);
    for (asked, other) in [(&east, "west"), (&west, "east")] {
        let said = asked.node.cli(&["flush", NAME]).failure();
        assert!(said.contains(&format!("missed {other},")), "{said}");
        assert!(said.contains("will flush when it is back"), "{said}");
    }
}

#[test]
fn a_silent_node_is_missed_although_it_is_dead_in_the_table_and_flushes_when_it_is_back() {
    let upstream = Upstream::start();
    let cluster = Cluster::start(2, 0, &upstream);
    let silent = &cluster.nodes[1];
    silent.udp().resolve(NAME);
    upstream.script(|request| request.answer([request.record(3600, NEW)]));
    silent.signal(Signal::STOP);
    cluster.nodes[0].wait_for_metric(LIVE, 1);

    let said = cluster.nodes[0].cli(&["flush", NAME]).failure();
    assert!(said.contains("missed node-1,"), "{said}");
    silent.signal(Signal::CONT);
    wait_for("the new answer", || silent.udp().resolve(NAME) == NEW);
}

#[test]
fn a_flush_succeeds_without_nodes_that_are_known_not_to_run() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start(3, 0, &upstream);
    cluster.nodes[1].terminate();
    cluster.nodes[2].kill();
    let stranger = Spec::node(&upstream).name("stranger");
    let _stranger = stranger.bind(cluster.nodes[2].ip()).start();
    let said = cluster.nodes[0].cli(&["flush", NAME]).success();
    for node in ["node-1", "node-2"] {
        assert!(said.contains(&format!("{node} did not answer")), "{said}");
    }
}

#[test]
fn locate_names_a_node_whose_entries_it_lacks() {
    let upstream = Upstream::start();
    let cluster = Cluster::start(2, 0, &upstream);
    cluster.nodes[1].signal(Signal::STOP);
    let output = cluster.nodes[0].cli(&["locate", NAME]);
    // On a busy machine the node may be dead in the table before the command starts.
    if !output.stdout.contains("node-1 (not asked)") {
        let said = output.failure();
        assert!(said.contains("node-1, which did not answer"), "{said}");
    }
    cluster.nodes[0].wait_for_metric(LIVE, 1);
    let said = cluster.nodes[0].cli(&["locate", NAME]).success();
    assert!(said.contains("node-1 (not asked)"), "{said}");
}

#[test]
fn drain_spares_another_node_at_the_address_of_a_stale_row() {
    let upstream = Upstream::start();
    let asked = Spec::node(&upstream).name("asked").start();
    let spec = Spec::node(&upstream).name("twin").join(asked.grpc_addr());
    let gone = Relayed::start(spec);
    asked.wait_for_metric(LIVE, 2);
    let spec = Spec::node(&upstream).name("twin");
    let stranger = spec.set("cluster.name", "other").start();

    drop(gone.node);
    drop(gone.relay);
    let address = gone.front.port(port::GRPC);
    wait_for("the address to be free", || {
        std::net::TcpListener::bind(address).is_ok()
    });
    let _relay = Relay::start(address, stranger.grpc_addr());
    let said = asked.cli(&["drain", "twin"]).failure();
    assert!(said.contains("twin"), "{said}");
    assert!(stranger.is_ready());
}
