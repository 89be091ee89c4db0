//! Entries on the wire: the streams that carry them to other nodes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use shardns_cache::Record;
use shardns_cluster::{Member, Table, describe};
use shardns_proto::dns::{Answer, Question};
use shardns_proto::grpc::handoff_client::HandoffClient;
use shardns_proto::grpc::{Entries, Entry};
use shardns_server::clock::Now;
use shardns_server::observe::Counter;
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::plan::Move;
use super::progress::Missed;
use crate::peers::Peers;
use crate::resolve::Store;
use crate::settings::Settings;

/// The size of one message. With two queued for each node, it bounds what a hand-off holds.
const MESSAGE_BYTES: usize = 64 << 10;
/// One slice of the cache may hold many of the largest answers, and is then split at this size.
const LARGEST_MESSAGE: usize = 4 * MESSAGE_BYTES;
/// The time that a failed stream gets to say why it failed.
const LAST_WORD: Duration = Duration::from_millis(30);
/// An entry's fields other than its name and answer, at most.
const ENTRY_BYTES: usize = 48;
/// A node that takes nothing for this long is given up on, so that it does not hold up the others.
const STALL: Duration = Duration::from_secs(3);

/// Time that a sender has lost, as by oversleeping, is made up as far as this.
const CATCH_UP: Duration = Duration::from_millis(50);

/// When the node may send its next message. Every pass keeps to it, so none starts with a message for free.
pub(super) struct Rate {
    per_second: u32,
    due: Mutex<Instant>,
}

impl Rate {
    pub(super) fn new(per_second: u32) -> Self {
        Self {
            per_second,
            due: Instant::now().into(),
        }
    }

    async fn admit(&self, entries: usize) {
        let mut due = self.due.lock().await;
        if *due > Instant::now() {
            sleep_until(*due).await;
        }
        let idle = due.elapsed().saturating_sub(CATCH_UP);
        *due += idle + Duration::from_secs(entries as u64) / self.per_second;
    }
}

/// A stream of messages to one node.
struct Stream {
    messages: mpsc::Sender<Vec<Entry>>,
    task: JoinHandle<Result<(), Status>>,
}

/// What came of a pass.
pub(super) struct Sent {
    pub(super) sent: u64,
    pub(super) missed: Missed,
}

#[derive(Default)]
struct Outlet {
    entries: Vec<Entry>,
    bytes: usize,
    stream: Option<Stream>,
    failed: bool,
}

/// One pass of sending, to any nodes of one table.
pub(super) struct Transfer<'a> {
    peers: &'a Arc<Peers>,
    table: &'a Table,
    settings: Arc<Settings>,
    /// As of before the first entry was read. A receiver that has had a later flush refuses them all.
    flushes: u64,
    outlets: HashMap<usize, Outlet>,
    rate: &'a Rate,
    sent: u64,
}

impl<'a> Transfer<'a> {
    pub(super) async fn new(
        store: &Store,
        peers: &'a Arc<Peers>,
        table: &'a Table,
        rate: &'a Rate,
    ) -> Self {
        let flushes = store.flushed.read().await.digest();
        Self {
            peers,
            table,
            settings: store.settings.load_full(),
            flushes,
            outlets: HashMap::new(),
            rate,
            sent: 0,
        }
    }

    pub(super) fn add(&mut self, record: &Record<'_>, step: Move) {
        let (Move::ToOwner(to) | Move::ToStandby(to)) = step;
        let standby = step == Move::ToStandby(to);
        if record.answer == Answer::FAILURE {
            return;
        }
        let Question {
            name,
            rtype,
            dnssec_ok,
            checking_disabled,
            ..
        } = &record.question;
        let outlet = self.outlets.entry(to).or_default();
        let view = self.settings.view_name(record.view);
        outlet.bytes += ENTRY_BYTES + view.len() + name.wire().len() + record.answer.len();
        outlet.entries.push(Entry {
            view: view.into(),
            name: name.wire().into(),
            r#type: (*rtype).into(),
            dnssec_ok: *dnssec_ok,
            checking_disabled: *checking_disabled,
            answer: record.answer.into(),
            ttl: record.ttl,
            expires_ms: record.expires,
            uses: record.uses.into(),
            hot: record.hot,
            standby,
            source: self.settings.source(record).to_wire(),
        });
    }

