//! The one status model behind `shardns status`, the status page and the metrics.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use shardns_cluster::{Member, State};
use shardns_proto::dns::Name;
use shardns_proto::grpc::admin_client::AdminClient;
use shardns_proto::grpc::{
    ClusterStatus, Location, NodeStatus, PatternStatus, RouterStatus, StatusRequest,
};
use shardns_server::clock::Now;
use shardns_server::observe::{Counter, Metrics, Role};
use tokio::time::{Instant, timeout};

use crate::node::{Node, Phase};

const ASK_PEER: Duration = Duration::from_millis(1500);
/// However many pages are open, the other nodes are asked no more often than this.
const OVERVIEW_LASTS: Duration = Duration::from_millis(700);

/// What other parts of the node post for its status.
#[derive(Default)]
pub(crate) struct Board {
    pub(crate) hot_names_done: AtomicU64,
    pub(crate) hot_names_total: AtomicU64,
    /// The routers that watch this node, by a number of their watch.
    pub(crate) routers: Mutex<BTreeMap<u64, RouterStatus>>,
    overview: tokio::sync::Mutex<Option<(Instant, ClusterStatus)>>,
}

impl Node {
    /// This node's own figures and routers.
    pub(crate) fn local_status(&self) -> ClusterStatus {
        let routers = self.board.routers.lock().values().cloned().collect();
        let table = format!("{:016x}", self.gossip.view().table.fingerprint());
        ClusterStatus {
            cluster: self.gossip.cluster().into(),
            table,
            nodes: vec![self.figures()],
            routers,
        }
    }

    /// The table as this node has it, with the figures of every node that answers.
    pub(crate) async fn cluster_status(&self) -> ClusterStatus {
        let (view, me) = (self.gossip.view(), self.gossip.me());
        let mut status = view.table.status(self.gossip.cluster());
        let joining = |row: &Member| NodeStatus {
            name: row.name.clone(),
            address: row.grpc.to_string(),
            state: "joining".into(),
            ..NodeStatus::default()
        };
        status.nodes.extend(
            view.base
                .iter()
                .filter(|row| row.state == State::Joining)
                .map(joining),
        );
        let ask = async |row: &Member| {
            if row.name == me.name {
                return Some(self.local_status());
            }
            let mut client = AdminClient::new(self.peers.get(row.grpc));
            let reply = timeout(ASK_PEER, client.status(StatusRequest { local: true }))
                .await
                .ok()
                .and_then(Result::ok);
            reply.map(tonic::Response::into_inner).or_else(|| {
                self.peers.forget(row.grpc);
                None
            })
        };
        for reply in join_all(
            view.base
                .iter()
                .filter(|row| row.is_up() || row.name == me.name)
                .map(ask),
        )
        .await
        .into_iter()
        .flatten()
        {
            status.routers.extend(reply.routers);
            for figures in reply.nodes {
                if let Some(node) = status
                    .nodes
                    .iter_mut()
                    .find(|node| node.name == figures.name)
                {
                    let NodeStatus {
                        state,
                        share,
                        inherited,
                        ..
                    } = std::mem::take(node);
                    *node = NodeStatus {
                        state,
                        share,
                        inherited,
                        ..figures
                    };
                }
            }
        }
        status
    }

    fn figures(&self) -> NodeStatus {
        let (me, stats, hits, misses) = (
            self.gossip.me(),
            self.cache.stats(),
            Counter::Hits.total(),
            Counter::Misses.total(),
        );
        let pattern = |(_, status): (u64, shardns_cache::shield::RuleStatus)| PatternStatus {
            zone: status.rule.zone.to_string(),
            pattern: status
                .rule
                .pattern
                .map_or_else(|| "*".into(), |pattern| pattern.to_string()),
            active: status.active,
            blocked: status.blocked,
        };
        NodeStatus {
            name: me.name,
            address: me.grpc.to_string(),
            state: me.state.as_str_name().to_lowercase(),
            reachable: true,
            entries: stats.entries as u64,
            standby_entries: stats.standby as u64,
            memory_bytes: stats.bytes as u64,
            max_memory_bytes: self.config.cache.max_memory.0,
            hits,
            misses,
            hit_ratio: hits as f64 / (hits + misses).max(1) as f64,
            traffic: Some(self.meter.traffic()),
            upstreams: self
                .settings
                .load()
                .upstreams
                .iter()
                .map(|health| health.status(Now::read()))
                .collect(),
            patterns: self.flood.rules().into_iter().map(pattern).collect(),
            hot_names_done: self.board.hot_names_done.load(Relaxed),
            hot_names_total: self.board.hot_names_total.load(Relaxed),
            uptime_seconds: Now::read().millis() as u64 / 1000,
            version: env!("CARGO_PKG_VERSION").into(),
            ..NodeStatus::default()
        }
    }
}

