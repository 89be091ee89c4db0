//! TCP and TLS: one connection for each worker and upstream, with many queries on it at once (RFC 7766 6.2.1).

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use shardns_proto::dns::Response;
use shardns_server::clock::Now;
use shardns_server::config::Upstream;
use shardns_server::observe::Counter;
use shardns_server::stream::{self, Outbox, Party, Step};
use tokio::sync::mpsc;

use super::{Ask, DEADLINE, Trust};

const IDLE: Duration = Duration::from_secs(20);
/// A connection that has said nothing for this long while a query waited is taken for dead.
const SILENCE: Duration = Duration::from_secs(3);
/// Half of all IDs, so that a free one is soon drawn.
const MAX_OPEN: usize = 1 << 15;
/// Enough for a burst against a server that answers one query on each connection.
const MAX_TRIES: usize = 64;
const MAX_BACKLOG: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Connections(RefCell<HashMap<Upstream, Rc<Connection>>>);

#[derive(Default)]
struct Connection {
    outbox: Rc<Outbox>,
    waiting: RefCell<HashMap<u16, mpsc::Sender<Vec<u8>>>>,
    heard_at: Cell<Option<Now>>,
    /// Whether a reply has matched a query.
    served: Cell<bool>,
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
        if Now::read().since(self.since) >= SILENCE
            && self.connection.heard_at.get() < Some(self.since)
        {
            self.connection.outbox.close();
        }
    }
}

impl Connections {
    pub(super) async fn exchange(&self, upstream: &Upstream, ask: Ask<'_>) -> io::Result<Response> {
        let mut tries = 0;
        loop {
            let connection = self.get(upstream, ask.trust);
            tries += 1;
            match connection.exchange(ask).await {
                // Servers close connections that are idle or have had their share of queries.
                Err(_)
                    if connection.outbox.is_closed()
                        && connection.served.get()
                        && tries < MAX_TRIES => {}
                result => return result,
            }
        }
    }

    fn get(&self, upstream: &Upstream, trust: &Trust) -> Rc<Connection> {
        let mut connections = self.0.borrow_mut();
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
    async fn exchange(&self, ask: Ask<'_>) -> io::Result<Response> {
        if self.waiting.borrow().len() >= MAX_OPEN || self.outbox.backlog() >= MAX_BACKLOG {
            return Err(io::Error::other("too many queries wait on the connection"));
        }
        let id = std::iter::repeat_with(rand::random)
            .find(|id| !self.waiting.borrow().contains_key(id))
            .unwrap_or(0);
        let (sender, mut replies) = mpsc::channel(4);
        self.waiting.borrow_mut().insert(id, sender);
        let _waiting = Waiting {
            connection: self,
            id,
            since: Now::read(),
        };
        self.outbox
            .push_dns(|out| ask.question.write_query(out, id, ask.edns));
        while let Some(reply) = replies.recv().await {
            if let Some(response) = ask.accept(&reply, id) {
                return Ok(response);
            }
        }
        Err(match &*self.error.borrow() {
            Some(error) => error.raw_os_error().map_or_else(
                || io::Error::other(error.to_string()),
                io::Error::from_raw_os_error,
            ),
            None => io::Error::other("the connection was closed"),
        })
    }

    async fn run(self: Rc<Self>, upstream: Upstream, trust: Trust) {
        let serve = async {
            let (stream, _) = tokio::time::timeout(DEADLINE, trust.connect(&upstream)).await??;
            stream::drive(stream, &self.outbox, Party::Server, |bytes, now| {
                self.read(bytes, now)
            })
            .await
        };
        let idle = async {
            loop {
                tokio::time::sleep(IDLE / 2).await;
                if self.waiting.borrow().is_empty()
                    && self
                        .heard_at
                        .get()
                        .is_none_or(|heard| Now::read().since(heard) >= IDLE)
                {
                    self.outbox.close();
                }
            }
        };
        let result = tokio::select! { result = serve => result, never = idle => never };
        self.error.replace(result.err());
        self.outbox.close();
        self.waiting.take();
    }

    fn read(&self, bytes: &[u8], now: Now) -> Step {
        let Some(message) = stream::dns_message(bytes) else {
            return Step::Incomplete;
        };
        self.heard_at.set(Some(now));
        let waiting = self.waiting.borrow();
        let waiter = message
            .first_chunk()
            .and_then(|id| waiting.get(&u16::from_be_bytes(*id)));
        if waiter.is_none_or(|waiter| waiter.try_send(message.into()).is_err()) {
            Counter::UpstreamIgnored.add();
        } else {
            self.served.set(true);
        }
        Step::Consumed(2 + message.len())
    }
}
