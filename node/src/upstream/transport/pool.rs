//! One worker's connections to one upstream: which takes a query, and when another is opened.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use shardns_proto::dns::Response;
use shardns_server::clock::Now;
use shardns_server::config::{Protocol, Upstream};
use tokio::sync::Notify;

use super::backoff::Backoff;
use super::connection::{Connection, Standing};
use super::query::Query;
use super::trouble::Trouble;
use super::trust::Trust;
use super::{https, stream};

/// The connections in a pool. Beyond the first, they are opened only while the others are full or doubted.
const MAX_CONNECTIONS: usize = 32;
/// The same for connections that carry one query at a time, as with HTTP/1.1.
const MAX_SERIAL_CONNECTIONS: usize = 256;
/// Handshakes are costly, so a burst waits for these few and then reuses them.
const MAX_CONNECTING: usize = 4;
/// Trouble that is this recent may be why a query ran out of time.
const TROUBLE_LASTS: Duration = Duration::from_secs(4);

/// The connections, and what has been learned from them.
pub(super) struct Pool {
    upstream: Upstream,
    /// The oldest comes first and is preferred, so that the others fall idle.
    connections: RefCell<Vec<Rc<Connection>>>,
    /// How many queries a new connection is expected to carry at once.
    capacity: Cell<usize>,
    /// Which of the host's addresses a new connection tries first. It moves on when one has served nothing.
    first_address: Cell<usize>,
    backoff: RefCell<Backoff>,
    troubled_at: Cell<Option<Now>>,
    room: Notify,
}

/// One query's place on a connection.
pub(super) struct Lease {
    pool: Rc<Pool>,
    pub(super) connection: Rc<Connection>,
}

impl Pool {
    pub(super) fn new(upstream: Upstream) -> Self {
        let capacity = match upstream.protocol {
            Protocol::Https { .. } => https::USUAL_STREAMS,
            _ => stream::MAX_OPEN,
        };
        Self {
            upstream,
            connections: RefCell::default(),
            capacity: Cell::new(capacity),
            first_address: Cell::new(0),
            backoff: RefCell::default(),
            troubled_at: Cell::new(None),
            room: Notify::new(),
        }
    }

    /// Takes a place on a connection that has shown life since `alive_since`, or else on a new one. Returns `None`
    /// if no more may be opened at present.
    pub(super) fn lease(
        self: &Rc<Self>,
        trust: &Trust,
        alive_since: Now,
        now: Now,
    ) -> Option<Lease> {
        let connection = self.find(alive_since).or_else(|| self.open(trust, now))?;
        connection.add_query();
        Some(Lease {
            pool: self.clone(),
            connection,
        })
    }

    /// Waits until a query has left a connection, or a connection has been made or has ended.
    pub(super) async fn room(&self) {
        self.room.notified().await;
    }

    /// No query is sent before this moment.
    pub(super) fn throttled_until(&self) -> Now {
        self.backoff.borrow().throttled_until()
    }

    /// Whether a query has lately met trouble, or the newest connection is still not made.
    pub(super) fn is_troubled(&self, now: Now) -> bool {
        let is_recent = |at| now.since(at) < TROUBLE_LASTS;
        let connections = self.connections.borrow();
        self.troubled_at.get().is_some_and(is_recent)
            || connections.last().is_some_and(|newest| !newest.is_made())
    }

    fn find(&self, alive_since: Now) -> Option<Rc<Connection>> {
        for connection in self.connections.borrow().iter() {
            if connection.alive_at() < alive_since {
                // Whatever dropped one connection has probably dropped the idle ones too.
                if connection.queries() == 0 {
                    connection.retire();
                }
            } else if connection.standing() == Standing::Usable
                && connection.queries() < connection.capacity()
            {
                return Some(connection.clone());
            }
        }
        None
    }

    fn open(self: &Rc<Self>, trust: &Trust, now: Now) -> Option<Rc<Connection>> {
        let mut connections = self.connections.borrow_mut();
        let limit = match self.capacity.get() {
            1 => MAX_SERIAL_CONNECTIONS,
            _ => MAX_CONNECTIONS,
        };
        let connecting = connections
            .iter()
            .filter(|one| one.standing() == Standing::Usable && !one.is_made());
        if connections.len() >= limit || connecting.count() >= MAX_CONNECTING {
            self.troubled_at.set(Some(now));
            return None;
        }
        let is_fruitless =
            |last: &Rc<Connection>| last.standing() == Standing::Doubted && !last.has_served();
        if connections.last().is_some_and(is_fruitless) {
            self.try_next_address();
        }
        let connection = Rc::new(Connection::new(self.capacity.get(), now));
        connections.push(connection.clone());
        tokio::task::spawn_local(self.clone().run(connection.clone(), trust.clone()));
        Some(connection)
    }

    async fn run(self: Rc<Self>, connection: Rc<Connection>, trust: Trust) {
        let pause = self.backoff.borrow().connect_pause();
        connection
            .run(&self.upstream, &trust, pause, self.first_address.get())
            .await;
        self.connections
            .borrow_mut()
            .retain(|other| !Rc::ptr_eq(other, &connection));
        self.room.notify_one();
        let has_failed_queries = connection.queries() > 0;
        if !connection.has_served() {
            self.backoff.borrow_mut().connection_failed();
            if has_failed_queries {
                self.try_next_address();
            }
        }
    }

    fn try_next_address(&self) {
        self.first_address
            .set(self.first_address.get().wrapping_add(1));
    }
}

impl Lease {
    /// Sends the query, and tells the pool how that went.
    pub(super) async fn exchange(self, query: Query<'_>) -> Result<Response, Trouble> {
        if !self.connection.is_made() {
            self.connection.settled().await;
            self.pool.room.notify_one();
        }
        let result = self.connection.exchange(query).await;
        let pool = &self.pool;
        let now = Now::read();
        pool.capacity.set(self.connection.capacity());
        match &result {
            Ok(_) => pool.backoff.borrow_mut().served(now),
            Err(Trouble::Full) => {}
            Err(trouble) => {
                pool.troubled_at.set(Some(now));
                if let Trouble::Throttled { retry_after } = trouble {
                    pool.backoff.borrow_mut().throttle(*retry_after, now);
                }
            }
        }
        result
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.connection.remove_query();
        self.pool.room.notify_one();
    }
}