    /// Sends the messages that are full, no faster than the configured rate.
    pub(super) async fn pump(&mut self) {
        self.send(MESSAGE_BYTES).await;
        tokio::task::coop::consume_budget().await;
    }

    /// Sends the rest, and waits for each node to confirm all of its entries.
    pub(super) async fn finish(mut self) -> Sent {
        self.send(1).await;
        let mut tasks = Vec::new();
        for (to, outlet) in self.outlets {
            // Dropping the sender ends the stream.
            if let Some(stream) = outlet.stream {
                tasks.push((to, outlet.failed, stream.task));
            }
        }
        let mut missed = Missed::new();
        for (to, failed, mut task) in tasks {
            let peer = &self.table.nodes()[to];
            let patience = if failed { LAST_WORD } else { STALL };
            let error = match tokio::time::timeout(patience, &mut task).await {
                Ok(Ok(Ok(()))) if !failed => continue,
                Ok(Ok(Err(status))) => describe(&status),
                _ => "it is silent".into(),
            };
            task.abort();
            tracing::warn!(node = %peer.name, %error, "cannot hand entries over");
            self.peers.forget(peer);
            missed.insert(peer.name.clone());
        }
        Sent {
            sent: self.sent,
            missed,
        }
    }

    async fn send(&mut self, at_least: usize) {
        for (to, outlet) in self
            .outlets
            .iter_mut()
            .filter(|(_, outlet)| outlet.bytes >= at_least)
        {
            let stream = outlet.stream.get_or_insert_with(|| {
                let (messages, receiver) = mpsc::channel(2);
                let peer = self.table.nodes()[*to].clone();
                let task = tokio::spawn(put(self.peers.clone(), peer, self.flushes, receiver));
                Stream { messages, task }
            });
            outlet.bytes = 0;
            let mut entries = std::mem::take(&mut outlet.entries).into_iter().peekable();
            while entries.peek().is_some() && !outlet.failed {
                let mut message = Vec::new();
                let mut bytes = 0;
                while let Some(entry) = entries.next_if(|_| bytes < LARGEST_MESSAGE) {
                    bytes += entry.answer.len();
                    message.push(entry);
                }
                self.rate.admit(message.len()).await;
                self.sent += message.len() as u64;
                outlet.failed = stream.messages.send_timeout(message, STALL).await.is_err();
            }
        }
    }
}

/// Streams `messages` to `peer`, with each expiry moved onto the peer's clock.
async fn put(
    peers: Arc<Peers>,
    peer: Member,
    flushes: u64,
    mut messages: mpsc::Receiver<Vec<Entry>>,
) -> Result<(), Status> {
    let (sender, receiver) = mpsc::channel(1);
    let mut replies = HandoffClient::new(peers.channel(&peer))
        .put(ReceiverStream::new(receiver))
        .await?
        .into_inner();
    let clock = replies
        .message()
        .await?
        .ok_or_else(|| Status::aborted("it gave no clock"))?;
    // The reading is older than this moment, so an entry can only lose time by it.
    let offset = clock.now_ms.saturating_sub(Now::read().millis());
    let mut count = 0;
    while let Some(mut entries) = messages.recv().await {
        for entry in &mut entries {
            entry.expires_ms = entry.expires_ms.saturating_add(offset);
        }
        count += entries.len() as u64;
        if sender
            .send(Entries {
                cluster: peers.gossip.cluster().into(),
                flushes,
                entries,
            })
            .await
            .is_err()
        {
            return Err(replies
                .message()
                .await
                .err()
                .unwrap_or_else(|| Status::aborted("it closed the stream")));
        }
    }
    drop(sender);
    replies.message().await?;
    Counter::HandoffSent.add_many(count);
    Ok(())
}
