//! A node's worker: it answers from local data or the cache at once, and otherwise in a task.

mod batch;
mod miss;

use std::rc::Rc;
use std::sync::Arc;

use shardns_cache::{Found, Key, ViewId};
use shardns_proto::batch::{Code, Item, Request};
use shardns_proto::dns::{
    self, Answer, CLASS_IN, Extended, Fresh, Query, Question, Transport, Ttl, rcode, rtype,
};
use shardns_proto::link::Client;
use shardns_server::clock::Now;
use shardns_server::limits::Grant;
use shardns_server::observe::{Counter, record_wait};
use shardns_server::pool::Buffer;
use shardns_server::{Responder, Service};

use crate::local::{Alias, LocalAnswer};
use crate::node::Node;
use crate::settings::Settings;
use crate::upstream::Upstreams;

/// The TTL of an expired answer (RFC 8767 4).
const STALE_TTL: u32 = 30;

pub(crate) struct Worker {
    pub(crate) node: Arc<Node>,
    upstreams: Rc<Upstreams>,
    pace: batch::Pace,
}

/// What a client is told.
enum Outcome<'a> {
    /// From the cache or an upstream. `lasts` says that it will still be right in a second.
    Answer {
        answer: Answer<'a>,
        ttl: Ttl,
        lasts: bool,
    },
    Stale(Answer<'a>),
    Local(Answer<'a>),
    Error(u16, Extended),
}

/// Why a question cannot be answered at once.
enum Later {
    Miss { has_stale: bool },
    Alias(Box<Alias>),
}

impl<'a> Outcome<'a> {
    const OVERLOADED: Self = Self::Error(rcode::SERVFAIL, Extended::OVERLOADED);
    const BROKEN: Self = Self::Error(rcode::SERVFAIL, Extended::BAD_LOCAL_DATA);

    fn fresh(fresh: &'a Fresh) -> Self {
        Answer::parse(&fresh.bytes).map_or(Self::BROKEN, |answer| Self::Answer {
            answer,
            ttl: Ttl::Aged(0),
            lasts: false,
        })
    }

    fn send(self, query: &Query<'_>, transport: Transport, responder: &Responder) {
        let reusable = if matches!(self, Self::Answer { lasts: true, .. }) {
            shardns_server::Reuse::ForASecond
        } else {
            shardns_server::Reuse::Never
        };
        responder.send_reusable(reusable, |out| match self {
            Self::Answer { answer, ttl, .. } => dns::write_reply(
                out,
                query,
                transport,
                &answer,
                ttl,
                None,
                dns::Authority::Upstream,
            ),
            Self::Stale(answer) => dns::write_reply(
                out,
                query,
                transport,
                &answer,
                Ttl::Fixed(STALE_TTL),
                Some(Extended::STALE),
                dns::Authority::Upstream,
            ),
            Self::Local(answer) => dns::write_reply(
                out,
                query,
                transport,
                &answer,
                Ttl::Aged(0),
                None,
                dns::Authority::Local,
            ),
            Self::Error(rcode, why) => dns::write_empty(out, query, rcode, Some(why)),
        });
    }

    /// The answer and its TTLs, or the error.
    fn answer(self) -> Result<(Answer<'a>, Ttl), (u16, Extended)> {
        match self {
            Self::Answer { answer, ttl, .. } => Ok((answer, ttl)),
            Self::Stale(answer) => Ok((answer, Ttl::Fixed(STALE_TTL))),
            Self::Local(answer) => Ok((answer, Ttl::Aged(0))),
            Self::Error(rcode, why) => Err((rcode, why)),
        }
    }

    fn item(self) -> Item {
        match self {
            Self::Answer { answer, .. } | Self::Stale(answer) | Self::Local(answer) => {
                Item::from(&answer)
            }
            Self::Error(rcode::NXDOMAIN, _) => Code::NoSuchName.into(),
            Self::Error(_, Extended::OVERLOADED | Extended::FLOOD_LIMITED) => Code::Refused.into(),
            Self::Error(..) => Code::Failure.into(),
        }
    }
}

impl Worker {
    pub(crate) fn new(node: Arc<Node>) -> Rc<Self> {
        // Half of the misses are kept for single queries.
        let pace =
            batch::Pace::new(node.config.limits.misses_in_flight / 2 / node.config.workers());
        Rc::new(Self {
            node,
            upstreams: Rc::default(),
            pace,
        })
    }

    /// Gives the outcome to `give` if it is known without waiting.
    #[inline]
    fn look_up<R>(
        self: &Rc<Self>,
        settings: &Settings,
        view: ViewId,
        question: &Question,
        now: Now,
        give: impl FnOnce(Outcome<'_>) -> R,
    ) -> Result<R, Later> {
        if !settings.local.is_empty()
            && let Some(said) = settings.local.answer(question)
        {
            Counter::Local.add();
            return match said {
                LocalAnswer::Answer(fresh) => Ok(give(
                    Answer::parse(&fresh.bytes).map_or(Outcome::BROKEN, Outcome::Local),
                )),
                LocalAnswer::Alias(alias) => Err(Later::Alias(alias)),
                LocalAnswer::Broken => Ok(give(Outcome::BROKEN)),
            };
        }
        if settings.filter_hostnames
            && matches!(question.rtype, rtype::A | rtype::AAAA)
            && !question.name.is_host()
        {
            Counter::NotAHost.add();
            return Ok(give(Outcome::Error(rcode::NXDOMAIN, Extended::NOT_A_HOST)));
        }
        if question.class != CLASS_IN {
            return Err(Later::Miss { has_stale: false });
        }
        let (mut counter, mut wants_refresh) = (Counter::Misses, false);
        let result = self
            .node
            .cache
            .get(&Key::new(view, question), now.millis(), |found| {
                if let Found::Fresh { refresh, .. } = found {
                    (counter, wants_refresh) = (Counter::Hits, refresh);
                }
                usable(found, settings, false).map(give)
            });
        counter.add();
        if wants_refresh && settings.refresh {
            self.refresh(view, question);
        }
        result
    }
}

/// What of `found` may be given out. An expired answer may be only once the upstreams have `failed`, now or lately.
#[inline]
fn usable<'a>(found: Found<'a>, settings: &Settings, failed: bool) -> Result<Outcome<'a>, Later> {
    match found {
        Found::Fresh { answer, .. } if answer.rcode() == rcode::SERVFAIL => {
            Ok(Outcome::Error(rcode::SERVFAIL, Extended::CACHED_ERROR))
        }
        Found::Fresh {
            answer, age, left, ..
        } => Ok(Outcome::Answer {
            answer,
            ttl: Ttl::Aged(age),
            lasts: left >= 2,
        }),
        Found::Stale {
            answer,
            expired_for,
            failing,
        } if settings.serve_stale && expired_for < settings.max_stale => {
            if !failed && !failing {
                return Err(Later::Miss { has_stale: true });
            }
            Counter::Stale.add();
            Ok(Outcome::Stale(answer))
        }
        _ => Err(Later::Miss { has_stale: false }),
    }
}

impl Service for Worker {
    fn query(self: &Rc<Self>, query: &Query<'_>, client: Client, now: Now, responder: &Responder) {
        let settings = self.node.settings.load();
        let view = settings.view_of(client.address);
        let send = |outcome: Outcome<'_>| outcome.send(query, client.transport, responder);
        let Err(later) = self.look_up(&settings, view, &query.question, now, send) else {
            return;
        };
        let Some(grant) = self.node.open_queries.take(1) else {
            return self.fall_back(view, &query.question, Outcome::OVERLOADED, send);
        };
        let (worker, message, responder) = (
            self.clone(),
            Buffer::copy_of(query.message),
            responder.clone(),
        );
        tokio::task::spawn_local(async move {
            let Some(query) = Query::reread(&message) else {
                return;
            };
            worker
                .resolve(view, &query.question, later, |outcome| {
                    outcome.send(&query, client.transport, &responder)
                })
                .await;
            record_wait(Now::read().since(now));
            drop(grant);
        });
    }

    fn batch(
        self: &Rc<Self>,
        request: Request<'_>,
        client: Client,
        now: Now,
        responder: &Responder,
        memory: Grant,
    ) {
        self.answer_batch(request, client, now, responder, memory);
    }
}
