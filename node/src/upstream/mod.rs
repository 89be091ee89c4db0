//! Gets an answer out of a route's upstreams: which is asked, when the next is, and when to give up.

mod health;
mod https;
pub(crate) mod loops;
mod stream;
mod trust;
mod udp;

use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use shardns_proto::dns::{self, Extended, Fresh, Question, Response, TtlBounds};
use shardns_server::clock::Now;
use shardns_server::config::{Host, Protocol, Upstream};
use shardns_server::observe::Counter;
use tokio::time::{Instant, sleep_until, timeout};

use crate::settings::Route;
pub(crate) use health::Health;
pub(crate) use trust::Trust;

/// Leaves time for SERVFAIL to reach the client within 4 s, before a stub's own 5 s have passed.
const DEADLINE: Duration = Duration::from_millis(3600);
/// A datagram may have been lost. The second try comes before a stale answer would be given.
const RETRY: Duration = Duration::from_millis(1500);

/// Why there is no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Silent,
    Unreachable,
    Refused,
    Loop,
    /// This node's fault, so it is neither cached nor held against an upstream.
    Overloaded,
}

impl From<Failure> for Extended {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Silent => Self::TIMEOUT,
            Failure::Unreachable => Self::NETWORK,
            Failure::Refused => Self::UPSTREAM_FAILED,
            Failure::Loop => Self::LOOP,
            Failure::Overloaded => Self::OVERLOADED,
        }
    }
}

/// One query, as the transports need it.
#[derive(Clone, Copy)]
struct Ask<'a> {
    question: &'a Question,
    bounds: TtlBounds,
    edns: dns::Edns,
    trust: &'a Trust,
}

impl Ask<'_> {
    /// Reads `message` if it is the reply to this query with `id`.
    fn accept(&self, message: &[u8], id: u16) -> Option<Response> {
        let parsed = message
            .starts_with(&id.to_be_bytes())
            .then(|| Response::parse(message, self.question, self.bounds));
        let response = parsed.and_then(Result::ok);
        Counter::UpstreamIgnored.add_many(response.is_none().into());
        response
    }
}

/// One worker's sockets and connections to upstreams.
#[derive(Default)]
pub(crate) struct Upstreams {
    udp: udp::Sockets,
    streams: stream::Connections,
    https: https::Connections,
}

impl Upstreams {
    pub(crate) async fn fetch(
        self: &Rc<Self>,
        route: &Route,
        trust: &Trust,
        question: &Question,
    ) -> Result<Fresh, Failure> {
        let (start, ask) = (
            Instant::now(),
            Ask {
                question,
                bounds: route.bounds,
                edns: shardns_proto::dns::Edns::On,
                trust,
            },
        );
        let mut untried = self.choose(route, ask).into_iter();
        let (mut attempts, mut silent) =
            (FuturesUnordered::new(), Vec::<(&Health, Instant)>::new());
        let (mut timer, mut failure) = (pin!(sleep_until(start)), Failure::Loop);
        let mut now = start;
        loop {
            let is_due = |(health, since): &(&Health, Instant)| {
                health.upstream.protocol == Protocol::Udp && now >= *since + RETRY
            };
            let again = || {
                silent
                    .iter()
                    .position(is_due)
                    .map(|index| silent.remove(index).0)
            };
            if let Some(health) = untried.next().or_else(again) {
                silent.push((health, now));
                attempts.push(async move { (health, self.attempt(health, ask).await) });
            }
            if attempts.is_empty() {
                return Err(failure);
            }
            let retries = silent
                .iter()
                .filter(|(health, _)| health.upstream.protocol == Protocol::Udp)
                .map(|(_, since)| *since + RETRY);
            let hedge = silent
                .last()
                .filter(|_| untried.len() > 0)
                .map(|(health, since)| *since + health.patience());
            timer
                .as_mut()
                .reset(retries.chain(hedge).fold(start + DEADLINE, Instant::min));
            tokio::select! {
                biased;
                Some((health, result)) = attempts.next() => match result {
                    Ok(fresh) => return Ok(fresh),
                    Err(error) => {
                        failure = error;
                        silent.retain(|(other, _)| !std::ptr::eq(*other, health));
                    }
                },
                () = &mut timer => {}
            }
            now = Instant::now();
            if now >= start + DEADLINE {
                return Err(Failure::Silent);
            }
        }
    }

