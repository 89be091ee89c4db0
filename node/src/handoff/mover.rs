//! Runs [`Progress`] and [`Proposal`] on the real clock and network.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use shardns_cluster::{Member, State};
use shardns_proto::grpc::prepare_reply::Readiness;
use shardns_proto::grpc::{Entries, PrepareRequest, Receipt};
use shardns_server::clock::{Now, sleep_until};
use shardns_server::config;
use tokio::sync::Notify;
use tokio::task::{JoinSet, yield_now};
use tokio::time::sleep;
use tonic::Status;

use super::progress::{Next, Progress, Situation, check_instance};
use super::proposal::{Ask, Proposal, Standing};
use super::transfer;
use crate::peers::Peers;
use crate::phase::Lifecycle;
use crate::resolve::Store;

/// How often a caller that waits for the hand-off looks at it.
const POLL: Duration = Duration::from_millis(20);

pub(crate) struct Mover {
    store: Arc<Store>,
    peers: Arc<Peers>,
    lifecycle: Lifecycle,
    progress: Mutex<Progress>,
    /// Wakes the loop after an event that it did not cause.
    event: Notify,
    /// Whether this node has had to leave the table before all its entries had moved.
    has_left_early: AtomicBool,
}

impl Mover {
    pub(crate) fn new(
        store: Arc<Store>,
        peers: Arc<Peers>,
        lifecycle: Lifecycle,
        config: &config::Cluster,
    ) -> Self {
        Self {
            store,
            peers,
            lifecycle,
            progress: Mutex::new(Progress::new(config)),
            event: Notify::new(),
            has_left_early: AtomicBool::new(false),
        }
    }

    /// Sends what there is to send, for as long as the process runs.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut changes = self.peers.gossip.changes();
        loop {
            match self.with(Progress::poll) {
                Next::Send {
                    number,
                    peer,
                    message,
                } => {
                    let mover = self.clone();
                    tokio::spawn(async move {
                        let result = transfer::put(&mover.peers, &peer, message).await;
                        mover.progress.lock().sent(number, result, Now::read());
                        mover.event.notify_one();
                    });
                    yield_now().await;
                }
                Next::Continue => yield_now().await,
                Next::Wait(until) => tokio::select! {
                    () = sleep_until(until) => {}
                    () = self.event.notified() => {}
                    _ = changes.changed() => {}
                },
            }
        }
    }

    /// Stores one message of another node's hand-off.
    pub(crate) fn receive(&self, message: &Entries) -> Result<Receipt, Status> {
        self.with(|progress, situation| progress.receive(message, situation))
    }

    /// Answers a proposer's call about `change`.
    pub(crate) async fn prepare(
        &self,
        change: &Member,
        request: &PrepareRequest,
    ) -> Result<Readiness, Status> {
        check_instance(request.instance, &self.peers.gossip.me())?;
        if request.instance != 0 {
            return Ok(self.readiness(change, Some(request.table)));
        }
        // A node of version 0.1 calls once, and takes the reply to mean that all is sent.
        while self.readiness(change, None) != Readiness::Ready {
            sleep(POLL).await;
        }
        Ok(Readiness::ReadyForGood)
    }

    /// Has every live node, this one too, send its entries where they will belong once `change` is made.
    /// The caller is to make the change as soon as this returns. An error names the nodes that were not
    /// ready by the deadline.
    pub(crate) async fn propose(
        self: &Arc<Self>,
        change: Member,
        deadline: Now,
    ) -> Result<(), String> {
        let gossip = &self.peers.gossip;
        let mut proposal = Proposal::new(change, gossip.me().state, deadline, Now::read());
        let mut changes = gossip.changes();
        let mut calls = JoinSet::new();
        loop {
            if self.with(|progress, situation| progress.has_no_heirs(situation)) {
                return Ok(());
            }
            match proposal.poll(&gossip.view().table, Now::read()) {
                Standing::Ask(ask) => {
                    let number = ask.number;
                    let call = self.clone().ask(ask, proposal.change().clone());
                    calls.spawn(async move { (number, call.await) });
                }
                Standing::Wait(until) => tokio::select! {
                    () = sleep_until(until) => {}
                    _ = changes.changed() => {}
                    Some(Ok((number, readiness))) = calls.join_next() => {
                        proposal.answered(number, readiness, Now::read());
                    }
                },
                Standing::Ready => {
                    for node in proposal.unready() {
                        tracing::warn!(%node, "a node cannot be reached, so its entries move after the change");
                    }
                    return Ok(());
                }
                Standing::OutOfTime => {
                    if proposal.change().state == State::Dead {
                        self.has_left_early.store(true, Ordering::Relaxed);
                    }
                    return Err(proposal.unready().join(", "));
                }
            }
        }
    }

    /// Starts to send this node's own entries away, those that have been fetched since the last call too.
    pub(crate) fn leave(&self) {
        self.progress.lock().leave();
        self.event.notify_one();
    }

    /// Waits until every owner that can be reached has been sent its entries.
    pub(crate) async fn finish(&self) {
        while !self.with(|progress, situation| progress.is_done(situation)) {
            sleep(POLL).await;
        }
    }

    pub(crate) fn has_left_early(&self) -> bool {
        self.has_left_early.load(Ordering::Relaxed)
    }

    /// The number of entries and copies that wait to be sent.
    pub(crate) fn queued(&self) -> usize {
        self.progress.lock().queued()
    }

    async fn ask(self: Arc<Self>, ask: Ask, change: Member) -> Option<Readiness> {
        let gossip = &self.peers.gossip;
        if ask.peer.instance == gossip.me().instance {
            return Some(self.readiness(&change, Some(ask.table)));
        }
        let request = PrepareRequest {
            cluster: gossip.cluster().into(),
            change: Some(change.to_wire()),
            instance: ask.peer.instance,
            table: ask.table,
        };
        transfer::prepare(&self.peers, &ask.peer, request).await
    }

    fn readiness(&self, change: &Member, table: Option<u64>) -> Readiness {
        self.event.notify_one();
        self.with(|progress, situation| progress.prepare(change, table, situation))
    }

    fn with<R>(&self, act: impl FnOnce(&mut Progress, &Situation<'_>) -> R) -> R {
        let gossip = &self.peers.gossip;
        let situation = Situation {
            store: &self.store,
            me: &gossip.me(),
            table: &gossip.view().table,
            phase: self.lifecycle.phase(),
            now: Now::read(),
        };
        act(&mut self.progress.lock(), &situation)
    }
}
