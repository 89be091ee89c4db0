//! One connection to a node: the frames that go out on it, and what waits for their replies.

use shardns_proto::link::{self, Client, Frame};
use shardns_server::clock::Now;
use shardns_server::pool::Buffer;
use slab::Slab;

use super::batch::{Batch, Share};
use super::health::{Demand, Health, Verdict};
use super::interface::{LinkId, Sink};

/// What waits for a node's reply.
pub(super) enum Open<R> {
    Query(OpenQuery<R>),
    Share(Share),
}

/// A DNS query that is with a node.
pub(super) struct OpenQuery<R> {
    pub(super) message: Buffer,
    pub(super) client: Client,
    pub(super) reply_to: R,
    /// When the client asked.
    pub(super) since: Now,
    /// The number of links that have failed under it.
    pub(super) tries: u8,
}

/// Whether the node is asked to say which other clients its reply holds for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    Wanted,
    NotWanted,
}

pub(super) struct Link<R, O> {
    pub(super) id: LinkId,
    /// The node's index in the table, or `None` once this process of the node has left the table.
    pub(super) node: Option<usize>,
    pub(super) health: Health,
    outbox: O,
    /// The key of each is the tag of its frames.
    open: Slab<Open<R>>,
}

impl<R: Sink, O: Sink> Link<R, O> {
    /// Makes a link, and writes its hello.
    pub(super) fn new(id: LinkId, node: usize, cluster: &str, outbox: O) -> Self {
        let hello = Frame::Hello {
            version: link::VERSION,
            cluster: cluster.as_bytes(),
        };
        outbox.send(|out| hello.write(out));
        Self {
            id,
            node: Some(node),
            health: Health::new(),
            outbox,
            open: Slab::new(),
        }
    }

    #[inline]
    pub(super) fn send_query(&mut self, query: OpenQuery<R>, scope: Scope) {
        let frame = Frame::Query {
            tag: self.open.vacant_key() as u32,
            client: query.client,
            wants_scope: scope == Scope::Wanted,
            message: &query.message,
        };
        self.outbox.send(|out| frame.write(out));
        self.open.insert(Open::Query(query));
    }

    pub(super) fn send_share(&mut self, share: Share, batch: &Batch<R>) {
        let frame = Frame::Batch {
            tag: self.open.vacant_key() as u32,
            client: batch.client(),
            message: &[],
        };
        let write_request = |out: &mut Vec<u8>| batch.write_request(out, &share);
        self.outbox.send(|out| frame.write_with(out, write_request));
        self.open.insert(Open::Share(share));
    }

    /// What is open under `tag`.
    #[inline]
    pub(super) fn get(&mut self, tag: u32) -> Option<&mut Open<R>> {
        self.open.get_mut(tag as usize)
    }

    /// Frees `tag` for another frame.
    #[inline]
    pub(super) fn remove(&mut self, tag: u32) {
        self.open.try_remove(tag as usize);
    }

    /// The number of queries and shares that are open.
    #[inline]
    pub(super) fn open(&self) -> usize {
        self.open.len()
    }

    pub(super) fn into_open(self) -> impl Iterator<Item = Open<R>> {
        self.open.into_iter().map(|(_, open)| open)
    }

    /// Counts a tick, and sends a ping if one is due. `links_up` counts all links, this one too.
    pub(super) fn tick(&mut self, links_up: usize) -> Verdict {
        let others_up = links_up - usize::from(self.health.is_up());
        let demand = if self.open.is_empty() {
            Demand::Idle
        } else if others_up == 0 {
            Demand::BusyAlone
        } else {
            Demand::Busy
        };
        let verdict = self.health.tick(demand, || unanswered_names(&self.open));
        if verdict == Verdict::Ping {
            self.outbox.send(|out| Frame::Ping.write(out));
            // A quiet moment is the time to give back the memory of a burst.
            self.open.shrink_to_fit();
        }
        verdict
    }
}

/// The number of batch names that the node has yet to look up.
fn unanswered_names<R>(open: &Slab<Open<R>>) -> usize {
    let names = open.iter().map(|(_, open)| match open {
        Open::Query(_) => 0,
        Open::Share(share) => share.unanswered(),
    });
    names.sum()
}
