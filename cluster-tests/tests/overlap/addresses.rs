//! An address does not identify a node.

use cluster_tests::dns::names;
use cluster_tests::{Cluster, Refetches, Spec, Upstream};

use crate::support::{RECEIVED, cluster_of};

const STRANGER: &str = "stranger";

#[test]
fn entries_are_not_handed_to_a_stranger_at_a_members_address() {
    let upstream = Upstream::start();
    let mut cluster = cluster_of(3, || Spec::node(&upstream));
    let names = names_never_due_to_the_stranger(&cluster, &upstream);
    cluster.router().resolve_all(&names);
    let refetches = Refetches::from_now(&upstream);

    cluster.nodes[1].kill();
    let address = cluster.nodes[1].ip();
    let stranger = Spec::node(&upstream).name(STRANGER).bind(address).start();
    cluster.nodes[0].terminate();

    let misdirected = stranger.metric(RECEIVED);
    let event = format!("a reused address, {misdirected} entries sent to the stranger");
    let percent = refetches.measure(&event, &cluster.nodes[2], &names);
    assert_eq!(misdirected, 0.0);
    assert_eq!(percent, 0.0);
}

/// Names that node-0 owns and would hand to node-1. Gossip may make the stranger a member at any moment, so a second
/// cluster, which has it as one, shows which names it could then be given by right.
fn names_never_due_to_the_stranger(cluster: &Cluster, upstream: &Upstream) -> Vec<String> {
    let node = || Spec::node(upstream);
    let mut with_stranger = Cluster::of([node(), node(), node(), node().name(STRANGER)], []);
    let mut names = names(900, "reused.example");
    names.retain(|name| passes_to("node-1", cluster, name));
    names.retain(|name| passes_to("node-1", &with_stranger, name));
    with_stranger.nodes[1].terminate();
    with_stranger.wait_for_live(3);
    names.retain(|name| passes_to("node-2", &with_stranger, name));
    names
}

/// Whether node-0 owns `name`, and `heir` would own it next.
fn passes_to(heir: &str, cluster: &Cluster, name: &str) -> bool {
    let location = cluster.front().locate(name);
    location.owner == "node-0" && location.standby.as_deref() == Some(heir)
}
