//! A whole cluster, 90% full, goes down and comes back from its state directories.

use cluster_tests::dns::names;
use cluster_tests::{Cluster, Process, Refetches, Spec, Upstream, wait_for};

use crate::support::{ENTRIES, cluster_of, router, terminate_together, total, wait_for_quiet};

const NODES: usize = 3;
const MAX_ENTRIES: usize = 2000;
const FULL_PERCENT: usize = 90;
/// Every name is popular, so an entry that reaches the wrong node is a match for that node's own.
const USES: usize = 3;
/// Values of `cluster.standby_percent`. The copies fill their share, and the nodes' own entries the rest of the 90%.
const NO_COPIES: usize = 0;
const USUAL_COPIES: usize = 25;
const SAVED: &str = r#"shardns_snapshots_total{result="ok"}"#;

#[test]
fn full_nodes_that_stop_together_and_start_in_turn_lose_nothing() {
    loses_nothing(
        "stop together, start in turn",
        NO_COPIES,
        terminate_together,
        Spec::start,
    );
}

#[test]
fn full_nodes_that_stop_together_and_start_together_lose_nothing() {
    loses_nothing(
        "stop together, start together",
        NO_COPIES,
        terminate_together,
        Spec::spawn,
    );
}

#[test]
fn full_nodes_that_are_killed_and_start_together_lose_nothing() {
    loses_nothing(
        "kill all, start together",
        NO_COPIES,
        kill_once_saved,
        Spec::spawn,
    );
}

#[test]
fn full_nodes_with_copies_that_stop_together_and_start_together_lose_nothing() {
    loses_nothing(
        "with copies, stop together, start together",
        USUAL_COPIES,
        terminate_together,
        Spec::spawn,
    );
}

fn loses_nothing(
    event: &str,
    standby_percent: usize,
    stop: fn(&mut [Process]),
    start: fn(Spec) -> Process,
) {
    let upstream = Upstream::start();
    let mut cluster = cluster_of(NODES, || {
        Spec::node(&upstream)
            .state_dir()
            .set("cache.max_entries", MAX_ENTRIES)
            .set("cluster.standby_percent", standby_percent)
            .set("cache.snapshot_interval", "1s")
    });
    let count = NODES * MAX_ENTRIES * (FULL_PERCENT - standby_percent) / 100;
    let names = names(count, "full.example");
    for _ in 0..USES {
        cluster.router().resolve_all(&names);
    }
    wait_for_quiet(&cluster.nodes);
    assert_eq!(total(&cluster.nodes, ENTRIES), count, "the names must fit");
    let refetches = Refetches::from_now(&upstream);

    stop(&mut cluster.nodes);
    let stopped = cluster.nodes.into_iter().map(Process::into_spec);
    let mut cluster = Cluster {
        nodes: stopped.map(start).collect(),
        routers: Vec::new(),
    };
    for node in &mut cluster.nodes {
        node.wait_ready();
    }
    cluster.add_router(router());
    cluster.wait_for_live(NODES);
    wait_for_quiet(&cluster.nodes);
    assert_eq!(refetches.measure(event, cluster.router(), &names), 0.0);
}

fn kill_once_saved(nodes: &mut [Process]) {
    let saves: Vec<_> = nodes.iter().map(|node| node.metric(SAVED)).collect();
    for (node, before) in nodes.iter().zip(saves) {
        // The first save to end may have begun before the last entry came.
        wait_for("a whole snapshot", || node.metric(SAVED) >= before + 2.0);
    }
    for node in nodes {
        node.kill();
    }
}
