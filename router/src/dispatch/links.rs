//! A worker's table and its links: which are opened, kept and closed as nodes come and go.

use std::collections::VecDeque;
use std::sync::Arc;

use shardns_cluster::Table;
use shardns_server::clock::Now;
use shardns_server::observe::Counter;
use slab::Slab;

use super::choice;
use super::health::Verdict;
use super::interface::{Action, LinkCounts, LinkError, LinkId, Sink};
use super::link::Link;
use super::peer::{Outage, Peer};

pub(super) struct Links<R, O> {
    cluster: String,
    link_queue: usize,
    table: Arc<Table>,
    /// One for each node of the table, in its order.
    peers: Vec<Peer>,
    /// At most one for each peer, and those of former peers until nothing is open on them.
    links: Slab<Link<R, O>>,
    next_serial: u64,
    /// The driver empties this after each event, which adds at most 2 actions for each link.
    actions: VecDeque<Action<O>>,
}

impl<R: Sink, O: Sink + Default> Links<R, O> {
    pub(super) fn new(cluster: String, link_queue: usize) -> Self {
        Self {
            cluster,
            link_queue,
            table: Arc::default(),
            peers: Vec::new(),
            links: Slab::new(),
            next_serial: 0,
            actions: VecDeque::new(),
        }
    }

    /// The index of the node to ask for the name with this hash.
    #[inline]
    pub(super) fn choose(&self, hash: u64) -> Option<usize> {
        choice::choose_node(&self.table, hash, |node| self.peers[node].route().is_some())
    }

    /// The link to a chosen node, unless it has reached `limits.link_queue`.
    #[inline]
    pub(super) fn with_room(&mut self, node: usize) -> Option<&mut Link<R, O>> {
        let link = &mut self.links[self.peers[node].route()?.slot];
        if link.open() >= self.link_queue {
            Counter::LimitLinkQueue.add();
            return None;
        }
        Some(link)
    }

    /// The link with this ID, unless it has ended.
    #[inline]
    pub(super) fn get(&mut self, id: LinkId) -> Result<&mut Link<R, O>, LinkError> {
        let link = self.links.get_mut(id.slot);
        link.filter(|link| link.id == id).ok_or(LinkError::Closed)
    }

    /// Keeps the links to the processes that are still in the table, and connects to the new ones.
    pub(super) fn set_table(&mut self, table: Arc<Table>) {
        let old_table = std::mem::replace(&mut self.table, table.clone());
        let old_peers = std::mem::take(&mut self.peers);
        for (_, link) in &mut self.links {
            link.node = None;
        }
        for (node, member) in table.nodes().iter().enumerate() {
            let known = old_table.index_of(&member.name);
            let peer = match known.and_then(|old| old_peers[old].carried_on_as(member)) {
                Some(peer) => peer,
                None if member.is_live() => Peer::live(member, self.connect(node)),
                None => Peer::dead(member),
            };
            if let Some(id) = peer.link() {
                self.links[id.slot].node = Some(node);
            }
            self.peers.push(peer);
        }
        self.report();
    }

    /// Takes a node's hello. From then on its link takes queries.
    pub(super) fn receive_hello(&mut self, id: LinkId, cluster: &[u8]) -> Result<(), LinkError> {
        if cluster != self.cluster.as_bytes() {
            return Err(LinkError::Foreign);
        }
        let link = self.get(id)?;
        link.health.heard_hello();
        if let Some(node) = link.node {
            self.peers[node].link_greeted(id);
        }
        self.report();
        Ok(())
    }

    /// Ends a link and returns it, so that what is open on it can be sent elsewhere.
    pub(super) fn close(&mut self, id: LinkId, error: &LinkError, now: Now) -> Option<Link<R, O>> {
        self.get(id).ok()?;
        let link = self.links.remove(id.slot);
        if let Some(node) = link.node
            && self.peers[node].link_failed(now) == Outage::New
        {
            let member = &self.table.nodes()[node];
            Counter::Failovers.add();
            tracing::warn!(
                node = %member.name,
                address = %member.link,
                %error,
                open = link.open(),
                "no link; failing over"
            );
        }
        self.actions.push_back(Action::Close(id));
        self.report();
        Some(link)
    }

    /// Counts a tick on every link, and returns the links that are to be closed.
    pub(super) fn check_health(&mut self) -> Vec<(LinkId, LinkError)> {
        let links = self.links.iter();
        let links_up = links.filter(|(_, link)| link.health.is_up()).count();
        let mut over = Vec::new();
        for (_, link) in &mut self.links {
            if link.node.is_none() && link.open() == 0 {
                over.push((link.id, LinkError::Unused));
            } else if link.tick(links_up) == Verdict::GiveUp {
                over.push((link.id, LinkError::Silent));
            }
        }
        over
    }

    /// Connects again to each live node whose back-off is over.
    pub(super) fn reconnect(&mut self, now: Now) {
        for node in 0..self.peers.len() {
            if self.peers[node].reconnect_at().is_some_and(|at| at <= now) {
                let id = self.connect(node);
                self.peers[node].reconnecting(id);
            }
        }
    }

    /// When the first back-off is over.
    pub(super) fn next_reconnect(&self) -> Option<Now> {
        self.peers.iter().filter_map(Peer::reconnect_at).min()
    }

    #[inline]
    pub(super) fn poll_action(&mut self) -> Option<Action<O>> {
        self.actions.pop_front()
    }

    /// The number of nodes in the table, live or dead.
    pub(super) fn node_count(&self) -> usize {
        self.peers.len()
    }

    /// The number of queries and shares that are open on all links.
    pub(super) fn open(&self) -> usize {
        self.links.iter().map(|(_, link)| link.open()).sum()
    }

    fn connect(&mut self, node: usize) -> LinkId {
        let id = LinkId {
            serial: self.next_serial,
            slot: self.links.vacant_key(),
        };
        self.next_serial += 1;
        let outbox = O::default();
        let link = Link::new(id, node, &self.cluster, outbox.clone());
        self.links.insert(link);
        self.actions.push_back(Action::Connect {
            link: id,
            address: self.table.nodes()[node].link,
            outbox,
        });
        id
    }

    fn report(&mut self) {
        let mut counts = LinkCounts::default();
        for (_, link) in &self.links {
            if let Some(node) = link.node
                && link.health.is_up()
            {
                counts.usable += 1;
                counts.live += usize::from(self.table.nodes()[node].is_live());
            }
        }
        self.actions.push_back(Action::Report(counts));
    }
}
