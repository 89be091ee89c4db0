//! The router's end of the link: connecting, noticing silence, and handing back what was open when it fails.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::{Rc, Weak};
use std::time::Duration;

use shardns_cluster::Member;
use shardns_proto::link::{self, Frame};
use shardns_server::clock::Now;
use shardns_server::observe::Counter;
use shardns_server::stream::{self, Outbox, Party, Step};
use slab::Slab;
use tokio::sync::Notify;

use crate::worker::{Open, Worker};

pub(crate) const TICK: Duration = Duration::from_millis(50);
/// A link that has been quiet for so many ticks is pinged: soon if anything is open on it, and else once a second. A
/// node answers a ping at once however slow its upstream is.
const PING_BUSY: u32 = 2;
const PING_IDLE: u32 = 20;
/// The ticks that a ping or a connection may take. They allow for one retransmission, and fail over in about 0.55 s.
const PATIENCE: u32 = 8;
/// The same when there is no other node to turn to, or when no query waits for the link.
const LONG_PATIENCE: u32 = 60;
/// A node cannot answer a ping while it is receiving or looking up a share, so it gets a tick more for so many names.
const NAMES_PER_TICK: usize = 2000;
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(1);

/// One process of one node. It is connected to for as long as the table holds it as live.
pub(crate) struct Peer {
    node: Member,
    is_live: Cell<bool>,
    link: RefCell<Option<Rc<Link>>>,
}

impl Peer {
    pub(crate) fn start(worker: &Rc<Worker>, node: &Member) -> Rc<Self> {
        let peer = Rc::new(Self {
            node: node.clone(),
            is_live: node.is_live().into(),
            link: RefCell::default(),
        });
        if node.is_live() {
            // A new node is trusted to be there: its queries queue on the link while that connects.
            let link = Link::new(worker, &peer);
            peer.link.replace(Some(link.clone()));
            tokio::task::spawn_local(keep_connected(worker.clone(), node.clone(), link));
        }
        peer
    }

    /// Whether this peer also serves for `node`, a row of a new table.
    pub(crate) fn carries_on_as(&self, node: &Member) -> bool {
        let is_same = (node.instance, node.link) == (self.node.instance, self.node.link);
        let carries_on = is_same && (self.has_link() || self.is_live.get());
        self.is_live.set(carries_on && node.is_live());
        carries_on
    }

    #[inline]
    pub(crate) fn has_link(&self) -> bool {
        self.link.borrow().is_some()
    }

    #[inline]
    pub(crate) fn link(&self) -> Option<Rc<Link>> {
        self.link.borrow().clone()
    }
}

async fn keep_connected(worker: Rc<Worker>, node: Member, mut link: Rc<Link>) {
    let (mut retry, mut is_reported) = (FIRST_RETRY, false);
    loop {
        let error = tokio::select! {
            result = link.run(&worker, &node) => result.err().unwrap_or_else(|| io::Error::other("the node closed it")),
            () = link.abandoned.notified() => io::Error::other("the node is silent"),
        };
        link.outbox.close();
        let peer = link.peer.clone();
        peer.upgrade().inspect(|peer| drop(peer.link.take()));
        worker.count_links();
        let is_wanted = || peer.upgrade().filter(|peer| peer.is_live.get());
        if link.is_up() {
            (retry, is_reported) = (FIRST_RETRY, false);
        }
        if is_wanted().is_some() && !std::mem::replace(&mut is_reported, true) {
            Counter::Failovers.add();
            tracing::warn!(node = %node.name, address = %node.link, %error, open = link.open(), "no link; failing over");
        }
        link.open
            .take()
            .drain()
            .for_each(|open| worker.resend(open));
        tokio::time::sleep(retry).await;
        retry = LAST_RETRY.min(retry * 2);
        let Some(peer) = is_wanted() else { return };
        link = Link::new(&worker, &peer);
    }
}

/// One connection.
pub(crate) struct Link {
    peer: Weak<Peer>,
    outbox: Rc<Outbox>,
    /// By tag.
    open: RefCell<Slab<Open>>,
    /// The ticks that connecting took, once the node has said hello. A distant node gets that many more for a ping.
    greeted_after: Cell<Option<u32>>,
    quiet_ticks: Cell<u32>,
    /// The number of quiet ticks at which the node was last asked to speak.
    pinged_at: Cell<Option<u32>>,
    abandoned: Notify,
}

impl Link {
    fn new(worker: &Worker, peer: &Rc<Peer>) -> Rc<Self> {
        let (outbox, open, greeted_after, quiet_ticks, abandoned) = Default::default();
        let link = Rc::new(Self {
            peer: Rc::downgrade(peer),
            outbox,
            open,
            greeted_after,
            quiet_ticks,
            pinged_at: Some(0).into(),
            abandoned,
        });
        let cluster = worker.router.config.cluster.name.as_bytes();
        link.outbox.push(|out| {
            Frame::Hello {
                version: link::VERSION,
                cluster,
            }
            .write(out)
        });
        worker.links.borrow_mut().push(link.clone());
        link
    }