    /// The upstreams in the order to try them. A failing one whose turn it is gets a copy of the query, which no client
    /// waits for.
    fn choose<'a>(self: &Rc<Self>, route: &'a Route, ask: Ask<'_>) -> Vec<&'a Health> {
        let now = Now::read();
        let mut ranked = route
            .upstreams
            .iter()
            .filter(|health| !health.is_looping(now))
            .collect::<Vec<_>>();
        ranked.sort_by_cached_key(|health| health.rank());
        match ranked
            .iter()
            .skip(1)
            .position(|health| health.claim_turn(now))
        {
            Some(index) if ranked[index + 1].is_failing() => {
                self.probe(ranked[index + 1].clone(), ask)
            }
            Some(index) => ranked[..=index + 1].rotate_right(1),
            None => {}
        }
        ranked.into_iter().map(|health| &**health).collect()
    }

    fn probe(self: &Rc<Self>, health: Arc<Health>, ask: Ask<'_>) {
        let (upstreams, question, trust, bounds) = (
            self.clone(),
            ask.question.clone(),
            ask.trust.clone(),
            ask.bounds,
        );
        tokio::task::spawn_local(async move {
            let ask = Ask {
                question: &question,
                bounds,
                edns: shardns_proto::dns::Edns::On,
                trust: &trust,
            };
            // The attempt records its own outcome.
            let _ = timeout(DEADLINE, upstreams.attempt(&health, ask)).await;
        });
    }

    /// Asks one upstream, and records how that went.
    async fn attempt(&self, health: &Health, mut ask: Ask<'_>) -> Result<Fresh, Failure> {
        let mut watch = Unanswered {
            health: Some(health),
            since: Now::read(),
        };
        health.attempted(watch.since);
        let mut response = self.exchange(&health.upstream, ask).await;
        // RFC 6891 6.2.2
        if matches!(response, Ok(Response::FormatError)) {
            ask.edns = dns::Edns::Off;
            response = self.exchange(&health.upstream, ask).await;
        }
        watch.health = None;
        let fail = |failure, why: &dyn std::fmt::Display| {
            health.failed(why);
            Err(failure)
        };
        match response {
            Ok(Response::Answer(fresh)) => {
                let now = Now::read();
                health.succeeded(now.since(watch.since), now);
                Ok(fresh)
            }
            Ok(Response::Failed(code)) => fail(Failure::Refused, &dns::rcode_name(code)),
            Ok(Response::FormatError) => fail(Failure::Refused, &"FORMERR"),
            Ok(Response::Truncated) => fail(Failure::Refused, &"a truncated reply over a stream"),
            Err(error) if is_out_of_files(&error) => {
                Counter::LimitFiles.add();
                Err(Failure::Overloaded)
            }
            Err(error) => fail(Failure::Unreachable, &error),
        }
    }

    async fn exchange(&self, upstream: &Upstream, ask: Ask<'_>) -> io::Result<Response> {
        // The stream transports' futures are large, and boxed so that a plain miss does not carry them.
        match (&upstream.protocol, &upstream.host) {
            (Protocol::Udp, Host::Address(address)) => {
                match self.udp.exchange(*address, ask).await? {
                    Response::Truncated => Box::pin(self.streams.exchange(upstream, ask)).await,
                    response => Ok(response),
                }
            }
            (Protocol::Https { .. }, _) => Box::pin(self.https.exchange(upstream, ask)).await,
            _ => Box::pin(self.streams.exchange(upstream, ask)).await,
        }
    }
}

fn is_out_of_files(error: &io::Error) -> bool {
    const ENFILE: i32 = 23;
    const EMFILE: i32 = 24;
    matches!(error.raw_os_error(), Some(ENFILE | EMFILE))
}

/// Counts an attempt as failed if it is given up after the upstream has had its time.
struct Unanswered<'a> {
    health: Option<&'a Health>,
    since: Now,
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if let Some(health) = self
            .health
            .filter(|health| Now::read().since(self.since) >= health.patience())
        {
            health.failed(&"no reply");
        }
    }
}
