//! TCP and TLS: one connection for each worker and upstream, with many queries on it at once (RFC 7766 6.2.1).

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use shardns_proto::dns::Response;
use shardns_server::clock::Now;
use shardns_server::config::Upstream;
use shardns_server::observe::Counter;
use shardns_server::stream::{self, Outbox, Party, Step};
use tokio::sync::mpsc;

use super::query::Query;
use super::trust::Trust;
use crate::upstream::schedule::DEADLINE;

/// A connection that nobody has used for this long is closed.
const IDLE: Duration = Duration::from_secs(20);
const IDLE_CHECK_EVERY: Duration = Duration::from_secs(10);
/// A connection that has said nothing for this long while a query waited is taken for dead.
const SILENCE: Duration = Duration::from_secs(3);
/// Half of all IDs, so that a free one is soon drawn.
const MAX_OPEN: usize = 1 << 15;
/// Enough for a burst against a server that answers one query on each connection.
const MAX_TRIES: usize = 64;
/// The bytes of queries that may wait to be written to one connection.
const MAX_BACKLOG: usize = 4 << 20;
/// The messages with a query's ID that may wait to be read. All but one of them are strays.
const MAX_REPLIES: usize = 4;
/// Each message follows its length (RFC 1035 4.2.2).
const LENGTH_BYTES: usize = 2;

/// One worker's TCP and TLS connections.
#[derive(Default)]
pub(super) struct Connections {
    by_upstream: RefCell<HashMap<Upstream, Rc<Connection>>>,
}

#[derive(Default)]
struct Connection {
    outbox: Rc<Outbox>,
    /// Where the replies go, by query ID.
    waiting: RefCell<HashMap<u16, mpsc::Sender<Vec<u8>>>>,
    heard_at: Cell<Option<Now>>,
    /// Whether a reply has matched a query.
    has_served: Cell<bool>,
    /// What ended the connection.
    error: RefCell<Option<io::Error>>,
}

/// A query's claim on its ID.
struct Waiting<'a> {
    connection: &'a Connection,
    id: u16,
    since: Now,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.connection.waiting.borrow_mut().remove(&self.id);
        let has_waited_long = Now::read().since(self.since) >= SILENCE;
        let has_heard_nothing = self.connection.heard_at.get() < Some(self.since);
        if has_waited_long && has_heard_nothing {
            self.connection.outbox.close();
        }
    }
}

impl Connections {
    /// Sends the query on the upstream's connection, and on a new one if the server closes that.
    pub(super) async fn exchange(
        &self,
        upstream: &Upstream,
        query: Query<'_>,
    ) -> io::Result<Response> {
        let mut tries = 0;
        loop {
            let connection = self.get_or_open(upstream, query.trust);
            tries += 1;
            let result = connection.exchange(query).await;
            // Servers close connections that are idle or have had their share of queries.
            let was_retired = connection.outbox.is_closed() && connection.has_served.get();
            if result.is_ok() || !was_retired || tries >= MAX_TRIES {
                return result;
            }
        }
    }

    fn get_or_open(&self, upstream: &Upstream, trust: &Trust) -> Rc<Connection> {
        let mut connections = self.by_upstream.borrow_mut();
        connections.retain(|_, connection| !connection.outbox.is_closed());
        let connect = || {
            let connection = Rc::new(Connection::default());
            tokio::task::spawn_local(connection.clone().run(upstream.clone(), trust.clone()));
            connection
        };
        connections
            .entry(upstream.clone())
            .or_insert_with(connect)
            .clone()
    }
}

impl Connection {
    async fn exchange(&self, query: Query<'_>) -> io::Result<Response> {
        if self.waiting.borrow().len() >= MAX_OPEN || self.outbox.backlog() >= MAX_BACKLOG {
            return Err(io::Error::other("too many queries wait on the connection"));
        }
        let id = self.free_id();
        let (sender, mut replies) = mpsc::channel(MAX_REPLIES);
        self.waiting.borrow_mut().insert(id, sender);
        let _waiting = Waiting {
            connection: self,
            id,
            since: Now::read(),
        };
        self.outbox
            .push_dns(|out| query.question.write_query(out, id, query.edns));
        while let Some(reply) = replies.recv().await {
            if let Some(response) = query.accept(&reply, id) {
                return Ok(response);
            }
        }
        Err(self.why_closed())
    }

    fn free_id(&self) -> u16 {
        let waiting = self.waiting.borrow();
        loop {
            let id = rand::random();
            if !waiting.contains_key(&id) {
                return id;
            }
        }
    }

    /// A copy of the error that ended the connection, since each waiting query needs its own.
    fn why_closed(&self) -> io::Error {
        let Some(error) = &*self.error.borrow() else {
            return io::Error::other("the connection was closed");
        };
        match error.raw_os_error() {
            Some(code) => io::Error::from_raw_os_error(code),
            None => io::Error::other(error.to_string()),
        }
    }

    /// Connects, serves until the connection ends, and then fails the queries that still wait.
    async fn run(self: Rc<Self>, upstream: Upstream, trust: Trust) {
        let result = tokio::select! {
            result = self.serve(&upstream, &trust) => result,
            never = self.close_when_idle() => match never {},
        };
        self.error.replace(result.err());
        self.outbox.close();
        self.waiting.take();
    }

    async fn serve(&self, upstream: &Upstream, trust: &Trust) -> io::Result<()> {
        let connected = tokio::time::timeout(DEADLINE, trust.connect(upstream)).await??;
        let read = |bytes: &[u8], now| self.read(bytes, now);
        stream::drive(connected.stream, &self.outbox, Party::Server, read).await
    }

    async fn close_when_idle(&self) -> Infallible {
        loop {
            tokio::time::sleep(IDLE_CHECK_EVERY).await;
            let is_quiet = self
                .heard_at
                .get()
                .is_none_or(|heard_at| Now::read().since(heard_at) >= IDLE);
            if is_quiet && self.waiting.borrow().is_empty() {
                self.outbox.close();
            }
        }
    }

    /// Hands the first message in `bytes` to the query that has its ID.
    fn read(&self, bytes: &[u8], now: Now) -> Step {
        let Some(message) = stream::dns_message(bytes) else {
            return Step::Incomplete;
        };
        self.heard_at.set(Some(now));
        let waiting = self.waiting.borrow();
        let waiter = message
            .first_chunk()
            .and_then(|id| waiting.get(&u16::from_be_bytes(*id)));
        if let Some(waiter) = waiter
            && waiter.try_send(message.into()).is_ok()
        {
            self.has_served.set(true);
        } else {
            Counter::UpstreamIgnored.add();
        }
        Step::Consumed(LENGTH_BYTES + message.len())
    }
}
