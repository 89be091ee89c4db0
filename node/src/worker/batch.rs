//! The batch protocol on a node: what is cached at once, and the rest at a pace that leaves room for other clients.

use std::rc::Rc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use shardns_cache::ViewId;
use shardns_proto::batch::{self, Code, Item, Request};
use shardns_proto::dns::{self, Name, Question, rtype};
use shardns_proto::link::Client;
use shardns_server::Responder;
use shardns_server::clock::Now;
use shardns_server::limits::Grant;
use shardns_server::observe::record_wait;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::{Later, Outcome, Worker};
use crate::local::LocalAnswer;

/// Bulk work has at most `BURST` queries on each worker that are unanswered and younger than `BEAT`. An upstream that
/// keeps up sets the pace; a distant one gets about 6,000 a second, enough for the largest batch within the deadline.
const BURST: usize = 64;
const BEAT: Duration = Duration::from_millis(10);
/// The most that one batch has open or queued, so that another's names never wait behind more.
const MAX_OPEN: usize = 1024;
/// What waiting takes, as measured: for the request, and for each name that is open or queued.
const TASK_BYTES: usize = 1024;
const OPEN_NAME_BYTES: usize = 400;
/// The second reply leaves this long before a router would give up on it.
const MARGIN: Duration = Duration::from_millis(200);

/// Takes turns for batches and the warm start, first come first served.
pub(super) struct Pace {
    open: Semaphore,
    young: Semaphore,
}

impl Pace {
    /// `open` is the most that may wait for an upstream at once.
    pub(super) fn new(open: usize) -> Self {
        Self {
            open: Semaphore::new(open.clamp(1, Semaphore::MAX_PERMITS)),
            young: Semaphore::new(BURST),
        }
    }

    pub(super) async fn run<F: Future>(&self, start: impl FnOnce() -> F) -> F::Output {
        let (_open, young) = (self.open.acquire().await, self.young.acquire().await);
        // Made only now, so that a name which is queueing holds next to no memory.
        let mut work = Box::pin(start());
        if let Ok(result) = timeout(BEAT, &mut work).await {
            return result;
        }
        drop(young);
        work.await
    }
}

/// A name that reply 1 left pending.
struct Pending {
    index: u16,
    /// Of the name in the request's body.
    at: u32,
    item: Option<Item>,
}

fn question(text: &[u8]) -> Option<Question> {
    Name::from_host(text).map(|name| Question::new(name, rtype::A))
}

impl Worker {
    pub(super) fn answer_batch(
        self: &Rc<Self>,
        request: Request<'_>,
        client: Client,
        now: Now,
        responder: &Responder,
        mut memory: Grant,
    ) {
        let settings = self.node.settings.load();
        let (view, mut pending) = (settings.view_of(client.address), Vec::new());
        let items = request
            .names()
            .zip(0..=u16::MAX)
            .map(|((at, text), index)| {
                let Some(question) = &question(text) else {
                    return Code::NotAHost.into();
                };
                match self
                    .look_up(&settings, view, question, now, |outcome| outcome.item())
                    .ok()
                {
                    Some(item) if item != Item::PENDING => item,
                    item => {
                        pending.push(Pending {
                            index,
                            at: at as u32,
                            item,
                        });
                        Item::PENDING
                    }
                }
            });
        responder.send(|out| batch::write_first(out, request.number, items));
        if pending.is_empty() {
            return;
        }
        if !memory.grow(TASK_BYTES + pending.len().min(MAX_OPEN) * OPEN_NAME_BYTES) {
            let items = pending
                .iter()
                .map(|name| (name.index, name.item.unwrap_or(Code::Refused.into())));
            return responder.send(|out| batch::write_second(out, request.number, items));
        }
        let (worker, body, number, responder) = (
            self.clone(),
            request.body.to_vec(),
            request.number,
            responder.clone(),
        );
        tokio::task::spawn_local(async move {
            let resolve = async |name: &mut Pending| {
                if let Some(question) = batch::name_at(&body, name.at as usize).and_then(question) {
                    name.item = Some(
                        worker
                            .resolve_pending(view, &question, |outcome| outcome.item())
                            .await,
                    );
                }
            };
            worker
                .paced(
                    pending.iter_mut().filter(|name| name.item.is_none()),
                    resolve,
                )
                .await;
            let items = pending
                .iter()
                .map(|name| (name.index, name.item.unwrap_or(Code::Failure.into())));
            responder.send(|out| batch::write_second(out, number, items));
            record_wait(Now::read().since(now));
            drop(memory);
        });
    }

    /// Runs `resolve` on each of `names`, many at once, until all are done or the deadline has come.
    pub(crate) async fn paced<T>(&self, names: impl Iterator<Item = T>, resolve: impl AsyncFn(T)) {
        let all = stream::iter(names)
            .for_each_concurrent(MAX_OPEN, |name| self.pace.run(|| resolve(name)));
        // What is still open then has no result.
        let _ = timeout(batch::DEADLINE - MARGIN, all).await;
    }

    /// The reply for `question` in wire format, if that takes no waiting.
    pub(crate) fn reply_now(
        self: &Rc<Self>,
        view: ViewId,
        question: &Question,
    ) -> Option<Result<Vec<u8>, u16>> {
        self.look_up(
            &self.node.settings.load(),
            view,
            question,
            Now::read(),
            |outcome| plain_reply(question, outcome),
        )
        .ok()
    }

    /// The reply that [`Self::reply_now`] did not have.
    pub(crate) async fn reply_later(
        self: &Rc<Self>,
        view: ViewId,
        question: &Question,
    ) -> Result<Vec<u8>, u16> {
        self.resolve_pending(view, question, |outcome| plain_reply(question, outcome))
            .await
    }

    async fn resolve_pending<R>(
        self: &Rc<Self>,
        view: ViewId,
        question: &Question,
        give: impl FnOnce(Outcome<'_>) -> R,
    ) -> R {
        let later = match self.node.settings.load().local.answer(question) {
            Some(LocalAnswer::Alias(alias)) => Later::Alias(alias),
            // A look for an expired answer that is not there costs nothing but a timer.
            _ => Later::Miss { has_stale: true },
        };
        self.resolve(view, question, later, give).await
    }
}

/// A whole reply, or the response code of an error.
fn plain_reply(question: &Question, outcome: Outcome<'_>) -> Result<Vec<u8>, u16> {
    outcome
        .answer()
        .map(|(answer, ttl)| dns::plain_reply(question, &answer, ttl))
        .map_err(|(rcode, _)| rcode)
}
