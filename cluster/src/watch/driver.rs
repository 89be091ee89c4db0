//! The loop that does what a [`WatchSchedule`] says, and publishes the tables that arrive.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use shardns_proto::grpc::routing_client::RoutingClient;
use shardns_proto::grpc::{self, ClusterStatus, Empty, WatchRequest};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};
use tonic::Status;

use super::schedule::{WatchEnd, WatchSchedule, WatchStep};
use crate::{BaseTable, Channels, Identity, Table, describe, resolve};

/// How long the followed node may take to gather the cluster's figures.
const OVERVIEW: Duration = Duration::from_secs(3);

/// The latest table, and the means to keep it so.
pub struct Watch {
    /// The latest table. It stays as it is while no node can be reached.
    pub table: ArcSwap<Table>,
    request: WatchRequest,
    targets: Vec<String>,
    channels: Channels,
    /// The node that is sending the table.
    source: ArcSwapOption<SocketAddr>,
    /// The schedule's time counts from here.
    start: Instant,
}

impl Watch {
    /// Makes a watch with an empty table. `targets` are the `HOST:PORT`s to start from.
    pub fn new(cluster: String, router: String, targets: Vec<String>, identity: Identity) -> Self {
        Self {
            table: ArcSwap::default(),
            request: WatchRequest { cluster, router },
            targets,
            channels: Channels::new(identity),
            source: ArcSwapOption::empty(),
            start: Instant::now(),
        }
    }

    /// Follows the table for ever, and calls `changed` after publishing each new one.
    pub async fn run(&self, changed: impl Fn()) {
        let mut schedule = WatchSchedule::new(self.targets.clone());
        loop {
            let step = schedule.next_step(&self.table.load(), self.now(), &mut rand::rng());
            match step {
                WatchStep::Follow(address) => self.follow(address, &mut schedule, &changed).await,
                WatchStep::Resolve(target) => match resolve(&target).await {
                    Ok(addresses) => schedule.resolved(addresses, &mut rand::rng()),
                    Err(error) => tracing::warn!(%target, %error, "cannot resolve"),
                },
                WatchStep::WaitUntil(moment) => sleep_until(self.start + moment).await,
            }
        }
    }

    /// Whether a node is being followed.
    pub fn is_connected(&self) -> bool {
        self.source.load().is_some()
    }

    /// The cluster's figures from the node that is followed, or else the bare table.
    pub async fn status(&self) -> ClusterStatus {
        if let Some(source) = self.source.load_full() {
            let mut client = RoutingClient::new(self.channels.get(*source));
            if let Ok(Ok(status)) = timeout(OVERVIEW, client.overview(Empty {})).await {
                return status.into_inner();
            }
        }
        self.table.load().status(&self.request.cluster)
    }

    /// Follows one node until it fails or leaves.
    async fn follow(&self, address: SocketAddr, schedule: &mut WatchSchedule, changed: &impl Fn()) {
        let error = match self.read_updates(address, schedule, changed).await {
            Ok(()) => "it is leaving".into(),
            Err(status) => describe(&status),
        };
        self.channels.forget(address);
        self.source.store(None);
        match schedule.ended(self.now()) {
            WatchEnd::Lost => {
                tracing::info!(node = %address, %error, "lost the watch; keeping the last table");
            }
            WatchEnd::NoTable => tracing::warn!(node = %address, %error, "cannot watch"),
        }
    }

    async fn read_updates(
        &self,
        address: SocketAddr,
        schedule: &mut WatchSchedule,
        changed: &impl Fn(),
    ) -> Result<(), Status> {
        let mut client = RoutingClient::new(self.channels.get(address));
        let call = client.watch(self.request.clone());
        let mut updates = self.by(schedule.deadline(), call).await?.into_inner();
        schedule.heard(self.now());
        while let Some(update) = self.by(schedule.deadline(), updates.message()).await? {
            match update.table {
                Some(shared) => {
                    self.publish(address, &shared.members, changed);
                    schedule.heard_table(self.now());
                }
                None => schedule.heard(self.now()),
            }
        }
        Ok(())
    }

    fn publish(&self, source: SocketAddr, members: &[grpc::Member], changed: &impl Fn()) {
        self.source.store(Some(Arc::new(source)));
        let table = Table::new(&BaseTable::from_wire(members));
        if table.nodes() == self.table.load().nodes() {
            return;
        }
        tracing::info!(
            from = %source,
            live = table.live_count(),
            dead = table.dead_count(),
            "new table"
        );
        self.table.store(Arc::new(table));
        changed();
    }

    /// The outcome of `call`, if it comes by `deadline`.
    async fn by<T>(
        &self,
        deadline: Duration,
        call: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let outcome = timeout_at(self.start + deadline, call).await;
        outcome.map_err(|_| Status::deadline_exceeded("it is silent"))?
    }

    fn now(&self) -> Duration {
        self.start.elapsed()
    }
}
