//! Questions that have to wait for an upstream.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use shardns_cache::shield::Ruling;
use shardns_cache::{Found, Key, ViewId};
use shardns_proto::dns::{Answer, CLASS_IN, Extended, Fresh, Question, rcode};
use shardns_server::clock::Now;
use shardns_server::limits::Grant;
use shardns_server::observe::Counter;

use super::{Later, Outcome, Worker, usable};
use crate::flights::{Flight, Joined};
use crate::local::{self, Alias};
use crate::upstream::{Failure, loops};

/// How long a client waits for a fresh answer while an expired one is held (RFC 8767 5).
const STALE_AFTER: Duration = Duration::from_millis(1800);

impl Worker {
    /// Finishes what `look_up` could not.
    pub(super) async fn resolve<R>(
        self: &Rc<Self>,
        view: ViewId,
        question: &Question,
        later: Later,
        give: impl FnOnce(Outcome<'_>) -> R,
    ) -> R {
        match later {
            Later::Miss { has_stale } => self.miss(view, question, has_stale, give).await,
            Later::Alias(alias) => match Box::pin(self.follow(view, question, &alias)).await {
                Ok(fresh) => give(Outcome::fresh(&fresh)),
                Err((rcode, why)) => give(Outcome::Error(rcode, why)),
            },
        }
    }

    async fn follow(
        self: &Rc<Self>,
        view: ViewId,
        question: &Question,
        alias: &Alias,
    ) -> Result<Fresh, (u16, Extended)> {
        let target = &alias.target;
        let splice = |outcome: Outcome<'_>| {
            let (answer, ttl) = outcome.answer()?;
            local::splice(question, alias, &answer, ttl)
                .ok_or((rcode::SERVFAIL, Extended::BAD_LOCAL_DATA))
        };
        match self.look_up(
            &self.node.settings.load_full(),
            view,
            target,
            Now::read(),
            splice,
        ) {
            Ok(result) => result,
            Err(later) => {
                self.miss(
                    view,
                    target,
                    matches!(later, Later::Miss { has_stale: true }),
                    splice,
                )
                .await
            }
        }
    }

