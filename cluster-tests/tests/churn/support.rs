//! What these tests share.

use std::time::{Duration, Instant};

use cluster_tests::dns::names;
use cluster_tests::{Cluster, Load, Outcome, Process, Query, Upstream, address_of, wait_for};
use serde_json::Value;

pub(crate) const LIVE: &str = r#"shardns_nodes{state="live"}"#;
pub(crate) const DEAD: &str = r#"shardns_nodes{state="dead"}"#;
pub(crate) const ENTRIES: &str = "shardns_cache_entries";
pub(crate) const COPIES: &str = "shardns_cache_standby_entries";
pub(crate) const RECEIVED: &str = r#"shardns_handoff_entries_total{direction="received"}"#;
pub(crate) const FAILOVERS: &str = "shardns_failovers_total";

const NAMES: usize = 600;
pub(crate) const PER_SECOND: usize = 300;

/// A warm cluster under load, before and during some event. Its routers must keep no answers, so that every query
/// needs a node.
pub(crate) struct Trial<'a> {
    pub(crate) loads: Vec<Load>,
    names: Vec<String>,
    upstream: &'a Upstream,
    fetched: usize,
}

impl<'a> Trial<'a> {
    /// Caches the names, waits for their standby copies, and puts a load on every router.
    pub(crate) fn start(cluster: &Cluster, upstream: &'a Upstream) -> Self {
        let names = names(NAMES, "steady.example");
        (0..2).for_each(|_| ask(cluster.router(), &names));
        wait_for_copies(&cluster.nodes, NAMES);
        let loads = cluster
            .routers
            .iter()
            .map(|router| Load::start(router, &names, PER_SECOND as u32))
            .collect();
        let trial = Self {
            loads,
            names,
            upstream,
            fetched: upstream.total(),
        };
        trial.run_for(PER_SECOND / 4);
        trial
    }

    pub(crate) fn run_for(&self, queries: usize) {
        self.loads[0].run_for(queries);
    }

    /// Asks every name once more, and requires that no query was lost and at most `percent` were fetched again.
    /// It returns the longest wait.
    #[track_caller]
    pub(crate) fn finish(self, event: &str, percent: f64) -> Duration {
        self.run_for(NAMES);
        let outcomes: Vec<_> = self.loads.into_iter().map(Load::finish).collect();
        let refetched =
            100.0 * (self.upstream.total() - self.fetched) as f64 / self.names.len() as f64;
        outcomes
            .iter()
            .for_each(|outcome| println!("{event}: {outcome}, {refetched:.1}% fetched again"));
        assert_eq!(
            outcomes.iter().map(Outcome::lost).sum::<usize>(),
            0,
            "queries lost"
        );
        assert!(
            refetched <= percent,
            "{refetched:.1}% of the names were fetched again"
        );
        outcomes
            .iter()
            .map(|outcome| outcome.worst)
            .max()
            .expect("a router")
    }
}

/// Asks for every name, and checks its address.
#[track_caller]
pub(crate) fn ask(server: &Process, names: &[String]) {
    for (name, reply) in names.iter().zip(
        server
            .udp()
            .ask_all(names.iter().map(|name| Query::a(name))),
    ) {
        assert_eq!(reply.address(), address_of(name), "{name}");
    }
}

pub(crate) fn total(members: &[Process], metric: &str) -> usize {
    members
        .iter()
        .map(|member| member.metric(metric) as usize)
        .sum()
}

/// Waits until `count` names are each held twice. A copy that has been asked for counts as an entry.
#[track_caller]
pub(crate) fn wait_for_copies(nodes: &[Process], count: usize) {
    wait_for("the standby copies", || {
        total(nodes, ENTRIES) + total(nodes, COPIES) >= 2 * count
    });
}

/// Waits until all of `members` hold one table with `live` live nodes, and requires that to be within `seconds` of
/// `since`.
#[track_caller]
pub(crate) fn assert_agreement<'a>(
    members: impl IntoIterator<Item = &'a Process>,
    live: usize,
    since: Instant,
    seconds: u64,
) {
    let members: Vec<_> = members.into_iter().collect();
    wait_for(&format!("one table with {live} live nodes"), || {
        let scrapes = members.iter().map(|member| member.metrics());
        let tables: Vec<_> = scrapes
            .map(|metrics| (metrics.sum(LIVE), metrics.sum("shardns_table_hash")))
            .collect();
        tables
            .iter()
            .all(|&table| table == (Some(live as f64), tables[0].1))
    });
    let took = since.elapsed();
    println!("one table with {live} live nodes after {took:.1?}");
    assert!(
        took <= Duration::from_secs(seconds),
        "agreement took {took:?}"
    );
}

/// The nodes that `status` lists, each as its name and state, in order of name.
pub(crate) fn roster(node: &Process) -> Vec<String> {
    let status: Value = serde_json::from_str(&node.cli(&["status", "--json"]).success()).unwrap();
    let row = |node: &Value| {
        format!(
            "{} {}",
            node["name"].as_str().unwrap(),
            node["state"].as_str().unwrap()
        )
    };
    let mut rows: Vec<_> = status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .map(row)
        .collect();
    rows.sort();
    rows
}
