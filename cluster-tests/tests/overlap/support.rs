//! What these tests share.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Process, Signal, Spec, wait_for};

pub(crate) const ENTRIES: &str = "shardns_cache_entries";
pub(crate) const COPIES: &str = "shardns_cache_standby_entries";
pub(crate) const RECEIVED: &str = r#"shardns_handoff_entries_total{direction="received"}"#;
pub(crate) const HANDOFF_RATE: &str = "cluster.handoff_per_second";

/// The share of the names that a cluster may fetch again and still count as warm.
pub(crate) const WARM_PERCENT: f64 = 2.0;

/// Nodes that have received nothing for this long are taken to have finished a hand-off.
const QUIET: Duration = Duration::from_secs(1);

/// A router that keeps no answers, and so cannot hide a lost entry.
pub(crate) fn router() -> Spec {
    Spec::uncached_router()
}

/// Starts `count` nodes of one kind behind one [`router`].
pub(crate) fn cluster_of(count: usize, node: impl Fn() -> Spec) -> Cluster {
    Cluster::of((0..count).map(|_| node()), [router()])
}

pub(crate) fn total(nodes: &[Process], metric: &str) -> usize {
    nodes.iter().map(|node| node.metric(metric) as usize).sum()
}

/// Those of `names` that the node with index `node` owns.
pub(crate) fn owned_by(cluster: &Cluster, node: usize, names: &[String]) -> Vec<String> {
    let owned = names.iter().filter(|name| cluster.owner_of(name) == node);
    owned.cloned().collect()
}

/// Asks for each name twice, and waits for its standby copy.
#[track_caller]
pub(crate) fn make_popular(cluster: &Cluster, names: &[String]) {
    cluster.router().resolve_all(names);
    cluster.router().resolve_all(names);
    wait_for("the standby copies", || {
        total(&cluster.nodes, COPIES) >= names.len()
    });
}

/// Sends SIGTERM to all of `nodes` at once, and waits for each to end well.
#[track_caller]
pub(crate) fn terminate_together(nodes: &mut [Process]) {
    for node in nodes.iter() {
        node.signal(Signal::TERM);
    }
    for node in nodes {
        node.wait_exit().success();
    }
}

/// Waits until entries have stopped arriving at `nodes`.
#[track_caller]
pub(crate) fn wait_for_quiet(nodes: &[Process]) {
    let mut received = total(nodes, RECEIVED);
    let mut since = Instant::now();
    wait_for("the hand-off to end", || {
        let latest = total(nodes, RECEIVED);
        if latest != received {
            received = latest;
            since = Instant::now();
        }
        since.elapsed() >= QUIET
    });
}
