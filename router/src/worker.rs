//! A router's worker: it picks a link for each query, and picks again when that link fails.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use shardns_cluster::Table;
use shardns_proto::batch::Request;
use shardns_proto::dns::{self, Extended, Query, rcode};
use shardns_proto::link::{Client, Frame};
use shardns_server::clock::Now;
use shardns_server::limits::Grant;
use shardns_server::observe::{Counter, record_wait};
use shardns_server::pool::Buffer;
use shardns_server::{Responder, Service};
use tokio::time::{MissedTickBehavior, interval};

use crate::batch::{self, Share};
use crate::hot::HotAnswers;
use crate::link::{Link, Peer, TICK};
use crate::{Gauges, Router};

/// A query that has seen so many links fail is not sent again.
pub(crate) const MAX_TRIES: u8 = 4;

/// What waits for a node's reply.
pub(crate) enum Open {
    Query(OpenQuery),
    Share(Share),
}

pub(crate) struct OpenQuery {
    message: Buffer,
    client: Client,
    responder: Responder,
    since: Now,
    tries: u8,
}

/// The table, and a peer for each of its nodes.
#[derive(Default)]
pub(crate) struct Routes {
    table: Arc<Table>,
    peers: Vec<Rc<Peer>>,
}

impl Routes {
    pub(crate) fn len(&self) -> usize {
        self.peers.len()
    }

    /// The node for the name with this hash. A node without a link counts as dead, whatever gossip says; and any node
    /// with a link is better than none.
    #[inline]
    pub(crate) fn pick(&self, hash: u64) -> Option<usize> {
        let is_linked = |node: usize| self.peers[node].has_link();
        let live = || {
            self.table.owner_among(hash, |node| {
                self.table.nodes()[node].is_live() && is_linked(node)
            })
        };
        self.table
            .owner(hash)
            .filter(|&owner| is_linked(owner))
            .or_else(live)
            .or_else(|| self.table.owner_among(hash, is_linked))
    }

    pub(crate) fn link(&self, node: usize) -> Option<Rc<Link>> {
        self.peers[node].link()
    }
}

pub(crate) struct Worker {
    pub(crate) router: Arc<Router>,
    pub(crate) routes: RefCell<Routes>,
    /// Every connection, those to nodes that have left the table too.
    pub(crate) links: RefCell<Vec<Rc<Link>>>,
    hot: Option<RefCell<HotAnswers>>,
    gauges: Arc<Gauges>,
}

impl Worker {
    pub(crate) fn start(router: Arc<Router>) -> Rc<Self> {
        let (hot, gauges) = (&router.config.hot_answers, Arc::<Gauges>::default());
        let hot = hot
            .enabled
            .then(|| RefCell::new(HotAnswers::new(hot.entries)));
        router.workers.lock().push(gauges.clone());
        let worker = Rc::new(Self {
            router,
            routes: RefCell::default(),
            links: RefCell::default(),
            hot,
            gauges,
        });
        tokio::task::spawn_local(worker.clone().keep_links());
        worker
    }

    async fn keep_links(self: Rc<Self>) {
        // Silence is counted in ticks, so a pause of this process is not held against the nodes.
        let (mut changes, mut ticks) = (self.router.changes.subscribe(), interval(TICK));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        changes.mark_changed();
        loop {
            tokio::select! {
                _ = changes.changed() => self.adopt_table(),
                _ = ticks.tick() => {
                    let mut links = self.links.borrow_mut();
                    let up = links.iter().filter(|link| link.is_up()).count();
                    links.retain(|link| link.tick(up > usize::from(link.is_up())));
                    self.gauges.open.store(links.iter().map(|link| link.open()).sum(), Relaxed);
                }
            }
        }
    }

