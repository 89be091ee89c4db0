//! Entries on the wire: the streams that carry them out, and their way into the cache.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use shardns_cache::Record;
use shardns_cluster::{Member, Table, describe};
use shardns_proto::dns::{Answer, Name, Question};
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
use crate::node::Node;
use crate::settings::Settings;
use crate::upstream::Source;

/// The size of one message. With two queued for each node, it bounds what a hand-off holds.
const MESSAGE_BYTES: usize = 64 << 10;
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

/// The way into a stream of messages, and the task that runs it.
type Stream = (mpsc::Sender<Vec<Entry>>, JoinHandle<Result<(), Status>>);

#[derive(Default)]
struct Outlet {
    entries: Vec<Entry>,
    bytes: usize,
    stream: Option<Stream>,
    failed: bool,
}

/// One pass of sending, to any nodes of one table.
pub(super) struct Transfer<'a> {
    node: &'a Arc<Node>,
    table: &'a Table,
    settings: Arc<Settings>,
    /// As of before the first entry was read. A receiver that has had a later flush refuses them all.
    flushes: u64,
    outlets: HashMap<usize, Outlet>,
    rate: &'a Rate,
    sent: u64,
}

impl<'a> Transfer<'a> {
    pub(super) async fn new(node: &'a Arc<Node>, table: &'a Table, rate: &'a Rate) -> Self {
        let (flushes, settings) = (
            node.flushed.read().await.digest(),
            node.settings.load_full(),
        );
        Self {
            node,
            table,
            settings,
            flushes,
            outlets: HashMap::new(),
            rate,
            sent: 0,
        }
    }

    pub(super) fn add(&mut self, record: &Record<'_>, step: Move) {
        let (Move::ToOwner(to) | Move::ToStandby(to)) = step;
        let standby = step == Move::ToStandby(to);
        if record.answer == Answer::FAILURE
            || standby && self.node.config.cluster.standby_percent == 0
        {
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

    /// Sends the rest, and returns the number sent and the nodes that did not confirm all of theirs.
    pub(super) async fn finish(mut self) -> (u64, BTreeSet<String>) {
        self.send(1).await;
        let ends = self
            .outlets
            .into_iter()
            .map(|(to, outlet)| (to, outlet.failed, outlet.stream.map(|(_, task)| task)));
        let mut missed = BTreeSet::new();
        for (to, failed, task) in ends.collect::<Vec<_>>() {
            let (Some(mut task), peer) = (task, &self.table.nodes()[to]) else {
                continue;
            };
            let error =
                match tokio::time::timeout(if failed { STALL / 100 } else { STALL }, &mut task)
                    .await
                {
                    Ok(Ok(Ok(()))) if !failed => continue,
                    Ok(Ok(Err(status))) => describe(&status),
                    _ => "it is silent".into(),
                };
            task.abort();
            tracing::warn!(node = %peer.name, %error, "cannot hand entries over");
            self.node.peers.forget(peer.grpc);
            missed.insert(peer.name.clone());
        }
        (self.sent, missed)
    }

    async fn send(&mut self, at_least: usize) {
        for (to, outlet) in self
            .outlets
            .iter_mut()
            .filter(|(_, outlet)| outlet.bytes >= at_least)
        {
            let (sender, _) = outlet.stream.get_or_insert_with(|| {
                let (sender, receiver) = mpsc::channel(2);
                (
                    sender,
                    tokio::spawn(put(
                        self.node.clone(),
                        self.table.nodes()[*to].clone(),
                        self.flushes,
                        receiver,
                    )),
                )
            });
            outlet.bytes = 0;
            let mut entries = std::mem::take(&mut outlet.entries).into_iter().peekable();
            while entries.peek().is_some() && !outlet.failed {
                // One slice of the cache may hold many of the largest answers.
                let mut bytes = 0;
                let fits = std::iter::from_fn(|| {
                    entries
                        .next_if(|_| bytes < 4 * MESSAGE_BYTES)
                        .inspect(|entry| bytes += entry.answer.len())
                });
                let message = fits.collect::<Vec<_>>();
                self.rate.admit(message.len()).await;
                self.sent += message.len() as u64;
                outlet.failed = sender.send_timeout(message, STALL).await.is_err();
            }
        }
    }
}

/// Streams `messages` to `peer`, with each expiry moved onto the peer's clock.
async fn put(
    node: Arc<Node>,
    peer: Member,
    flushes: u64,
    mut messages: mpsc::Receiver<Vec<Entry>>,
) -> Result<(), Status> {
    let (sender, receiver) = mpsc::channel(1);
    let mut replies = HandoffClient::new(node.peers.get(peer.grpc))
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
        entries
            .iter_mut()
            .for_each(|entry| entry.expires_ms = entry.expires_ms.saturating_add(offset));
        count += entries.len() as u64;
        if sender
            .send(Entries {
                cluster: node.gossip.cluster().into(),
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

/// Stores one message of a hand-off.
pub(crate) async fn receive(node: &Node, message: Entries) -> Result<(), Status> {
    node.gossip.check_cluster(&message.cluster)?;
    let flushed = node.flushed.read().await;
    if flushed.digest() != message.flushes {
        return Err(Status::aborted("a flush is under way"));
    }
    let (settings, now) = (node.settings.load(), Now::read().millis());
    for entry in &message.entries {
        let record = read_entry(entry, &settings)
            .filter(|record| settings.accepts(record, Source::from_wire(entry.source)));
        Counter::HandoffReceived.add_many(
            record
                .is_some_and(|record| node.cache.import(&record, now))
                .into(),
        );
    }
    Ok(())
}

fn read_entry<'a>(entry: &'a Entry, settings: &Settings) -> Option<Record<'a>> {
    let Entry {
        dnssec_ok,
        checking_disabled,
        ttl,
        expires_ms,
        hot,
        standby,
        ..
    } = *entry;
    let question = Question {
        dnssec_ok,
        checking_disabled,
        ..Question::new(Name::from_wire(&entry.name)?, entry.r#type.try_into().ok()?)
    };
    let (view, uses) = (
        settings.view_named(&entry.view)?,
        entry.uses.try_into().unwrap_or(u8::MAX),
    );
    Some(Record {
        view,
        question,
        answer: &entry.answer,
        ttl,
        expires: expires_ms,
        uses,
        hot,
        standby,
    })
}
