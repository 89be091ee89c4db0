//! The way of a query or a batch: to a node, perhaps on to another, and back to its client in time.

use std::collections::BTreeMap;
use std::time::Duration;

use shardns_proto::batch::{self, Code, Item};
use shardns_proto::dns::{self, Edns, Extended, Name, Query, Question, rcode, rtype};
use shardns_proto::link::{Client, OnMiss};
use shardns_server::clock::Now;
use shardns_server::observe::{Counter, record_wait};
use shardns_server::pool::Buffer;
use slab::Slab;

use super::attempt::{Attempt, Reason};
use super::batch::{Batch, Progress};
use super::hot::{HotAnswers, Lookup};
use super::interface::{LinkError, LinkId, Sink};
use super::link::{Open, OpenQuery, Scope};
use super::links::Links;
use super::review::NameResult;

/// A query gets SERVFAIL after this long. That leaves a second node time after the first one's 3.6 s,
/// and comes before a stub's own 5 s.
pub const QUERY_DEADLINE: Duration = Duration::from_millis(4600);
/// Where a DNS header has its response code, and the bits that hold it (RFC 1035 4.1.1).
const RCODE_AT: usize = 3;
const RCODE_MASK: u8 = 0x0f;

/// A reply frame, and the link that it came on.
#[derive(Clone, Copy)]
pub(super) struct NodeReply<'a> {
    pub(super) link: LinkId,
    pub(super) tag: u32,
    pub(super) scope: Option<u8>,
    pub(super) message: &'a [u8],
}

pub(super) struct Requests<R> {
    /// The batches that have a share on some link. `limits.batch_memory` bounds them.
    batches: Slab<Batch<R>>,
    hot: Option<HotAnswers>,
    /// The generation of flushes under which the hot answers were kept.
    hot_generation: u64,
}

impl<R: Sink> Requests<R> {
    pub(super) fn new(hot_answers: Option<usize>) -> Self {
        Self {
            batches: Slab::new(),
            hot: hot_answers.map(HotAnswers::new),
            hot_generation: 0,
        }
    }

    #[inline]
    pub(super) fn query<O: Sink + Default>(
        &mut self,
        links: &mut Links<R, O>,
        query: &Query<'_>,
        client: Client,
        reply_to: &R,
        now: Now,
    ) {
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
        let open = OpenQuery {
            message: Buffer::copy_of(query.message),
            client,
            reply_to: reply_to.clone(),
            since: now,
            attempt: Attempt::FIRST,
            on_miss: OnMiss::Fetch,
        };
        send_query(links, open, &query.question.name, hash, scope);
    }

    /// Takes a batch of so many names.
    pub(super) fn batch<O: Sink + Default>(
        &mut self,
        links: &mut Links<R, O>,
        batch: Batch<R>,
        names: usize,
        now: Now,
    ) {
        let key = self.batches.insert(batch);
        self.distribute(links, key, (0..=u16::MAX).take(names), Attempt::FIRST, now);
        self.forget_if_done(key);
    }

    /// Sends what was open on a link that has ended with `error` to the next node in line.
    pub(super) fn resend<O: Sink + Default>(
        &mut self,
        links: &mut Links<R, O>,
        open: Open<R>,
        error: &LinkError,
        now: Now,
    ) {
        match error {
            // The node is the same, and has done nothing wrong.
            LinkError::Replaced => self.send_again(links, open, |attempt| attempt, now),
            _ => self.send_again(links, open, Attempt::again, now),
        }
    }

    /// Fails what is past its deadline, and takes what waits away from a node that has lost its upstream.
    pub(super) fn tick<O: Sink + Default>(&mut self, links: &mut Links<R, O>, now: Now) {
        let is_overdue = |open: &Open<R>| matches!(open, Open::Query(query) if now >= query.since + QUERY_DEADLINE);
        for link in links.iter_mut() {
            for open in link.withdraw(is_overdue) {
                if let Open::Query(query) = open {
                    fail_query(&query, Extended::NO_REPLY);
                    record_wait(now.since(query.since));
                }
            }
        }
        for (_, batch) in &mut self.batches {
            batch.check_deadline(now);
        }
        if self.batches.is_empty() {
            self.batches.shrink_to_fit();
        }
        for instance in links.fetches.find_losses(now) {
            let mut waiting = Vec::new();
            for link in links.iter_mut().filter(|link| link.instance == instance) {
                tracing::warn!(node = %link.name, "the node's upstreams fail; other nodes resolve its misses");
                waiting.extend(link.withdraw(|_| true));
            }
            for open in waiting {
                self.send_again(
                    links,
                    open,
                    |attempt| attempt.because(Reason::Diverted(instance)),
                    now,
                );
            }
        }
        let generation = links.flushes.generation();
        if let Some(hot) = &mut self.hot
            && self.hot_generation != generation
        {
            hot.clear();
            self.hot_generation = generation;
        }
    }

