//! Carries out a query's schedule, and records in each upstream's health how its attempts went.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use shardns_proto::dns::{self, Edns, Fresh, Question, Response};
use shardns_server::clock::{Now, sleep_until};
use shardns_server::observe::Counter;
use tokio::time::timeout;

use super::failure::Failure;
use super::health::Health;
use super::route::Route;
use super::schedule::{DEADLINE, Order, Schedule, Step};
use super::transport::{Query, Transports, Trust, is_out_of_files};

/// One worker's way to the upstreams.
#[derive(Default)]
pub(crate) struct Upstreams {
    pub(super) transports: Transports,
}

impl Upstreams {
    /// Asks the route's upstreams until one answers, all have failed, or the deadline has come.
    pub(crate) async fn fetch(
        self: &Rc<Self>,
        route: &Route,
        trust: &Trust,
        question: &Question,
    ) -> Result<Fresh, Failure> {
        let query = Query::new(question, route.bounds, trust);
        let mut now = Now::read();
        let order = Order::fastest_first(&route.upstreams, now);
        if let Some(health) = order.probe {
            self.spawn_probe(health.clone(), query);
        }
        let mut schedule = Schedule::new(order.upstreams, now);
        let mut attempts = FuturesUnordered::new();
        loop {
            let until = match schedule.step(now) {
                Step::Ask { upstream, until } => {
                    attempts.push(async move { (upstream, self.attempt(upstream, query).await) });
                    until
                }
                Step::Wait { until } => until,
                Step::GiveUp(Failure::Silent) if self.has_trouble(route, now) => {
                    return Err(Failure::Unreachable);
                }
                Step::GiveUp(failure) => return Err(failure),
            };
            tokio::select! {
                biased;
                Some((upstream, result)) = attempts.next() => match result {
                    Ok(fresh) => return Ok(fresh),
                    Err(failure) => schedule.failed(upstream, failure),
                },
                () = sleep_until(until) => {}
            }
            now = Now::read();
        }
    }

    /// Whether the route's connections may be why a query has had no reply, which then says nothing of the name.
    fn has_trouble(&self, route: &Route, now: Now) -> bool {
        let is_troubled = |health: &Arc<Health>| self.transports.is_troubled(&health.upstream, now);
        route.upstreams.iter().any(is_troubled)
    }

    /// Sends a failing upstream a copy of `query`, to learn whether it has recovered.
    fn spawn_probe(self: &Rc<Self>, health: Arc<Health>, query: Query<'_>) {
        let upstreams = self.clone();
        let question = query.question.clone();
        let trust = query.trust.clone();
        let bounds = query.bounds;
        tokio::task::spawn_local(async move {
            let query = Query::new(&question, bounds, &trust);
            // The attempt records its own outcome.
            let _ = timeout(DEADLINE, upstreams.attempt(&health, query)).await;
        });
    }

    /// Asks one upstream, and records how that went.
    async fn attempt(&self, health: &Health, mut query: Query<'_>) -> Result<Fresh, Failure> {
        let asked_at = Now::read();
        health.attempted(asked_at);
        let pending = Pending { health, asked_at };
        let mut response = self.transports.exchange(&health.upstream, query).await;
        // The upstream may not know EDNS (RFC 6891 6.2.2).
        if matches!(response, Ok(Response::FormatError)) {
            query.edns = Edns::Off;
            response = self.transports.exchange(&health.upstream, query).await;
        }
        pending.finish();
        judge(response, health, asked_at, Now::read())
    }
}

/// Decides what an upstream's response means for the query and for the upstream's health.
fn judge(
    response: io::Result<Response>,
    health: &Health,
    asked_at: Now,
    now: Now,
) -> Result<Fresh, Failure> {
    match response {
        Ok(Response::Answer(fresh)) => {
            health.succeeded(asked_at, now);
            Ok(fresh)
        }
        Ok(Response::Failed(code)) => {
            health.failed(&dns::rcode_name(code));
            Err(Failure::Refused)
        }
        Ok(Response::FormatError) => {
            health.failed(&"FORMERR");
            Err(Failure::Refused)
        }
        Ok(Response::Truncated) => {
            health.failed(&"a truncated reply over a stream");
            Err(Failure::Refused)
        }
        Err(error) if is_out_of_files(&error) => {
            Counter::LimitFiles.add();
            Err(Failure::Overloaded)
        }
        Err(error) => {
            health.failed(&error);
            Err(Failure::Unreachable)
        }
    }
}

/// Tells the upstream's health if an attempt is dropped before its response has come.
struct Pending<'a> {
    health: &'a Health,
    asked_at: Now,
}

impl Pending<'_> {
    /// The response has come, so there is nothing to tell.
    fn finish(self) {
        std::mem::forget(self);
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.health.abandoned(self.asked_at, Now::read());
    }
}
