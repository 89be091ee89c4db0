//! Several nodes join at once.

use std::thread;
use std::time::Duration;

use cluster_tests::dns::names;
use cluster_tests::{Process, Refetches, Spec, Upstream};

use crate::support::{HANDOFF_RATE, WARM_PERCENT, cluster_of, wait_for_quiet};

/// The load is a burst of this many queries and then a pause, so at most 4,000 queries a second.
const BURST: usize = 100;
const PAUSE: Duration = Duration::from_millis(25);

#[test]
fn three_nodes_join_at_once_under_load() {
    let upstream = Upstream::start();
    // At this rate a hand-off lasts long enough for the joins to overlap, and for the load to meet them.
    let node = || Spec::node(&upstream).set(HANDOFF_RATE, 1000);
    let cluster = cluster_of(3, node);
    let names = names(4000, "joined.example");
    cluster.router().resolve_all(&names);
    let refetches = Refetches::from_now(&upstream);

    let seed = cluster.nodes[0].grpc_addr();
    let specs = [3, 4, 5].map(|number| node().name(format!("node-{number}")).join(seed));
    let _joined = thread::scope(|scope| {
        let joining = scope.spawn(|| join_together(specs, cluster.router()));
        for burst in names.chunks(BURST).cycle() {
            if joining.is_finished() {
                break;
            }
            cluster.router().resolve_all(burst);
            thread::sleep(PAUSE);
        }
        joining.join().expect("the nodes have joined")
    });
    let percent = refetches.measure("three joins at once", cluster.router(), &names);
    assert!(percent < WARM_PERCENT);
}

/// Starts the nodes at once, and waits until `router` uses them and their entries have arrived.
fn join_together(specs: [Spec; 3], router: &Process) -> [Process; 3] {
    let mut nodes = specs.map(Spec::spawn);
    for node in &mut nodes {
        node.wait_ready();
    }
    router.wait_for_metric(r#"shardns_nodes{state="live"}"#, 6);
    router.wait_for_metric("shardns_links_up", 6);
    wait_for_quiet(&nodes);
    nodes
}
