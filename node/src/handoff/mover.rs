//! Runs the passes through the cache that [`Progress`] asks for.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use shardns_cache::{Cursor, Millis, Record, Verdict};
use shardns_cluster::{Member, Table, describe};
use shardns_proto::grpc::PrepareRequest;
use shardns_proto::grpc::handoff_client::HandoffClient;
use shardns_server::clock::Now;
use shardns_server::config;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::plan::{Move, Plan};
use super::progress::{Missed, Progress, Task};
use super::transfer::{Rate, Transfer};
use crate::peers::Peers;
use crate::phase::{Lifecycle, Phase};
use crate::resolve::Store;

/// How soon an entry that has become popular gets its copy.
const COPY_EVERY: Duration = Duration::from_millis(250);
const PREPARE_TRIES: usize = 3;
const PREPARE_PAUSE: Duration = Duration::from_millis(250);
/// The cache rounds times down, by less than this.
const ROUNDING: Millis = 1000;

/// Whether the table that a pass is for is in force yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Timing {
    /// Entries go to their coming owners, and nothing is copied or taken over.
    AheadOfChange,
    AfterChange,
}

pub(crate) struct Mover {
    store: Arc<Store>,
    peers: Arc<Peers>,
    lifecycle: Lifecycle,
    name: String,
    grace: Duration,
    makes_copies: bool,
    rate: Rate,
    /// It is held for a whole pass, so that one runs at a time.
    progress: Mutex<Progress>,
}

impl Mover {
    pub(crate) fn new(
        store: Arc<Store>,
        peers: Arc<Peers>,
        lifecycle: Lifecycle,
        config: &config::Cluster,
    ) -> Self {
        Self {
            name: peers.gossip.me().name,
            store,
            peers,
            lifecycle,
            grace: config.drain_grace.0,
            makes_copies: config.standby_percent > 0,
            rate: Rate::new(config.handoff_per_second),
            progress: Mutex::default(),
        }
    }

