//! One connection to a node: the frames that go out on it, and what waits for their replies.

use shardns_cluster::{Member, Scope as FlushScope};
use shardns_proto::dns::Name;
use shardns_proto::link::{self, Client, Frame, OnMiss};
use shardns_server::clock::Now;
use shardns_server::pool::Buffer;
use slab::Slab;

use super::attempt::Attempt;
use super::batch::{Batch, Share};
use super::health::{Demand, Health, TRIAL_PINGS};
use super::interface::{LinkError, LinkId, Sink};

/// A link gives back the memory of a burst once it uses less than 1 in so many of its places.
const SPARSE: usize = 64;

/// What waits for a node's reply.
pub(super) enum Open<R> {
    Query(OpenQuery<R>),
    Share(Share),
    /// No client waits for this query, but its tag is taken until the node replies.
    UnwantedQuery,
    /// The same for a share.
    UnwantedShare(OnMiss),
}

/// A DNS query that is with a node.
pub(super) struct OpenQuery<R> {
    pub(super) message: Buffer,
    pub(super) client: Client,
    pub(super) reply_to: R,
    /// When the client asked.
    pub(super) since: Now,
    pub(super) attempt: Attempt,
    pub(super) on_miss: OnMiss,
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
    /// The process that the table has at the link's address.
    pub(super) instance: u64,
    pub(super) name: String,
    /// Whether the node has named itself, which one of version 1 does not.
    is_identified: bool,
    /// What other nodes have flushed and this one has not.
    pub(super) unflushed: Vec<FlushScope>,
    outbox: O,
    /// The key of each is the tag of its frames.
    open: Slab<Open<R>>,
}

impl<R: Sink, O: Sink> Link<R, O> {
    /// Makes a link, and writes its hello.
    pub(super) fn new(
        id: LinkId,
        node: usize,
        member: &Member,
        cluster: &str,
        outbox: O,
        tick: u64,
    ) -> Self {
        let hello = Frame::Hello {
            version: link::VERSION,
            cluster: cluster.as_bytes(),
        };
        outbox.send(|out| hello.write(out));
        Self {
            id,
            node: Some(node),
            health: Health::new(tick),
            instance: member.instance,
            name: member.name.clone(),
            is_identified: false,
            unflushed: Vec::new(),
            outbox,
            open: Slab::new(),
        }
    }

    /// Checks that the process which has named itself is the one that the link was made for.
    pub(super) fn identify(&mut self, name: &[u8], instance: u64) -> Result<(), LinkError> {
        if name != self.name.as_bytes() || instance != self.instance {
            return Err(LinkError::WrongProcess);
        }
        self.is_identified = true;
        Ok(())
    }

    #[inline]
    pub(super) fn is_identified(&self) -> bool {
        self.is_identified
    }

    /// Whether the node may hold an answer for `name` that has been flushed.
    #[inline]
    pub(super) fn is_outdated_for(&self, name: &Name) -> bool {
        self.unflushed.iter().any(|scope| scope.covers(name))
    }

    #[inline]
    pub(super) fn send_query(&mut self, query: OpenQuery<R>, scope: Scope) {
        let frame = Frame::Query {
            tag: self.open.vacant_key() as u32,
            client: query.client,
            wants_scope: scope == Scope::Wanted,
            on_miss: query.on_miss,
            message: &query.message,
        };
        self.outbox.send(|out| frame.write(out));
        self.open.insert(Open::Query(query));
    }

    pub(super) fn send_share(&mut self, share: Share, batch: &Batch<R>) {
        let frame = Frame::Batch {
            tag: self.open.vacant_key() as u32,
            client: batch.client(),
            wants_scope: false,
            on_miss: share.on_miss,
            message: &[],
        };
        let write_request = |out: &mut Vec<u8>| batch.write_request(out, &share);
        self.outbox.send(|out| frame.write_with(out, write_request));
        self.open.insert(Open::Share(share));
    }

    /// Sends a query for which no client waits, to learn how the node's upstreams deal with it.
    pub(super) fn send_probe(&mut self, message: &[u8], client: Client) {
        let frame = Frame::Query {
            tag: self.open.insert(Open::UnwantedQuery) as u32,
            client,
            wants_scope: false,
            on_miss: OnMiss::Fetch,
            message,
        };
        self.outbox.send(|out| frame.write(out));
    }

    /// What is open under `tag`.
    #[inline]
    pub(super) fn get(&mut self, tag: u32) -> Option<&mut Open<R>> {
        self.open.get_mut(tag as usize)
    }

    /// Frees `tag` for another frame.
    #[inline]
    pub(super) fn remove(&mut self, tag: u32) -> Option<Open<R>> {
        self.open.try_remove(tag as usize)
    }

    /// Takes out all that `is_chosen`, and leaves their tags to wait for replies that nobody wants.
    pub(super) fn withdraw(&mut self, is_chosen: impl Fn(&Open<R>) -> bool) -> Vec<Open<R>> {
        let mut withdrawn = Vec::new();
        for (_, open) in &mut self.open {
            let unwanted = match open {
                Open::Query(_) => Open::UnwantedQuery,
                Open::Share(share) => Open::UnwantedShare(share.on_miss),
                Open::UnwantedQuery | Open::UnwantedShare(_) => continue,
            };
            if is_chosen(open) {
                withdrawn.push(std::mem::replace(open, unwanted));
            }
        }
        withdrawn
    }

    /// The number of queries and shares that a client waits for.
    pub(super) fn awaited(&self) -> usize {
        let is_awaited = |open: &Open<R>| matches!(open, Open::Query(_) | Open::Share(_));
        self.open
            .iter()
            .filter(|(_, open)| is_awaited(open))
            .count()
    }

    /// The number of tags that are taken.
    #[inline]
    pub(super) fn open(&self) -> usize {
        self.open.len()
    }

    pub(super) fn into_open(self) -> impl Iterator<Item = Open<R>> {
        self.open.into_iter().map(|(_, open)| open)
    }

    pub(super) fn demand(&self) -> Demand {
        if self.open.is_empty() {
            Demand::Idle
        } else {
            Demand::Busy
        }
    }

    pub(super) fn ping_if_due(&mut self, demand: Demand) {
        if !self.health.is_ping_due(demand) {
            return;
        }
        self.outbox.send(|out| Frame::Ping.write(out));
        self.health.pinged(unanswered_names(&self.open));
        if self.open.len() < self.open.capacity() / SPARSE {
            self.open.shrink_to_fit();
        }
    }

    pub(super) fn start_trial(&mut self) {
        for _ in 0..TRIAL_PINGS {
            self.outbox.send(|out| Frame::Ping.write(out));
        }
        self.health.start_trial();
    }
}

/// The number of batch names that the node has yet to look up.
fn unanswered_names<R>(open: &Slab<Open<R>>) -> usize {
    let names = open.iter().map(|(_, open)| match open {
        Open::Share(share) => share.unanswered(),
        _ => 0,
    });
    names.sum()
}
