//! Runs [`Membership`] on the real clock, over gRPC.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use shardns_proto::grpc::envelope::Body;
use shardns_proto::grpc::gossip_client::GossipClient;
use shardns_proto::grpc::{Envelope, HelloReply, HelloRequest};
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::{Code, Status};

use super::{Membership, Millis, Trouble};
use crate::{BaseTable, Channels, FlushLog, Identity, Member, Table, describe, resolve};

/// How long a starting node waits for its join targets before it serves alone.
const JOIN_PATIENCE: Duration = Duration::from_secs(2);
/// How often join targets are resolved again, and strangers among them greeted.
const JOIN_EVERY: Duration = Duration::from_secs(2);
const CALL: Duration = Duration::from_secs(2);
/// Messages under way beyond this are dropped, as a network might drop them.
const MAX_SENDING: usize = 4096;
/// Shorter than any timer that a received message can set.
const LONGEST_NAP: Millis = 140;

/// The cluster as this node sees it.
#[derive(Default)]
pub struct View {
    pub base: BaseTable,
    pub table: Arc<Table>,
    pub flushes: FlushLog,
    revision: u64,
}

/// A node's membership of its cluster.
pub struct Gossip {
    cluster: String,
    address: SocketAddr,
    membership: Mutex<Membership>,
    view: ArcSwap<View>,
    changes: watch::Sender<()>,
    channels: Channels,
    sending: Arc<Semaphore>,
    started: Instant,
}

