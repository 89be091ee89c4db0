//! A router's view of the cluster: it follows the base table of one node, and moves to another when that one fails.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use rand::seq::SliceRandom;
use shardns_proto::grpc::routing_client::RoutingClient;
use shardns_proto::grpc::{ClusterStatus, Empty, WatchRequest};
use tokio::time::timeout;
use tonic::Status;

use crate::{BaseTable, Channels, Identity, Table, describe, resolve};

/// How often a node speaks on a watch whose table has not changed.
pub const HEARTBEAT: Duration = Duration::from_millis(500);
const SILENCE: Duration = Duration::from_millis(1600);
const RETRY: Duration = Duration::from_millis(200);
const OVERVIEW: Duration = Duration::from_secs(3);

/// The latest table, and the means to keep it so.
pub struct Watch {
    /// It stays as it is while no node can be reached.
    pub table: ArcSwap<Table>,
    request: WatchRequest,
    targets: Vec<String>,
    channels: Channels,
    source: ArcSwapOption<SocketAddr>,
}

impl Watch {
    /// `targets` are the `HOST:PORT`s to start from.
    pub fn new(cluster: String, router: String, targets: Vec<String>, identity: Identity) -> Self {
        let (table, source) = Default::default();
        Self {
            table,
            request: WatchRequest { cluster, router },
            targets,
            channels: Channels::new(identity),
            source,
        }
    }

    /// Follows the table for ever, and calls `changed` after publishing each new one.
    pub async fn run(&self, changed: impl Fn()) {
        let mut failed = None;
        loop {
            // Known nodes come first: looking a name up may depend on this very cache.
            let mut known = self
                .table
                .load()
                .nodes()
                .iter()
                .filter(|node| node.is_live())
                .map(|node| node.grpc)
                .collect::<Vec<_>>();
            known.shuffle(&mut rand::rng());
            known.sort_by_key(|&address| Some(address) == failed);
            let mut followed = self.follow_first(known.into_iter().take(3), &changed).await;
            for target in &self.targets {
                if followed.is_none() {
                    let addresses = resolve(target)
                        .await
                        .inspect_err(|error| tracing::warn!(%target, %error, "cannot resolve"));
                    let mut addresses = addresses.unwrap_or_default();
                    addresses.shuffle(&mut rand::rng());
                    followed = self
                        .follow_first(addresses.into_iter().take(3), &changed)
                        .await;
                }
            }
            failed = followed;
            tokio::time::sleep(if followed.is_some() {
                RETRY / 10
            } else {
                RETRY
            })
            .await;
        }
    }

    /// Whether a node is being followed now.
    pub fn is_connected(&self) -> bool {
        self.source.load().is_some()
    }

    /// The cluster's figures from the node that is followed, or else the bare table.
    pub async fn status(&self) -> ClusterStatus {
        if let Some(source) = self.source.load_full()
            && let Ok(Ok(status)) = timeout(
                OVERVIEW,
                RoutingClient::new(self.channels.get(*source)).overview(Empty {}),
            )
            .await
        {
            return status.into_inner();
        }
        self.table.load().status(&self.request.cluster)
    }

    /// Follows the first of `addresses` that gives a table, and returns it once it has failed.
    async fn follow_first(
        &self,
        addresses: impl Iterator<Item = SocketAddr>,
        changed: &impl Fn(),
    ) -> Option<SocketAddr> {
        for address in addresses {
            let error = self
                .follow(address, changed)
                .await
                .err()
                .map_or_else(|| "it is leaving".into(), |error| describe(&error));
            self.channels.forget(address);
            if self.source.swap(None).is_some() {
                tracing::info!(node = %address, %error, "lost the watch; keeping the last table");
                return Some(address);
            }
            tracing::warn!(node = %address, %error, "cannot watch");
        }
        None
    }

    async fn follow(&self, address: SocketAddr, changed: &impl Fn()) -> Result<(), Status> {
        let silent = |_| Status::deadline_exceeded("it is silent");
        let mut client = RoutingClient::new(self.channels.get(address));
        let mut updates = timeout(SILENCE, client.watch(self.request.clone()))
            .await
            .map_err(silent)??
            .into_inner();
        while let Some(update) = timeout(SILENCE, updates.message())
            .await
            .map_err(silent)??
        {
            let Some(shared) = update.table else { continue };
            self.source.store(Some(Arc::new(address)));
            let table = Table::new(&BaseTable::from_wire(&shared.members));
            if table.nodes() != self.table.load().nodes() {
                tracing::info!(from = %address, live = table.live_count(), dead = table.dead_count(), "new table");
                self.table.store(Arc::new(table));
                changed();
            }
        }
        Ok(())
    }
}