    /// Follows the table for as long as the node serves.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut changes = self.peers.gossip.changes();
        loop {
            self.catch_up().await;
            // A change and the passing of time call for the same.
            let _ = timeout(COPY_EVERY, changes.changed()).await;
        }
    }

    /// Sends away the entries that a node which has left has fetched `since` it did so.
    pub(crate) async fn send_latecomers(&self, since: Now) {
        self.catch_up().await;
        let table = self.peers.gossip.view().table.clone();
        let no_table = Table::default();
        let plan = Plan::new(&no_table, &table, &self.name, &Missed::new());
        self.pass(&plan, Some(since), Timing::AheadOfChange).await;
    }

    /// Has every live node, this one too, send its entries where they will belong once `change` is made.
    pub(crate) async fn prepare_all(&self, change: &Member) {
        let gossip = &self.peers.gossip;
        let request = PrepareRequest {
            cluster: gossip.cluster().into(),
            change: Some(change.to_wire()),
        };
        let ask = async |peer: &Member| {
            let result = if peer.name == self.name {
                self.prepare(change.clone()).await
            } else {
                let mut client = HandoffClient::new(self.peers.channel(peer));
                client.prepare(request.clone()).await.map(drop)
            };
            if let Err(status) = result {
                self.peers.forget(peer);
                tracing::warn!(node = %peer.name, error = %describe(&status), "a node did not hand all its entries over");
            }
        };
        let view = gossip.view();
        join_all(view.base.iter().filter(|row| row.is_live()).map(ask)).await;
    }

    /// Sends this node's entries to the owners that they will have once `change` is made.
    pub(crate) async fn prepare(&self, change: Member) -> Result<(), Status> {
        let mut progress = self.progress.lock().await;
        let since = Now::read();
        progress.expect_change(self.grace, since);
        let view = self.peers.gossip.view();
        let others = view
            .base
            .iter()
            .filter(|row| row.name != change.name)
            .cloned();
        let coming = Arc::new(Table::new(&others.chain([change.clone()]).collect()));
        let plan = Plan::new(&progress.settled, &coming, &self.name, &Missed::new());
        let mut missed = self.pass(&plan, None, Timing::AheadOfChange).await;
        for _ in 1..PREPARE_TRIES {
            let view = self.peers.gossip.view();
            missed.retain(|name| {
                *name == change.name || view.base.get(name).is_some_and(Member::is_live)
            });
            if !missed.is_empty() {
                sleep(PREPARE_PAUSE).await;
                let plan = Plan::new(&coming, &coming, &self.name, &missed);
                missed = self.pass(&plan, None, Timing::AheadOfChange).await;
            }
        }
        if !missed.is_empty() {
            let names = Vec::from_iter(missed).join(", ");
            return Err(Status::unavailable(format!("cannot reach {names}")));
        }
        progress.note_prepared(coming, since);
        Ok(())
    }

    /// Does whatever the present table and the cache's changes ask for.
    async fn catch_up(&self) {
        let mut progress = self.progress.lock().await;
        let table = self.peers.gossip.view().table.clone();
        match progress.next(&table, Now::read()) {
            Task::Settle { sent_before } => {
                let plan = Plan::new(&progress.settled, &table, &self.name, &progress.missed);
                let missed = self.pass(&plan, sent_before, Timing::AfterChange).await;
                progress.note_settled(table, missed, Now::read());
            }
            Task::Copy => {
                let plan = Plan::new(&table, &table, &self.name, &Missed::new());
                let missed = self.copy_changed(&plan, &progress.missed).await;
                progress.note_copied(missed, Now::read());
                if self.lifecycle.phase() == Phase::Serving && progress.claim_tidy(Now::read()) {
                    self.tidy(&plan).await;
                }
            }
            Task::Nothing => {}
        }
    }

    /// Carries out `plan`. Entries that were fetched before `sent_before` are with their owners already.
    async fn pass(&self, plan: &Plan<'_>, sent_before: Option<Now>, timing: Timing) -> Missed {
        let was_sent = |record: &Record<'_>| {
            let fetched = record.expires - Millis::from(record.ttl) * 1000;
            sent_before.is_some_and(|time| fetched < time.millis() - ROUNDING)
        };
        let is_in_force = timing == Timing::AfterChange;
        let mut transfer = Transfer::new(&self.store, &self.peers, plan.to, &self.rate).await;
        let mut cursor = Cursor::default();
        while self
            .store
            .cache
            .scan(&mut cursor, Now::read().millis(), |record| {
                match plan.step(record) {
                    Some(step @ Move::ToOwner(_)) if !was_sent(record) => {
                        transfer.add(record, step)
                    }
                    Some(step @ Move::ToStandby(_)) if is_in_force && self.makes_copies => {
                        transfer.add(record, step)
                    }
                    _ => {}
                }
                if record.standby && is_in_force && plan.owns(record) {
                    Verdict::Own
                } else {
                    Verdict::Keep
                }
            })
        {
            transfer.pump().await;
        }
        let outcome = transfer.finish().await;
        if outcome.sent > 0 {
            tracing::info!(
                entries = outcome.sent,
                ahead = !is_in_force,
                "handed entries over"
            );
        }
        outcome.missed
    }

    /// What the `missed` nodes lack is sent when they are tried again.
    async fn copy_changed(&self, plan: &Plan<'_>, missed: &Missed) -> Missed {
        let mut transfer = Transfer::new(&self.store, &self.peers, plan.to, &self.rate).await;
        let mut cursor = Cursor::default();
        while self.store.cache.scan_changed(&mut cursor, |_, record| {
            if self.makes_copies
                && let Some(standby) = plan.standby(record)
                && !missed.contains(&plan.to.nodes()[standby].name)
            {
                transfer.add(record, Move::ToStandby(standby));
            }
        }) {
            transfer.pump().await;
        }
        transfer.finish().await.missed
    }

    async fn tidy(&self, plan: &Plan<'_>) {
        let mut cursor = Cursor::default();
        while self
            .store
            .cache
            .scan(&mut cursor, Now::read().millis(), |record| {
                plan.verdict(record)
            })
        {
            tokio::task::coop::consume_budget().await;
        }
    }
}
