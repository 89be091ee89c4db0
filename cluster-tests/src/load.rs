//! A steady load from a client that never retries.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fmt, panic};

use crate::dns::{self, ResponseCode};
use crate::{Client, Process, Query, Reply, address_of, wait_for};

/// A stub resolver's usual timeout.
const GIVE_UP: Duration = Duration::from_secs(5);
const SHORTEST_WAIT: Duration = Duration::from_millis(1);

/// Asks for names in turn over UDP, at a fixed rate whatever comes back. A reply must be SERVFAIL or hold [`address_of`]
/// its name: anything else fails the test.
#[derive(Debug)]
pub struct Load {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<Outcome>>,
}

#[derive(Debug, Default)]
struct Shared {
    sent: AtomicUsize,
    stopped: AtomicBool,
}

/// What became of the queries of a [`Load`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    pub sent: usize,
    /// Those answered with SERVFAIL.
    pub failed: usize,
    pub unanswered: usize,
    /// The longest wait for a reply.
    pub worst: Duration,
}

impl Load {
    pub fn start(server: &Process, names: &[String], per_second: u32) -> Self {
        let (client, names, shared) = (server.udp(), names.to_vec(), Arc::<Shared>::default());
        let seen = shared.clone();
        let thread = thread::spawn(move || {
            drive(&client, &names, Duration::from_secs(1) / per_second, &seen)
        });
        Self {
            shared,
            thread: Some(thread),
        }
    }

    /// Waits until `queries` more have been sent.
    #[track_caller]
    pub fn run_for(&self, queries: usize) {
        let goal = self.shared.sent.load(SeqCst) + queries;
        let has_failed = || self.thread.as_ref().is_some_and(JoinHandle::is_finished);
        wait_for("the load to be sent", || {
            self.shared.sent.load(SeqCst) >= goal || has_failed()
        });
    }

    /// Stops sending, and waits for the replies that are still due.
    pub fn finish(mut self) -> Outcome {
        self.shared.stopped.store(true, SeqCst);
        self.thread
            .take()
            .expect("a running load")
            .join()
            .unwrap_or_else(|cause| panic::resume_unwind(cause))
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stopped.store(true, SeqCst);
    }
}

impl Outcome {
    /// The queries that did not get their address.
    pub fn lost(&self) -> usize {
        self.failed + self.unanswered
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            sent,
            failed,
            worst,
            ..
        } = self;
        write!(
            formatter,
            "{} of {sent} queries lost ({failed} to SERVFAIL), worst latency {worst:.0?}",
            self.lost()
        )
    }
}

fn drive(client: &Client, names: &[String], gap: Duration, shared: &Shared) -> Outcome {
    let (mut outcome, mut open, mut due) = (Outcome::default(), HashMap::new(), Instant::now());
    let mut stopped = None;
    loop {
        if shared.stopped.load(SeqCst) {
            if open.is_empty() || stopped.get_or_insert_with(Instant::now).elapsed() > GIVE_UP {
                return Outcome {
                    unanswered: outcome.unanswered + open.len(),
                    ..outcome
                };
            }
        } else if due <= Instant::now() {
            let (id, name) = (outcome.sent as u16, &names[outcome.sent % names.len()]);
            outcome.unanswered += usize::from(open.insert(id, (name, Instant::now())).is_some());
            client.send(&Query::a(name).id(id).bytes());
            outcome.sent = shared.sent.fetch_add(1, SeqCst) + 1;
            due += gap;
        }
        // Replies are read before more is sent, so that a client that has fallen behind does not add to their wait.
        let wait = || {
            due.saturating_duration_since(Instant::now())
                .max(SHORTEST_WAIT)
        };
        while let Some(reply) = client.receive_within(wait()).map(Reply::parse) {
            let (name, sent) = open
                .remove(&reply.id)
                .unwrap_or_else(|| panic!("a reply to no open query: {reply:?}"));
            outcome.worst = outcome.worst.max(sent.elapsed());
            assert_eq!(reply.queries[0].name, dns::name(name));
            match reply.code() {
                ResponseCode::ServFail => outcome.failed += 1,
                _ => assert_eq!(reply.address(), address_of(name), "{name}"),
            }
        }
    }
}