impl Gossip {
    pub fn new(
        cluster: String,
        me: Member,
        remove_dead_after: Option<Duration>,
        identity: Identity,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster,
            address: me.grpc,
            membership: Mutex::new(Membership::new(
                me,
                remove_dead_after.map(|after| after.as_millis() as Millis),
            )),
            view: ArcSwap::default(),
            changes: watch::Sender::new(()),
            channels: Channels::new(identity),
            sending: Arc::new(Semaphore::new(MAX_SENDING)),
            started: Instant::now(),
        })
    }

    pub fn cluster(&self) -> &str {
        &self.cluster
    }

    pub fn me(&self) -> Member {
        self.membership.lock().me().clone()
    }

    pub fn view(&self) -> Arc<View> {
        self.view.load_full()
    }

    /// Wakes whenever there is a new [`Self::view`].
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Lets `act` change the membership, then sends its messages and publishes its view.
    pub fn with<R>(self: &Arc<Self>, act: impl FnOnce(&mut Membership, Millis) -> R) -> R {
        let mut membership = self.membership.lock();
        let result = act(
            &mut membership,
            self.started.elapsed().as_millis() as Millis,
        );
        for (to, body) in membership.take_messages() {
            let (Ok(permit), gossip) = (self.sending.clone().try_acquire_owned(), self.clone())
            else {
                break;
            };
            tokio::spawn(async move { drop((gossip.send(to, body).await, permit)) });
        }
        let old = self.view.load();
        if membership.revision() != old.revision {
            let (base, flushes) = (membership.base().clone(), membership.flushes().clone());
            let table = if base == old.base {
                old.table.clone()
            } else {
                Arc::new(Table::new(&base))
            };
            for row in base.iter().filter(|row| {
                old.base
                    .get(&row.name)
                    .is_none_or(|old| old.state != row.state)
            }) {
                let state = row.state.as_str_name().to_lowercase();
                tracing::info!(node = %row.name, address = %row.grpc, %state, "membership changed");
            }
            self.view.store(Arc::new(View {
                base,
                table,
                flushes,
                revision: membership.revision(),
            }));
            self.changes.send_replace(());
        }
        result
    }

    /// Sends one message and waits until it has been acted on.
    pub async fn send(&self, to: SocketAddr, body: Body) -> Result<(), Status> {
        let envelope = Envelope {
            cluster: self.cluster.clone(),
            from: self.address.to_string(),
            body: Some(body),
        };
        self.call(to, async |mut client| client.send(envelope).await)
            .await
            .map(drop)
    }

    /// Refuses a caller of another cluster.
    pub fn check_cluster(&self, cluster: &str) -> Result<(), Status> {
        if cluster == self.cluster {
            return Ok(());
        }
        let (own, other) = (&self.cluster, cluster.chars().take(64).collect::<String>());
        Err(Status::failed_precondition(format!(
            "this node is in cluster {own:?}, not {other:?}; see cluster.name"
        )))
    }

    /// The reply to a `Hello`.
    pub fn introduce(&self) -> HelloReply {
        let membership = self.membership.lock();
        let uptime_ms = self.started.elapsed().as_millis() as u64;
        HelloReply {
            member: Some(membership.me().to_wire()),
            uptime_ms,
            shared: Some(membership.shared()),
        }
    }

    /// Learns the cluster from `targets` and from the nodes already known, and claims this node's name in it.
    pub async fn join(self: &Arc<Self>, targets: &[String]) -> Result<(), Member> {
        let greet = async {
            while !self.greet(targets, true).await {
                sleep(JOIN_PATIENCE / 20).await;
            }
        };
        if timeout(JOIN_PATIENCE, greet).await.is_err() {
            tracing::warn!("no other node answered; serving alone, and trying on");
        }
        self.settle(true).await
    }

    /// Keeps the membership going. It returns when this node must leave.
    pub async fn run(self: Arc<Self>, targets: Vec<String>) -> Trouble {
        let ticks = async {
            loop {
                let nap = self.with(|membership, now| {
                    membership.tick(now);
                    (membership.deadline() - now).clamp(1, LONGEST_NAP)
                });
                sleep(Duration::from_millis(nap as u64)).await;
            }
        };
        let greetings = async {
            loop {
                sleep(JOIN_EVERY).await;
                self.greet(&targets, false).await;
            }
        };
        let troubles = async {
            let mut changes = self.changes();
            loop {
                match self.with(|membership, _| membership.trouble()) {
                    Some(Trouble::Removed) => return Trouble::Removed,
                    Some(Trouble::Rival(_)) => match self.settle(false).await {
                        Ok(()) => sleep(JOIN_EVERY / 10).await,
                        Err(rival) => return Trouble::Rival(rival),
                    },
                    None => _ = changes.changed().await,
                }
            }
        };
        tokio::select! {
            trouble = troubles => trouble,
            never = ticks => never,
            never = greetings => never,
        }
    }

    /// Claims this node's name, unless a process that has run for longer holds it.
    async fn settle(self: &Arc<Self>, starting: bool) -> Result<(), Member> {
        if let Some(Trouble::Rival(rival)) = self.with(|membership, _| membership.trouble())
            && rival.grpc != self.address
            && rival.state != crate::State::Removed
            && let Ok(reply) = self.hello(rival.grpc).await
            && reply
                .member
                .as_ref()
                .is_some_and(|member| member.instance == rival.instance)
        {
            if starting || u128::from(reply.uptime_ms) >= self.started.elapsed().as_millis() {
                return Err(rival);
            }
            tracing::error!(name = %rival.name, other = %rival.grpc, "a newer node has this node's name, and will be refused");
        }
        self.with(Membership::enter);
        Ok(())
    }

    /// Greets the targets that are not running members. False means that there were some, and none answered.
    async fn greet(self: &Arc<Self>, targets: &[String], starting: bool) -> bool {
        let (view, name, mut calls) = (self.view(), self.me().name, JoinSet::new());
        let remembered = view
            .base
            .iter()
            .filter(|row| starting && !row.is_tombstone() && row.name != name)
            .map(|row| row.grpc.to_string());
        for target in targets.iter().cloned().chain(remembered.take(16)) {
            let (gossip, view) = (self.clone(), view.clone());
            calls.spawn(async move {
                let Ok(addresses) = resolve(&target)
                    .await
                    .inspect_err(|error| tracing::warn!(%target, %error, "cannot resolve"))
                else {
                    return Some(false);
                };
                let is_stranger = |address: &SocketAddr| {
                    starting
                        || !view
                            .base
                            .iter()
                            .any(|row| row.is_up() && row.grpc == *address)
                };
                let strangers = addresses
                    .into_iter()
                    .filter(|address| *address != gossip.address)
                    .filter(is_stranger);
                first_answer(
                    strangers
                        .map(|address| gossip.clone().meet(address))
                        .collect(),
                )
                .await
            });
        }
        first_answer(calls).await.unwrap_or(true)
    }

    /// Merges what the node at `address` knows. `None` means that it is this very process.
    async fn meet(self: Arc<Self>, address: SocketAddr) -> Option<bool> {
        match self.hello(address).await {
            Ok(reply)
                if reply
                    .member
                    .as_ref()
                    .is_some_and(|member| member.instance == self.me().instance) =>
            {
                None
            }
            Ok(reply) => {
                let offer = Body::Offer(reply.shared.unwrap_or_default());
                self.with(|membership, now| membership.receive(address, offer, now));
                Some(true)
            }
            Err(status)
                if status.code() == Code::Unavailable && describe(&status).contains("refused") =>
            {
                tracing::debug!(node = %address, "nothing listens at a join target");
                Some(false)
            }
            Err(status) => {
                tracing::warn!(node = %address, error = %describe(&status), "cannot join");
                Some(false)
            }
        }
    }

    async fn hello(&self, to: SocketAddr) -> Result<HelloReply, Status> {
        let request = HelloRequest {
            cluster: self.cluster.clone(),
        };
        self.call(to, async |mut client| client.hello(request).await)
            .await
    }

    async fn call<T>(
        &self,
        to: SocketAddr,
        call: impl AsyncFnOnce(
            GossipClient<tonic::transport::Channel>,
        ) -> Result<tonic::Response<T>, Status>,
    ) -> Result<T, Status> {
        let reply = timeout(CALL, call(GossipClient::new(self.channels.get(to)))).await;
        let reply = reply.unwrap_or_else(|_| Err(Status::deadline_exceeded("it is silent")));
        reply
            .map(tonic::Response::into_inner)
            .inspect_err(|_| self.channels.forget(to))
    }
}

/// Whether any of `calls` succeeded, or `None` if none applied. Those still under way go on.
async fn first_answer(mut calls: JoinSet<Option<bool>>) -> Option<bool> {
    let mut outcome = None;
    while outcome != Some(true)
        && let Some(result) = calls.join_next().await
    {
        outcome = outcome.max(result.ok().flatten());
    }
    calls.detach_all();
    outcome
}