impl Role for Node {
    const KIND: &'static str = "node";

    fn readiness(&self) -> Result<(), &'static str> {
        match *self.phase.borrow() {
            Phase::Starting => Err("fetching its entries"),
            Phase::Serving => Ok(()),
            Phase::Draining | Phase::Drained => Err("shutting down"),
        }
    }

    fn metrics(&self, metrics: &mut Metrics) {
        let (figures, stats, table) = (
            self.figures(),
            self.cache.stats(),
            self.gossip.view().table.clone(),
        );
        metrics.table(table.live_count(), table.dead_count(), table.fingerprint());
        for (name, help, value) in [
            (
                "cache_entries",
                "Entries, not counting standby copies",
                figures.entries,
            ),
            (
                "cache_standby_entries",
                "Standby copies of other nodes' entries",
                figures.standby_entries,
            ),
            (
                "cache_memory_bytes",
                "Memory that counts against cache.max_memory",
                figures.memory_bytes,
            ),
            (
                "cache_max_memory_bytes",
                "cache.max_memory",
                figures.max_memory_bytes,
            ),
            (
                "misses_in_flight",
                "Questions that are with an upstream",
                self.flights.len() as u64,
            ),
            (
                "open_queries",
                "Queries that wait for an answer",
                self.open_queries.used() as u64,
            ),
            (
                "routers",
                "Routers that watch this node",
                self.board.routers.lock().len() as u64,
            ),
            (
                "hot_names",
                "Hot names that this node owns",
                figures.hot_names_total,
            ),
            (
                "hot_names_done",
                "Hot names that have been resolved",
                figures.hot_names_done,
            ),
        ] {
            metrics.gauge(name, help, &[], value as f64);
        }
        metrics.counter(
            "cache_evictions",
            "Entries removed to make room",
            &[],
            stats.evictions,
        );
        metrics.counter(
            "cache_merges",
            "Rebuilds of a shard's static trie",
            &[],
            stats.merges,
        );
        for (state, active) in [("active", true), ("idle", false)] {
            let count = figures
                .patterns
                .iter()
                .filter(|pattern| pattern.active == active)
                .count();
            metrics.gauge(
                "flood_patterns",
                "Flood patterns and zone limits",
                &[("state", state)],
                count as f64,
            );
        }
        for upstream in &figures.upstreams {
            let labels = &[("upstream", &*upstream.address)];
            metrics.gauge(
                "upstream_healthy",
                "1 unless the upstream is resting or looping",
                labels,
                (upstream.state == "healthy").into(),
            );
            metrics.gauge(
                "upstream_latency_seconds",
                "The upstream's smoothed response time",
                labels,
                upstream.latency_seconds,
            );
            metrics.counter(
                "upstream_attempts",
                "Queries sent to the upstream",
                labels,
                upstream.attempts,
            );
            metrics.counter(
                "upstream_failures",
                "Attempts that failed or got no reply in time",
                labels,
                upstream.failures,
            );
        }
    }

    async fn status(&self) -> ClusterStatus {
        let mut overview = self.board.overview.lock().await;
        match overview
            .as_ref()
            .filter(|(at, _)| at.elapsed() < OVERVIEW_LASTS)
        {
            Some((_, status)) => status.clone(),
            None => {
                let status = self.cluster_status().await;
                overview.insert((Instant::now(), status)).1.clone()
            }
        }
    }

    fn locate(&self, name: &Name) -> Location {
        self.gossip.view().table.locate(name)
    }
}
