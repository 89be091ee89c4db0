//! Sends one query over a pool's connections, again and again if they fail it, until its time is up.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use shardns_proto::dns::Response;
use shardns_server::clock::{Now, sleep_until};

use super::backoff::doubled;
use super::connection::Connection;
use super::pool::Pool;
use super::query::Query;
use super::trouble::Trouble;

/// A query that has only met errors for this long ends with the last of them, just ahead of its client's deadline.
pub(super) const RETRY_FOR: Duration = Duration::from_millis(3400);
/// A server may drop one query and answer the others, so it is sent again as a datagram would be.
const RESEND_AFTER: Duration = Duration::from_millis(1500);
/// The copies of a query that may wait at once, each on a connection that was silent.
const MAX_COPIES: usize = 6;
/// The pause after the server has failed a request. It doubles each time.
const FIRST_REQUEST_PAUSE: Duration = Duration::from_millis(25);
/// Enough for a burst against a server that answers one query on each connection. Beyond that, the query may be
/// what ends the connections, so it pauses before each.
const PROMPT_RECONNECTS: u32 = 64;
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// How often a query that waits for room in the pool looks again without being woken.
const ROOM_CHECK_EVERY: Duration = Duration::from_millis(200);

/// The newest copy of the query, while it waits for its response.
struct Sent {
    number: usize,
    at: Now,
    connection: Rc<Connection>,
}

/// Returns the first response to any copy of `query`. Errors are retried for `retry_for`; against silence, the caller
/// sets the time limit.
pub(super) async fn exchange(
    pool: &Rc<Pool>,
    query: Query<'_>,
    retry_for: Duration,
) -> io::Result<Response> {
    let mut retries = Retries::new(Now::read(), retry_for);
    let mut copies = FuturesUnordered::new();
    let mut newest: Option<Sent> = None;
    let mut sent_count = 0;
    let mut alive_since = Now::default();
    loop {
        let now = Now::read();
        if let Some(sent) = &newest
            && now >= sent.overdue_at()
        {
            if now >= sent.connection.doubt_at(sent.at) {
                sent.connection.doubt();
                alive_since = sent.at;
            }
            newest = None;
        }
        let send_at = retries.send_at.max(pool.throttled_until());
        let mut wants_room = false;
        let wake_at = if let Some(sent) = &newest {
            Some(sent.overdue_at())
        } else if send_at.max(now) > retries.give_up_at || copies.len() >= MAX_COPIES {
            if copies.is_empty() {
                return Err(retries.into_error());
            }
            None
        } else if now < send_at {
            Some(send_at)
        } else if let Some(lease) = pool.lease(query.trust, alive_since, now) {
            sent_count += 1;
            let number = sent_count;
            let sent = newest.insert(Sent {
                number,
                at: now,
                connection: lease.connection.clone(),
            });
            copies.push(async move { (number, lease.exchange(query).await) });
            Some(sent.overdue_at())
        } else {
            wants_room = true;
            Some(now + ROOM_CHECK_EVERY)
        };
        tokio::select! {
            biased;
            Some((number, result)) = copies.next() => match result {
                Ok(response) => return Ok(response),
                Err(Trouble::Lasting(error)) if copies.is_empty() => return Err(error),
                Err(trouble) => {
                    newest.take_if(|sent| sent.number == number);
                    retries.failed(trouble, Now::read());
                }
            },
            () = pool.room(), if wants_room => {}
            () = sleep_until(wake_at.unwrap_or(now)), if wake_at.is_some() => {}
        }
    }
}

impl Sent {
    /// When another copy is due, unless the connection is heard from meanwhile.
    fn overdue_at(&self) -> Now {
        self.connection
            .doubt_at(self.at)
            .min(self.at + RESEND_AFTER)
    }
}

/// Decides when a query is sent again after an error.
struct Retries {
    send_at: Now,
    give_up_at: Now,
    lost_connections: u32,
    failed_requests: u32,
    last_trouble: Option<Trouble>,
}

impl Retries {
    fn new(now: Now, retry_for: Duration) -> Self {
        Self {
            send_at: now,
            give_up_at: now + retry_for,
            lost_connections: 0,
            failed_requests: 0,
            last_trouble: None,
        }
    }

    fn failed(&mut self, trouble: Trouble, now: Now) {
        match trouble {
            Trouble::Connection(_) => {
                self.lost_connections += 1;
                if self.lost_connections > PROMPT_RECONNECTS {
                    self.send_at = now + RECONNECT_PAUSE;
                }
            }
            Trouble::Request(_) | Trouble::Lasting(_) => {
                self.send_at = now + doubled(FIRST_REQUEST_PAUSE, self.failed_requests);
                self.failed_requests += 1;
            }
            // The pool knows when there is room, and when the server's pause ends.
            Trouble::Full | Trouble::Throttled { .. } => {}
        }
        self.last_trouble = Some(trouble);
    }

    fn into_error(self) -> io::Error {
        match self.last_trouble {
            Some(trouble) => trouble.into(),
            None => {
                io::Error::other("the server has asked for a pause, or its connections are full")
            }
        }
    }
}
