//! Keeps entries with their keys.
//!
//! Before a planned change of table, every node is asked to send its entries where they will belong. After any change,
//! planned or not, each sends what is left, takes over the copies whose owner it has become, and makes new copies.

mod plan;
mod transfer;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use shardns_cache::{Cursor, Millis, Verdict};
use shardns_cluster::{Member, Table, describe};
use shardns_proto::grpc::PrepareRequest;
use shardns_proto::grpc::handoff_client::HandoffClient;
use shardns_server::clock::Now;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use crate::node::{Node, Phase};
use plan::{Move, Plan};
pub(crate) use transfer::receive;
use transfer::{Rate, Transfer};

/// How soon an entry that has become popular gets its copy.
const COPY_EVERY: Duration = Duration::from_millis(250);
/// How soon what a node missed is sent again, at first and at most.
const RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// Entries that have moved stay this long, for routers that still have the old table and for changes that are undone.
const TIDY_AFTER: Duration = Duration::from_secs(10);
const PREPARE_TRIES: usize = 3;

#[derive(Default)]
struct Progress {
    /// The table by which entries were last placed.
    settled: Arc<Table>,
    /// The nodes that did not get all that they were sent.
    missed: BTreeSet<String>,
    retry: Option<(Instant, Duration)>,
    /// A coming table, and the time before which entries have been sent to their owners under it.
    prepared: Option<(Arc<Table>, Millis)>,
    tidy_at: Option<Instant>,
}

pub(crate) struct Mover {
    node: Arc<Node>,
    name: String,
    rate: Rate,
    /// Held for a pass, so that one runs at a time.
    progress: Mutex<Progress>,
}

/// Whether two tables place names alike, on the same processes.
fn is_same(a: &Table, b: &Table) -> bool {
    fn holders(table: &Table) -> impl Iterator<Item = (&str, Option<u64>)> {
        table
            .nodes()
            .iter()
            .map(|node| (&*node.name, node.is_live().then_some(node.instance)))
    }
    holders(a).eq(holders(b))
}

impl Mover {
    pub(crate) fn new(node: Arc<Node>) -> Arc<Self> {
        let rate = Rate::new(node.config.cluster.handoff_per_second);
        Arc::new(Self {
            name: node.gossip.me().name,
            node,
            rate,
            progress: Mutex::default(),
        })
    }