    pub(crate) fn is_up(&self) -> bool {
        self.greeted_after.get().is_some()
    }

    #[inline]
    pub(crate) fn open(&self) -> usize {
        self.open.borrow().len()
    }

    /// Queues the frame that `write` appends, given its tag.
    #[inline]
    pub(crate) fn send(&self, open: Open, write: impl FnOnce(u32, &mut Vec<u8>)) {
        let tag = self.open.borrow_mut().insert(open) as u32;
        self.outbox.push(|out| write(tag, out));
    }

    /// Pings a quiet node, and gives up on a silent one. False means that the link is over.
    pub(crate) fn tick(&self, has_alternative: bool) -> bool {
        let (quiet, mut open) = (self.quiet_ticks.get() + 1, self.open.borrow_mut());
        self.quiet_ticks.set(quiet);
        let is_over = match self.pinged_at.get() {
            _ if self.outbox.is_closed() || open.is_empty() && self.peer.strong_count() == 0 => {
                true
            }
            Some(pinged_at) => {
                let patience = if has_alternative && !open.is_empty() {
                    PATIENCE
                } else {
                    LONG_PATIENCE
                };
                let names = || {
                    open.iter()
                        .map(|(_, open)| {
                            if let Open::Share(share) = open {
                                share.unanswered()
                            } else {
                                0
                            }
                        })
                        .sum::<usize>()
                };
                let late = (quiet - pinged_at)
                    .checked_sub(patience + self.greeted_after.get().unwrap_or(0).min(PATIENCE));
                late.is_some_and(|late| late as usize > names() / NAMES_PER_TICK)
            }
            None if quiet
                >= if open.is_empty() {
                    PING_IDLE
                } else {
                    PING_BUSY
                } =>
            {
                self.pinged_at.set(Some(quiet));
                self.outbox.push(|out| Frame::Ping.write(out));
                open.shrink_to_fit();
                false
            }
            None => false,
        };
        if is_over {
            self.abandoned.notify_one();
        }
        !is_over
    }

    async fn run(self: &Rc<Self>, worker: &Worker, node: &Member) -> io::Result<()> {
        let stream = worker.router.identity.connect(node.link).await?;
        let (mut fault, mut partial) = (None, 0);
        let read = |bytes: &[u8], now| {
            let step = match Frame::parse(bytes) {
                Ok(Some((frame, length))) => self
                    .receive(worker, frame, now)
                    .map(|()| Step::Consumed(length))
                    .map_err(io::Error::other),
                Ok(None) => Ok(Step::Incomplete),
                Err(error) => Err(io::Error::other(error)),
            };
            // The start of a frame is shown again on every turn, and is news only when it has grown.
            let is_partial = matches!(step, Ok(Step::Incomplete));
            if std::mem::replace(&mut partial, if is_partial { bytes.len() } else { 0 })
                != bytes.len()
            {
                self.quiet_ticks.set(0);
                self.pinged_at.set(Some(0).filter(|_| !self.is_up()));
            }
            step.unwrap_or_else(|error| {
                fault = Some(error);
                Step::Finish
            })
        };
        stream::drive(stream, &self.outbox, Party::Server, read).await?;
        fault.map_or(Ok(()), Err)
    }

    #[inline]
    fn receive(
        self: &Rc<Self>,
        worker: &Worker,
        frame: Frame<'_>,
        now: Now,
    ) -> Result<(), &'static str> {
        match frame {
            Frame::Reply {
                tag,
                scope,
                message,
            } if self.is_up() => {
                let (tag, mut all) = (tag as usize, self.open.borrow_mut());
                if let Open::Share(share) = all.get_mut(tag).ok_or("a reply to nothing")?
                    && !share
                        .receive(message, now)
                        .ok_or("a malformed batch reply")?
                {
                    return Ok(());
                }
                if let Open::Query(query) = all.remove(tag) {
                    worker.deliver(query, message, scope, now);
                }
            }
            Frame::Pong => {}
            Frame::Hello {
                version: link::VERSION,
                cluster,
            } if cluster == worker.router.config.cluster.name.as_bytes() => {
                self.greeted_after.set(Some(self.quiet_ticks.get() / 2));
                self.peer
                    .upgrade()
                    .inspect(|peer| drop(peer.link.replace(Some(self.clone()))));
                worker.count_links();
            }
            Frame::Hello { .. } => {
                return Err("the node is of another cluster, or speaks another version");
            }
            _ => return Err("a frame out of turn"),
        }
        Ok(())
    }
}
