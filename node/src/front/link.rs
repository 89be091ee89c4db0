//! Accepts links from routers, and moves their bytes. `link_end.rs` decides what each frame means.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use shardns_cluster::{FlushLog, Identity};
use shardns_proto::link::Frame;
use shardns_server::clock::Now;
use shardns_server::limits::Connections;
use shardns_server::stream::{self, Outbox, Party, Step};
use shardns_server::{Front, LinkTerms, Responder, Sharing, Workers, listen};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::link_end::{Introduction, LinkEnd, Protocol, Received, Refusal, Work};
use super::worker::Worker;
use crate::settings::Rules;

/// There is one link for each worker of each router.
const LINKS: usize = 4096;
const LINKS_PER_HOST: usize = 1024;
/// Routers ping every second, so a link that is silent for this long has lost its router.
const SILENCE: Duration = Duration::from_secs(20);

/// What this node shows to a router that connects.
pub(crate) struct Credentials {
    pub(crate) identity: Identity,
    pub(crate) introduction: Introduction,
}

/// Accepts links, and deals them to the workers.
pub(crate) fn serve(
    listeners: Vec<TcpListener>,
    credentials: Credentials,
    workers: &Arc<Workers<Worker>>,
) {
    let connections = Connections::new(LINKS, LINKS_PER_HOST);
    let credentials = Arc::new(credentials);
    for listener in listeners {
        let connections = connections.clone();
        let credentials = credentials.clone();
        let workers = workers.clone();
        tokio::spawn(listen::accept(listener, move |stream, peer| {
            let Some(permit) = connections.admit(peer.ip()) else {
                return;
            };
            let Ok(stream) = stream.into_std() else {
                return;
            };
            let credentials = credentials.clone();
            drop(workers.spawn(move |front| async move {
                log_end(peer, run(stream, peer, &credentials, &front).await);
                drop(permit);
            }));
        }));
    }
}

fn log_end(peer: SocketAddr, result: io::Result<()>) {
    match result {
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::InvalidData | io::ErrorKind::Other
            ) =>
        {
            tracing::warn!(%peer, %error, "refused a link");
        }
        result => tracing::debug!(%peer, ?result, "a link ended"),
    }
}

async fn run(
    stream: std::net::TcpStream,
    peer: SocketAddr,
    credentials: &Credentials,
    front: &Front<Worker>,
) -> io::Result<()> {
    let (stream, _any_role) = credentials
        .identity
        .accept(TcpStream::from_std(stream)?)
        .await?;
    let outbox = Rc::new(Outbox::default());
    let mut applied = front.service.pipeline.store.applied.subscribe();
    let log = applied.borrow_and_update().clone();
    let mut reloads = front.service.pipeline.store.rules.subscribe();
    let rules = reloads.borrow_and_update().clone();
    let end = LinkEnd::new(credentials.introduction.clone(), log, rules);
    let link = Link {
        front,
        outbox: &outbox,
        end: Rc::new(RefCell::new(end)),
    };
    let read = |bytes: &[u8], now| {
        link.read(bytes, now).unwrap_or_else(|why| {
            tracing::warn!(%peer, %why, "refused a link");
            Step::Finish
        })
    };
    // In a task of its own, the wait for flushes costs the stream's turns nothing.
    let flushes = tokio::task::spawn_local(tell_flushes(link.end.clone(), outbox.clone(), applied));
    let reloads = tokio::task::spawn_local(tell_rules(link.end.clone(), outbox.clone(), reloads));
    let result = stream::drive(stream, &outbox, Party::Router { silence: SILENCE }, read).await;
    flushes.abort();
    reloads.abort();
    result
}

/// Tells the router of each flush as soon as the cache has applied it.
async fn tell_flushes(
    end: Rc<RefCell<LinkEnd>>,
    outbox: Rc<Outbox>,
    mut applied: watch::Receiver<Arc<FlushLog>>,
) {
    while applied.changed().await.is_ok() {
        let log = applied.borrow_and_update().clone();
        outbox.push(|out| end.borrow_mut().flushed(log, out));
    }
}

/// Tells the router of new rules as soon as a reload has been applied.
async fn tell_rules(
    end: Rc<RefCell<LinkEnd>>,
    outbox: Rc<Outbox>,
    mut reloads: watch::Receiver<Arc<Rules>>,
) {
    while reloads.changed().await.is_ok() {
        let rules = reloads.borrow_and_update().clone();
        outbox.push(|out| end.borrow_mut().reloaded(rules, out));
    }
}

struct Link<'a> {
    front: &'a Front<Worker>,
    outbox: &'a Rc<Outbox>,
    end: Rc<RefCell<LinkEnd>>,
}

impl Link<'_> {
    /// Handles the frame at the start of `bytes`. An error says why the link must end.
    #[inline]
    fn read(&self, bytes: &[u8], now: Now) -> Result<Step, Refusal> {
        let Some((frame, length)) = Frame::parse(bytes)? else {
            return Ok(Step::Incomplete);
        };
        let send = |bytes: &[u8]| self.outbox.push(|out| out.extend_from_slice(bytes));
        let received = self.end.borrow_mut().receive(frame, send)?;
        match received {
            Some(Received::Work(work)) => self.answer(&work, now),
            Some(Received::Uses(uses)) => self.front.service.count_uses(uses, now)?,
            _ => {}
        }
        Ok(Step::Consumed(length))
    }

    #[inline]
    fn answer(&self, work: &Work<'_>, now: Now) {
        let client = work.client;
        let sharing = match work.terms {
            _ if !work.wants_scope => Sharing::Off,
            LinkTerms::RepliesOnly => Sharing::Replies {
                scope: self.front.service.settings().scope(client.address),
            },
            _ => Sharing::Entries,
        };
        let responder = Responder::link(self.outbox, work.tag, sharing, work.terms);
        match work.protocol {
            Protocol::Dns => self.front.dns(work.message, client, now, &responder),
            Protocol::Batch => {
                // A malformed request has had its error reply, and the link's own framing is unharmed.
                let _ = self.front.batch(work.message, client, now, &responder);
            }
        }
    }
}
