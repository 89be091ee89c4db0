//! Sends each query and batch share over a link, passes the reply on, and picks another link when
//! that one fails.

use std::sync::Arc;

use shardns_cluster::Table;
use shardns_proto::batch::Request;
use shardns_proto::dns::{self, Extended, Query, rcode};
use shardns_proto::link::{self, Client, Frame};
use shardns_server::clock::Now;
use shardns_server::limits::Grant;
use shardns_server::observe::{Counter, record_wait};
use shardns_server::pool::Buffer;
use shardns_server::stream::Step;
use slab::Slab;

use super::batch::{Batch, Progress, Share};
use super::health::Ticker;
use super::hot::{HotAnswers, Lookup};
use super::interface::{Action, LinkError, LinkId, Settings, Sink};
use super::link::{Link, Open, OpenQuery, Scope};
use super::links::Links;

/// A query or share that has seen so many links fail is not sent again.
pub(super) const MAX_TRIES: u8 = 4;

/// All the routing state of one worker. `R` is the way back to a client, and `O` a link's outbox.
///
/// The driver reports each event with its time. The dispatcher writes frames and replies at once,
/// and queues everything else for [`Self::poll_action`], which the driver calls until it is empty
/// after every event but a query or a batch. It calls [`Self::tick`] at [`Self::next_tick`].
pub struct Dispatcher<R, O> {
    links: Links<R, O>,
    /// The batches that have a share on some link. `limits.batch_memory` bounds them.
    batches: Slab<Batch<R>>,
    hot: Option<HotAnswers>,
    ticker: Ticker,
}

impl<R: Sink, O: Sink + Default> Dispatcher<R, O> {
    /// Makes a dispatcher with an empty table.
    pub fn new(settings: Settings) -> Self {
        Self {
            links: Links::new(settings.cluster, settings.link_queue),
            batches: Slab::new(),
            hot: settings.hot_answers.map(HotAnswers::new),
            ticker: Ticker::default(),
        }
    }

    /// Takes a client's DNS query. The reply goes to `reply_to`, at once or later.
    #[inline]
    pub fn query(&mut self, query: &Query<'_>, client: Client, reply_to: &R, now: Now) {
        let hash = query.question.name.placement();
        let lookup = match &mut self.hot {
            Some(hot) => hot.find(query, hash, client, now),
            None => Lookup::Cold,
        };
        let scope = match lookup {
            Lookup::Hit(reply) => {
                Counter::HotHits.add();
                reply_to.send(|out| query.write_reused(out, reply));
                return;
            }
            Lookup::Hot => Scope::Wanted,
            Lookup::Cold => Scope::NotWanted,
        };
        match self.route(hash) {
            Ok(link) => {
                let open = OpenQuery {
                    message: Buffer::copy_of(query.message),
                    client,
                    reply_to: reply_to.clone(),
                    since: now,
                    tries: 0,
                };
                link.send_query(open, scope);
            }
            Err(why) => fail_query(query, reply_to, why),
        }
    }

    /// Takes a client's batch, and holds `memory` for as long as it holds the batch.
    pub fn batch(
        &mut self,
        request: Request<'_>,
        client: Client,
        reply_to: &R,
        memory: Grant,
        now: Now,
    ) {
        let batch = Batch::new(request, client, reply_to.clone(), memory, now);
        let key = self.batches.insert(batch);
        let indexes = (0..=u16::MAX).take(request.count);
        self.distribute(key, indexes, 0, now);
    }

    /// Routes by `table` from here on, and connects to the live nodes that are new in it.
    pub fn set_table(&mut self, table: Arc<Table>) {
        self.links.set_table(table);
    }

    /// Takes the first frame of `bytes`, which are all that has arrived on a link and has not been
    /// consumed. [`Step::Finish`] means that the link is over.
    #[inline]
    pub fn receive(&mut self, id: LinkId, bytes: &[u8], now: Now) -> Step {
        match self.receive_bytes(id, bytes, now) {
            Ok(step) => step,
            Err(error) => {
                self.link_failed(id, &error, now);
                Step::Finish
            }
        }
    }

    /// Ends a link, and sends what was open on it to the next nodes in line. A link that has ended
    /// already is ignored.
    pub fn link_failed(&mut self, id: LinkId, error: &LinkError, now: Now) {
        let Some(link) = self.links.close(id, error, now) else {
            return;
        };
        for open in link.into_open() {
            Counter::Resent.add();
            match open {
                Open::Query(query) => self.resend_query(query),
                Open::Share(share) => self.resend_share(share, now),
            }
        }
    }

    /// Does what is due: pings, giving up on silent links, batch deadlines and reconnecting.
    pub fn tick(&mut self, now: Now) {
        if self.ticker.advance(now) {
            for (id, error) in self.links.check_health() {
                self.link_failed(id, &error, now);
            }
            for (_, batch) in &mut self.batches {
                batch.check_deadline(now);
            }
            if self.batches.is_empty() {
                self.batches.shrink_to_fit();
            }
        }
        self.links.reconnect(now);
    }