    fn adopt_table(self: &Rc<Self>) {
        let (table, old) = (self.router.watch.table.load_full(), self.routes.take());
        let peer = |node: &shardns_cluster::Member| {
            let known = old
                .table
                .index_of(&node.name)
                .map(|index| &old.peers[index]);
            known
                .filter(|peer| peer.carries_on_as(node))
                .cloned()
                .unwrap_or_else(|| Peer::start(self, node))
        };
        let peers = table.nodes().iter().map(peer).collect();
        self.routes.replace(Routes { table, peers });
        self.count_links();
    }

    pub(crate) fn count_links(&self) {
        let Routes { table, peers } = &*self.routes.borrow();
        let up = peers
            .iter()
            .zip(table.nodes())
            .filter(|(peer, _)| peer.link().is_some_and(|link| link.is_up()));
        self.gauges.usable_links.store(up.clone().count(), Relaxed);
        self.gauges
            .links_up
            .store(up.filter(|(_, node)| node.is_live()).count(), Relaxed);
    }

    /// Whether `link` may take more, by `limits.link_queue`.
    pub(crate) fn has_room(&self, link: &Link) -> bool {
        let has_room = link.open() < self.router.config.limits.link_queue;
        if !has_room {
            Counter::LimitLinkQueue.add();
        }
        has_room
    }

    #[inline]
    fn forward(&self, query: &Query<'_>, hash: u64, wants_scope: bool, open: OpenQuery) {
        let routes = self.routes.borrow();
        let why = match routes
            .pick(hash)
            .and_then(|node| routes.link(node))
            .filter(|_| open.tries < MAX_TRIES)
        {
            Some(link) if self.has_room(&link) => {
                let (client, message) = (open.client, query.message);
                return link.send(Open::Query(open), |tag, out| {
                    Frame::Query {
                        tag,
                        client,
                        wants_scope,
                        message,
                    }
                    .write(out)
                });
            }
            Some(_) => Extended::OVERLOADED,
            None => Extended::NOT_READY,
        };
        Counter::Failures.add();
        open.responder
            .send(|out| dns::write_empty(out, query, rcode::SERVFAIL, Some(why)));
    }

    /// Passes a node's reply on to its client.
    #[inline]
    pub(crate) fn deliver(&self, open: OpenQuery, reply: &[u8], scope: Option<u8>, now: Now) {
        open.responder.send(|out| out.extend_from_slice(reply));
        record_wait(now.since(open.since));
        if let (Some(hot), Some(scope)) = (&self.hot, scope)
            && let Some(query) = Query::reread(&open.message)
        {
            hot.borrow_mut()
                .store(&query, open.client, scope, reply, open.since);
        }
    }

    /// Sends what a failed link had open to the next node in line.
    pub(crate) fn resend(&self, open: Open) {
        Counter::Resent.add();
        match open {
            Open::Share(share) => share.resend(self),
            Open::Query(open) => {
                let message = Buffer::copy_of(&open.message);
                let Some(query) = Query::reread(&message) else {
                    return;
                };
                self.forward(
                    &query,
                    query.question.name.placement(),
                    false,
                    OpenQuery {
                        tries: open.tries + 1,
                        ..open
                    },
                );
            }
        }
    }
}

impl Service for Worker {
    fn query(self: &Rc<Self>, query: &Query<'_>, client: Client, now: Now, responder: &Responder) {
        let (hash, mut wants_scope) = (query.question.name.placement(), false);
        if let Some(hot) = &self.hot {
            match hot.borrow_mut().find(query, hash, client, now) {
                Ok(reply) => {
                    Counter::HotHits.add();
                    return responder.send(|out| query.write_reused(out, reply));
                }
                Err(is_hot) => wants_scope = is_hot,
            }
        }
        let open = OpenQuery {
            message: Buffer::copy_of(query.message),
            client,
            responder: responder.clone(),
            since: now,
            tries: 0,
        };
        self.forward(query, hash, wants_scope, open);
    }

    fn batch(
        self: &Rc<Self>,
        request: Request<'_>,
        client: Client,
        now: Now,
        responder: &Responder,
        memory: Grant,
    ) {
        batch::start(self, request, client, now, responder, memory);
    }
}