    async fn miss<R>(
        self: &Rc<Self>,
        view: ViewId,
        question: &Question,
        has_stale: bool,
        give: impl FnOnce(Outcome<'_>) -> R,
    ) -> R {
        let is_member = |instance| {
            let view = self.node.gossip.view();
            view.base.iter().any(|row| row.instance == instance)
        };
        if let Some(mark) = loops::answer(question, is_member) {
            return give(Outcome::fresh(&mark));
        }
        let source = || {
            self.node
                .settings
                .load()
                .route(view, &question.name)
                .map(|route| route.source.to_wire())
        };
        let (counter, refusal) =
            match self
                .node
                .flood
                .judge(&question.name, source, &self.node.cache)
            {
                Ruling::Pass => return self.wait(view, question, has_stale, give).await,
                Ruling::Block => (
                    Counter::ShieldBlocked,
                    Outcome::Error(rcode::NXDOMAIN, Extended::FLOOD_BLOCKED),
                ),
                Ruling::Limit => (
                    Counter::ShieldLimited,
                    Outcome::Error(rcode::SERVFAIL, Extended::FLOOD_LIMITED),
                ),
            };
        counter.add();
        give(refusal)
    }

    async fn wait<R>(
        self: &Rc<Self>,
        view: ViewId,
        question: &Question,
        has_stale: bool,
        give: impl FnOnce(Outcome<'_>) -> R,
    ) -> R {
        // Another flight may have landed since the look-up.
        let is_needed = || {
            let is_fresh = |found: Found<'_>| matches!(found, Found::Fresh { .. });
            question.class != CLASS_IN
                || !self
                    .node
                    .cache
                    .peek(&Key::new(view, question), Now::read().millis(), is_fresh)
        };
        let flight = match self.node.flights.join(view, question, 1, is_needed) {
            Joined::Leader(flight, grant) => {
                tokio::task::spawn_local(self.clone().fly(flight.clone(), grant));
                flight
            }
            Joined::Follower(flight) => flight,
            Joined::Needless => {
                return self.fall_back(
                    view,
                    question,
                    Outcome::Error(rcode::SERVFAIL, Extended::CACHED_ERROR),
                    give,
                );
            }
            Joined::Refused => return self.fall_back(view, question, Outcome::OVERLOADED, give),
        };
        let mut give = give;
        if has_stale
            && Box::pin(tokio::time::timeout(STALE_AFTER, flight.outcome.wait()))
                .await
                .is_err()
        {
            match self.give_held(view, question, give) {
                Ok(result) => return result,
                Err(unused) => give = unused,
            }
        }
        match flight.outcome.wait().await {
            Ok(fresh) => give(Outcome::fresh(fresh)),
            Err(failure) => self.fall_back(
                view,
                question,
                Outcome::Error(rcode::SERVFAIL, (*failure).into()),
                give,
            ),
        }
    }

    /// Gives whatever answer is held, even an expired one, or else `error`.
    pub(super) fn fall_back<R>(
        &self,
        view: ViewId,
        question: &Question,
        error: Outcome<'_>,
        give: impl FnOnce(Outcome<'_>) -> R,
    ) -> R {
        self.give_held(view, question, give).unwrap_or_else(|give| {
            Counter::Failures.add();
            give(error)
        })
    }

    fn give_held<R, G: FnOnce(Outcome<'_>) -> R>(
        &self,
        view: ViewId,
        question: &Question,
        give: G,
    ) -> Result<R, G> {
        if question.class != CLASS_IN {
            return Err(give);
        }
        let settings = self.node.settings.load();
        self.node.cache.peek(
            &Key::new(view, question),
            Now::read().millis(),
            |found| match usable(found, &settings, true) {
                Ok(Outcome::Error(..)) | Err(_) => Err(give),
                Ok(outcome) => Ok(give(outcome)),
            },
        )
    }

    /// Fetches a popular entry again before it expires. Nobody waits for that.
    #[cold]
    pub(super) fn refresh(self: &Rc<Self>, view: ViewId, question: &Question) {
        if let Joined::Leader(flight, grant) = self.node.flights.join(view, question, 0, || true) {
            Counter::Refreshes.add();
            tokio::task::spawn_local(self.clone().fly(flight, grant));
        }
    }

    /// Resolves a name of the warm start unless it is cached, and says whether there is an answer now.
    pub(crate) async fn warm(self: &Rc<Self>, question: &Question) -> bool {
        self.pace
            .run(|| {
                self.wait(ViewId::default(), question, false, |outcome| {
                    matches!(outcome, Outcome::Answer { .. })
                })
            })
            .await
    }

    async fn fly(self: Rc<Self>, flight: Arc<Flight>, _grant: Grant) {
        // Read after the flight began, so that a reload either is seen here or voids the flight.
        let settings = self.node.settings.load_full();
        let (question, route) = (
            &flight.question,
            settings.route(flight.view, &flight.question.name),
        );
        let outcome = match route {
            Some(route) => self.upstreams.fetch(route, &settings.trust, question).await,
            None => Err(Failure::Overloaded),
        };
        if let (Some(route), Err(Failure::Silent), 2..) = (route, &outcome, flight.askers()) {
            loops::check(
                &self.upstreams,
                route,
                &settings.trust,
                self.node.gossip.me().instance,
            );
        }
        let (now, cache) = (Now::read(), &self.node.cache);
        let is_denied = |fresh: &Fresh| {
            Answer::parse(&fresh.bytes)
                .is_some_and(|answer| answer.rcode() == rcode::NXDOMAIN && !answer.proves_name())
        };
        let has_pattern = outcome.as_ref().is_ok_and(is_denied)
            && route.is_some_and(|route| {
                self.node
                    .flood
                    .note_nxdomain(&question.name, route.source.to_wire(), now)
            });
        self.node.flights.land(&flight, outcome, |outcome| {
            let (key, now) = (&Key::new(flight.view, question), now.millis());
            let usable_since = if settings.serve_stale {
                now - i64::from(settings.max_stale) * 1000
            } else {
                now
            };
            match outcome {
                _ if question.class != CLASS_IN => {}
                Ok(fresh) => cache.insert(
                    key,
                    &fresh.bytes,
                    if has_pattern { 0 } else { fresh.ttl },
                    flight.askers(),
                    now,
                ),
                Err(Failure::Overloaded) => {}
                Err(_) => cache.insert_failure(key, settings.failure_ttl, usable_since, now),
            }
        });
    }
}