    /// Follows the table for as long as the node serves.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut changes = self.node.gossip.changes();
        loop {
            self.catch_up().await;
            // A change and the passing of time call for the same.
            let _ = timeout(COPY_EVERY, changes.changed()).await;
        }
    }

    /// Does whatever the present table and the cache's changes ask for.
    async fn catch_up(&self) {
        let mut progress = self.progress.lock().await;
        let (table, now) = (self.node.gossip.view().table.clone(), Instant::now());
        let has_changed = !is_same(&table, &progress.settled);
        if has_changed
            || progress.retry.is_some_and(|(at, _)| at <= now) && !progress.missed.is_empty()
        {
            let plan = Plan::new(&progress.settled, &table, &self.name, |node| {
                progress.missed.contains(&node.name)
            });
            let prepared = progress
                .prepared
                .as_ref()
                .filter(|(prepared, _)| is_same(prepared, &table));
            let missed = self
                .pass(&plan, prepared.map(|(_, since)| *since), false)
                .await;
            let wait = progress
                .retry
                .filter(|_| !has_changed)
                .map_or(RETRY, |(_, wait)| LONGEST_RETRY.min(wait * 2));
            let retry = (!missed.is_empty()).then(|| (Instant::now() + wait, wait));
            let tidy_at = if has_changed {
                Some(Instant::now() + TIDY_AFTER)
            } else {
                progress.tidy_at
            };
            *progress = Progress {
                settled: table,
                missed,
                retry,
                prepared: None,
                tidy_at,
            };
        } else if table.live_count() > 1 {
            let plan = Plan::new(&table, &table, &self.name, |_| false);
            let missed = self.copy_changed(&plan, &progress.missed).await;
            progress.missed.extend(missed);
            if !progress.missed.is_empty() {
                progress.retry.get_or_insert((now + RETRY, RETRY));
            } else if *self.node.phase.borrow() == Phase::Serving
                && progress.tidy_at.take_if(|at| *at <= now).is_some()
            {
                self.tidy(&plan).await;
            }
        }
    }

    /// Sends away the entries that a node which has left has fetched `since` it began to.
    pub(crate) async fn send_latecomers(&self, since: Now) {
        self.catch_up().await;
        let table = self.node.gossip.view().table.clone();
        self.pass(
            &Plan::new(&Table::default(), &table, &self.name, |_| false),
            Some(since.millis()),
            true,
        )
        .await;
    }

    /// Has every live node, this one too, send its entries where they will belong once `change` is made.
    pub(crate) async fn prepare_all(&self, change: &Member) {
        let view = self.node.gossip.view();
        let request = PrepareRequest {
            cluster: self.node.gossip.cluster().into(),
            change: Some(change.to_wire()),
        };
        let ask = async |peer: &Member| {
            let result = match peer.name == self.name {
                true => self.prepare(change.clone()).await,
                false => HandoffClient::new(self.node.peers.get(peer.grpc))
                    .prepare(request.clone())
                    .await
                    .map(drop),
            };
            if let Err(status) = result {
                self.node.peers.forget(peer.grpc);
                tracing::warn!(node = %peer.name, error = %describe(&status), "a node did not hand all its entries over");
            }
        };
        join_all(view.base.iter().filter(|row| row.is_live()).map(ask)).await;
    }

    /// Sends this node's entries to the owners that they will have once `change` is made.
    pub(crate) async fn prepare(&self, change: Member) -> Result<(), Status> {
        let mut progress = self.progress.lock().await;
        progress.tidy_at =
            Some(Instant::now() + self.node.config.cluster.drain_grace.0 + TIDY_AFTER);
        let (view, since) = (self.node.gossip.view(), Now::read().millis());
        let others = view
            .base
            .iter()
            .filter(|row| row.name != change.name)
            .cloned();
        let coming = Arc::new(Table::new(&others.chain([change.clone()]).collect()));
        let mut missed = self
            .pass(
                &Plan::new(&progress.settled, &coming, &self.name, |_| false),
                None,
                true,
            )
            .await;
        for _ in 1..PREPARE_TRIES {
            let view = self.node.gossip.view();
            missed.retain(|name| {
                *name == change.name || view.base.get(name).is_some_and(Member::is_live)
            });
            if !missed.is_empty() {
                sleep(RETRY / 2).await;
                let plan = Plan::new(&coming, &coming, &self.name, |node| {
                    missed.contains(&node.name)
                });
                missed = self.pass(&plan, None, true).await;
            }
        }
        if !missed.is_empty() {
            return Err(Status::unavailable(format!(
                "cannot reach {}",
                Vec::from_iter(missed).join(", ")
            )));
        }
        progress.prepared = Some((coming, since));
        Ok(())
    }

    /// Carries out `plan`, and returns the nodes that missed something. Entries fetched before `sent_before` are with
    /// their owners already. `ahead` of a change, nothing is copied or taken over.
    async fn pass(
        &self,
        plan: &Plan<'_>,
        sent_before: Option<Millis>,
        ahead: bool,
    ) -> BTreeSet<String> {
        let (mut transfer, mut cursor) = (
            Transfer::new(&self.node, plan.to, &self.rate).await,
            Cursor::default(),
        );
        while self
            .node
            .cache
            .scan(&mut cursor, Now::read().millis(), |record| {
                // The cache rounds times down, by less than a second.
                let was_sent = sent_before.is_some_and(|time| {
                    record.expires - Millis::from(record.ttl) * 1000 < time - 1000
                });
                match plan.step(record) {
                    Some(step @ Move::ToOwner(_)) if !was_sent => transfer.add(record, step),
                    Some(step @ Move::ToStandby(_)) if !ahead => transfer.add(record, step),
                    _ => {}
                }
                if record.standby && !ahead && plan.owns(record) {
                    Verdict::Own
                } else {
                    Verdict::Keep
                }
            })
        {
            transfer.pump().await;
        }
        let (sent, missed) = transfer.finish().await;
        if sent > 0 {
            tracing::info!(entries = sent, ahead, "handed entries over");
        }
        missed
    }

    /// What the nodes in `missed` lack is sent when they are tried again.
    async fn copy_changed(&self, plan: &Plan<'_>, missed: &BTreeSet<String>) -> BTreeSet<String> {
        let (mut transfer, mut cursor) = (
            Transfer::new(&self.node, plan.to, &self.rate).await,
            Cursor::default(),
        );
        while self
            .node
            .cache
            .scan_changed(&mut cursor, |record| match plan.copy(record) {
                Some(step @ Move::ToStandby(to)) if !missed.contains(&plan.to.nodes()[to].name) => {
                    transfer.add(record, step)
                }
                _ => {}
            })
        {
            transfer.pump().await;
        }
        transfer.finish().await.1
    }

    async fn tidy(&self, plan: &Plan<'_>) {
        let mut cursor = Cursor::default();
        while self
            .node
            .cache
            .scan(&mut cursor, Now::read().millis(), |record| {
                plan.verdict(record)
            })
        {
            tokio::task::coop::consume_budget().await;
        }
    }
}