    #[inline]
    pub(super) fn receive_reply<O: Sink + Default>(
        &mut self,
        links: &mut Links<R, O>,
        reply: NodeReply<'_>,
        now: Now,
    ) -> Result<(), LinkError> {
        let link = links.get(reply.link)?;
        match link.get(reply.tag).ok_or(LinkError::UnknownTag)? {
            Open::Query(open) => {
                let is_plain = open.attempt.reason == Reason::InLine && !is_servfail(reply.message);
                let needs_review = !is_plain || !link.unflushed.is_empty();
                if let Some(Open::Query(open)) = link.remove(reply.tag) {
                    match needs_review
                        .then(|| review_query(links, &open, reply, now))
                        .flatten()
                    {
                        Some(attempt) => resend_query(links, OpenQuery { attempt, ..open }),
                        None => self.deliver(&open, reply, now),
                    }
                }
            }
            Open::Share(_) => self.receive_share(links, reply, now)?,
            Open::UnwantedQuery => drop(link.remove(reply.tag)),
            Open::UnwantedShare(on_miss) => {
                let message =
                    batch::Reply::parse(reply.message).map_err(|_| LinkError::BadBatchReply)?;
                if Progress::after(&message, *on_miss) == Progress::Done {
                    link.remove(reply.tag);
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn deliver(&mut self, open: &OpenQuery<R>, reply: NodeReply<'_>, now: Now) {
        open.reply_to
            .send(|out| out.extend_from_slice(reply.message));
        record_wait(now.since(open.since));
        if let Some(hot) = &mut self.hot
            && let Some(scope) = reply.scope
            && let Some(query) = Query::reread(&open.message)
        {
            hot.store(&query, open.client, scope, reply.message, open.since);
        }
    }

    fn receive_share<O: Sink + Default>(
        &mut self,
        links: &mut Links<R, O>,
        reply: NodeReply<'_>,
        now: Now,
    ) -> Result<(), LinkError> {
        let replier = links.replier(reply.link)?;
        let (link, fetches) = links.with_fetches(reply.link)?;
        let unflushed = link.unflushed.clone();
        let Some(Open::Share(share)) = link.get(reply.tag) else {
            return Err(LinkError::UnknownTag);
        };
        let key = share.batch;
        let attempt = share.attempt;
        let on_miss = share.on_miss;
        let batch = &mut self.batches[key];
        let merged = batch.merge(share, reply.message, now, |host, item| {
            let is_flushed = |name: Name| unflushed.iter().any(|scope| scope.covers(&name));
            let result = if item.is_none() || item == Some(Item::from(Code::Failure)) {
                NameResult::Failure
            } else if !unflushed.is_empty() && Name::from_host(host).is_some_and(is_flushed) {
                NameResult::Outdated
            } else {
                NameResult::Answer
            };
            replier.next_attempt(fetches, result, attempt, on_miss, now)
        })?;
        if merged.progress == Progress::Done {
            link.remove(reply.tag);
        }
        if on_miss == OnMiss::Decline
            && let Some(&(_, index)) = merged.passed_on.last()
            && let Some(name) = Name::from_host(batch.name(index))
            && fetches.claim_probe(replier.instance, now)
        {
            let mut probe = Vec::new();
            Question::new(name, rtype::A).write_query(&mut probe, 0, Edns::On);
            link.send_probe(&probe, batch.client());
        }
        let mut groups = BTreeMap::<Attempt, Vec<u16>>::new();
        for (attempt, index) in merged.passed_on {
            groups.entry(attempt).or_default().push(index);
        }
        for (attempt, indexes) in groups {
            Counter::Resent.add();
            self.distribute(links, key, indexes, attempt, now);
        }
        self.forget_if_done(key);
        Ok(())
    }

    /// Sends a query or share again, as the attempt that `next` makes of its last one.
    fn send_again<O: Sink + Default>(
        &mut self,
        links: &mut Links<R, O>,
        open: Open<R>,
        next: impl Fn(Attempt) -> Attempt,
        now: Now,
    ) {
        match open {
            Open::Query(query) => {
                let attempt = next(query.attempt);
                resend_query(links, OpenQuery { attempt, ..query });
            }
            Open::Share(share) => {
                Counter::Resent.add();
                let key = share.batch;
                let attempt = next(share.attempt);
                let indexes = self.batches[key].take_back(share);
                self.distribute(links, key, indexes, attempt, now);
                self.forget_if_done(key);
            }
            Open::UnwantedQuery | Open::UnwantedShare(_) => {}
        }
    }

    /// Sends the names with these indexes of a batch to their nodes, one share to each.
    fn distribute<O: Sink + Default>(
        &mut self,
        links: &mut Links<R, O>,
        key: usize,
        indexes: impl IntoIterator<Item = u16>,
        attempt: Attempt,
        now: Now,
    ) {
        let batch = &mut self.batches[key];
        let choose = |name: &Name| links.choose(name, name.placement(), attempt);
        let by_node = batch.split(indexes, links.node_count(), choose);
        for (node, indexes) in by_node.into_iter().enumerate() {
            if indexes.is_empty() {
                continue;
            }
            let on_miss = links.on_miss(node, attempt, |link| {
                let mut names = indexes
                    .iter()
                    .filter_map(|&index| Name::from_host(batch.name(index)));
                names.any(|name| link.is_outdated_for(&name))
            });
            match links.with_room(node) {
                Some(link) => {
                    let share = batch.lend(key, &indexes, attempt, on_miss);
                    link.send_share(share, batch);
                }
                None => batch.refuse(&indexes),
            }
        }
        batch.send_due_replies(now);
    }

    fn forget_if_done(&mut self, key: usize) {
        if !self.batches[key].has_shares() {
            self.batches.remove(key);
        }
    }
}

#[inline]
fn send_query<R: Sink, O: Sink + Default>(
    links: &mut Links<R, O>,
    mut open: OpenQuery<R>,
    name: &Name,
    hash: u64,
    scope: Scope,
) {
    let Some(node) = links.choose(name, hash, open.attempt) else {
        return fail_query(&open, Extended::NOT_READY);
    };
    open.on_miss = links.on_miss(node, open.attempt, |link| link.is_outdated_for(name));
    match links.with_room(node) {
        Some(link) => link.send_query(open, scope),
        None => fail_query(&open, Extended::OVERLOADED),
    }
}

fn resend_query<R: Sink, O: Sink + Default>(links: &mut Links<R, O>, open: OpenQuery<R>) {
    let Some(query) = Query::reread(&open.message) else {
        return;
    };
    let name = query.question.name;
    Counter::Resent.add();
    send_query(links, open, &name, name.placement(), Scope::NotWanted);
}

/// The attempt with which a query goes on, unless its client is to have `reply`.
#[cold]
fn review_query<R: Sink, O: Sink + Default>(
    links: &mut Links<R, O>,
    open: &OpenQuery<R>,
    reply: NodeReply<'_>,
    now: Now,
) -> Option<Attempt> {
    let query = Query::reread(&open.message)?;
    let replier = links.replier(reply.link).ok()?;
    let (link, fetches) = links.with_fetches(reply.link).ok()?;
    let result = if is_servfail(reply.message) {
        NameResult::Failure
    } else if link.is_outdated_for(&query.question.name) {
        NameResult::Outdated
    } else {
        NameResult::Answer
    };
    let is_declined = result == NameResult::Failure && open.on_miss == OnMiss::Decline;
    if is_declined && fetches.claim_probe(replier.instance, now) {
        link.send_probe(&open.message, open.client);
    }
    replier.next_attempt(fetches, result, open.attempt, open.on_miss, now)
}

fn fail_query<R: Sink>(open: &OpenQuery<R>, why: Extended) {
    if let Some(query) = Query::reread(&open.message) {
        Counter::Failures.add();
        open.reply_to
            .send(|out| dns::write_empty(out, &query, rcode::SERVFAIL, Some(why)));
    }
}

#[inline]
fn is_servfail(reply: &[u8]) -> bool {
    reply
        .get(RCODE_AT)
        .is_some_and(|flags| u16::from(flags & RCODE_MASK) == rcode::SERVFAIL)
}