    /// When [`Self::tick`] is next due. It is at most a [`TICK`](super::TICK) after the last one, so
    /// a driver need only ask again after each tick.
    pub fn next_tick(&self) -> Now {
        let due = self.ticker.due();
        self.links.next_reconnect().map_or(due, |at| at.min(due))
    }

    /// Takes the oldest action that the driver has yet to perform.
    #[inline]
    pub fn poll_action(&mut self) -> Option<Action<O>> {
        self.links.poll_action()
    }

    /// The number of queries and batch shares that wait for a node.
    pub fn open(&self) -> usize {
        self.links.open()
    }

    /// The link for the name with this hash, or the reason to give its client for having none.
    #[inline]
    fn route(&mut self, hash: u64) -> Result<&mut Link<R, O>, Extended> {
        let node = self.links.choose(hash).ok_or(Extended::NOT_READY)?;
        self.links.with_room(node).ok_or(Extended::OVERLOADED)
    }

    fn resend_query(&mut self, mut open: OpenQuery<R>) {
        let Some(query) = Query::reread(&open.message) else {
            return;
        };
        open.tries += 1;
        let route = if open.tries < MAX_TRIES {
            self.route(query.question.name.placement())
        } else {
            Err(Extended::NOT_READY)
        };
        match route {
            Ok(link) => link.send_query(open, Scope::NotWanted),
            Err(why) => fail_query(&query, &open.reply_to, why),
        }
    }

    fn resend_share(&mut self, share: Share, now: Now) {
        let key = share.batch;
        let tries = share.tries + 1;
        let indexes = self.batches[key].take_back(share);
        self.distribute(key, indexes, tries, now);
    }

    /// Sends the names with these indexes of a batch to their nodes, one share to each.
    fn distribute(
        &mut self,
        key: usize,
        indexes: impl IntoIterator<Item = u16>,
        tries: u8,
        now: Now,
    ) {
        let batch = &mut self.batches[key];
        let choose = |hash| self.links.choose(hash).filter(|_| tries < MAX_TRIES);
        let by_node = batch.split(indexes, self.links.node_count(), choose);
        for (node, indexes) in by_node.into_iter().enumerate() {
            if indexes.is_empty() {
                continue;
            }
            match self.links.with_room(node) {
                Some(link) => {
                    let share = batch.lend(key, indexes, tries);
                    link.send_share(share, batch);
                }
                None => batch.refuse(&indexes),
            }
        }
        batch.send_due_replies(now);
        if !batch.has_shares() {
            self.batches.remove(key);
        }
    }

    #[inline]
    fn receive_bytes(&mut self, id: LinkId, bytes: &[u8], now: Now) -> Result<Step, LinkError> {
        let Some((frame, length)) = Frame::parse(bytes).map_err(LinkError::BadFrame)? else {
            self.links.get(id)?.health.heard_part(bytes.len());
            return Ok(Step::Incomplete);
        };
        match frame {
            Frame::Reply {
                tag,
                scope,
                message,
            } => self.receive_reply(id, tag, scope, message, now)?,
            Frame::Pong => self.links.get(id)?.health.heard_frame(),
            Frame::Hello {
                version: link::VERSION,
                cluster,
            } => self.links.receive_hello(id, cluster)?,
            Frame::Hello { .. } => return Err(LinkError::Foreign),
            _ => return Err(LinkError::OutOfTurn),
        }
        Ok(Step::Consumed(length))
    }

    #[inline]
    fn receive_reply(
        &mut self,
        id: LinkId,
        tag: u32,
        scope: Option<u8>,
        reply: &[u8],
        now: Now,
    ) -> Result<(), LinkError> {
        let link = self.links.get(id)?;
        if !link.health.is_up() {
            return Err(LinkError::OutOfTurn);
        }
        link.health.heard_frame();
        match link.get(tag).ok_or(LinkError::UnknownTag)? {
            Open::Query(open) => {
                open.reply_to.send(|out| out.extend_from_slice(reply));
                record_wait(now.since(open.since));
                if let Some(hot) = &mut self.hot
                    && let Some(scope) = scope
                    && let Some(query) = Query::reread(&open.message)
                {
                    hot.store(&query, open.client, scope, reply, open.since);
                }
            }
            Open::Share(share) => {
                let batch = &mut self.batches[share.batch];
                if batch.merge(share, reply, now)? == Progress::AwaitsSecond {
                    return Ok(());
                }
                if !batch.has_shares() {
                    self.batches.remove(share.batch);
                }
            }
        }
        link.remove(tag);
        Ok(())
    }
}

fn fail_query(query: &Query<'_>, reply_to: &impl Sink, why: Extended) {
    Counter::Failures.add();
    reply_to.send(|out| dns::write_empty(out, query, rcode::SERVFAIL, Some(why)));
}
