//! Decides for one query which upstream is asked, when the next one is, and when to give up.

use std::sync::Arc;
use std::time::Duration;

use shardns_server::clock::Now;
use shardns_server::config::{Protocol, UpstreamOrder};

use super::failure::Failure;
use super::health::Health;
use super::route::Route;

/// Leaves time for SERVFAIL to reach the client within 4 s, before a stub's own 5 s have passed.
pub(super) const DEADLINE: Duration = Duration::from_millis(3600);
/// A datagram may have been lost. The second try comes before a stale answer would be given.
const RETRY_AFTER: Duration = Duration::from_millis(1500);

/// The order in which one query tries a route's upstreams.
pub(super) struct Order<'a> {
    pub(super) upstreams: Vec<&'a Arc<Health>>,
    /// A failing upstream whose turn it is. It gets a copy of the query, which no client waits for.
    pub(super) probe: Option<&'a Arc<Health>>,
}

impl<'a> Order<'a> {
    /// The upstreams that do not loop, with the best first.
    pub(super) fn ranked(route: &'a Route, now: Now) -> Vec<&'a Arc<Health>> {
        let mut upstreams: Vec<_> = route
            .upstreams
            .iter()
            .filter(|health| !health.is_looping(now))
            .collect();
        // Other workers change the ranks meanwhile, so each is read once.
        match route.order {
            UpstreamOrder::Fastest => upstreams.sort_by_cached_key(|health| health.rank()),
            UpstreamOrder::Listed => upstreams.sort_by_cached_key(|health| health.is_resting()),
        }
        upstreams
    }

    /// Puts the best upstream first, unless a slower one is due to be measured again.
    pub(super) fn of(route: &'a Route, now: Now) -> Self {
        let mut upstreams = Self::ranked(route, now);
        let mut probe = None;
        for index in 1..upstreams.len() {
            let health = upstreams[index];
            // A fallback's speed decides nothing, so it is not measured.
            let is_spare = route.order == UpstreamOrder::Listed && !health.is_resting();
            if is_spare || !health.claim_turn(now) {
                continue;
            }
            if health.is_failing() {
                probe = Some(health);
            } else {
                upstreams[..=index].rotate_right(1);
            }
            break;
        }
        Self { upstreams, probe }
    }
}

/// What to do next for a query that has no answer yet.
pub(super) enum Step<'a> {
    /// Start an attempt on `upstream`, leave the earlier attempts running, and wait.
    Ask { upstream: &'a Health, until: Now },
    /// Wait for the attempts that are running.
    Wait { until: Now },
    /// The clients' deadline has come. Nobody is asked any more, but a reply may still come.
    Overdue { until: Now },
    /// End the query.
    GiveUp(Failure),
}

/// The progress of one query through its upstreams.
pub(super) struct Schedule<'a> {
    untried: std::vec::IntoIter<&'a Arc<Health>>,
    /// The upstreams that have been asked and have said nothing, the latest last.
    silent: Vec<Asked<'a>>,
    /// A retry runs beside the first attempt, so there may be more of these than silent upstreams.
    running_attempts: usize,
    last_failure: Option<Failure>,
    /// When the clients must have their answer.
    deadline: Now,
    /// When replies are no longer waited for.
    end: Now,
    is_overdue: bool,
}

struct Asked<'a> {
    upstream: &'a Health,
    at: Now,
}

impl<'a> Schedule<'a> {
    /// Starts a query that tries `upstreams` in the order given.
    pub(super) fn new(upstreams: Vec<&'a Arc<Health>>, timeout: Duration, now: Now) -> Self {
        Self {
            untried: upstreams.into_iter(),
            silent: Vec::new(),
            running_attempts: 0,
            last_failure: None,
            deadline: now + DEADLINE.min(timeout),
            end: now + timeout,
            is_overdue: false,
        }
    }

    /// Call this at the start, after each failed attempt, and when the last step's `until` has come.
    pub(super) fn step(&mut self, now: Now) -> Step<'a> {
        if now >= self.deadline {
            if now >= self.end || self.running_attempts == 0 {
                return Step::GiveUp(Failure::Silent);
            }
            if std::mem::replace(&mut self.is_overdue, true) {
                return Step::Wait { until: self.end };
            }
            return Step::Overdue { until: self.end };
        }
        if let Some(upstream) = self.take_next(now) {
            self.silent.push(Asked { upstream, at: now });
            self.running_attempts += 1;
            let until = self.next_step_at();
            return Step::Ask { upstream, until };
        }
        if self.running_attempts == 0 {
            // If nothing failed then nobody was asked, because every upstream loops.
            return Step::GiveUp(self.last_failure.unwrap_or(Failure::Loop));
        }
        let until = self.next_step_at();
        Step::Wait { until }
    }

    /// Records that an attempt ended without an answer. That upstream is not asked again.
    pub(super) fn failed(&mut self, upstream: &Health, failure: Failure) {
        self.running_attempts -= 1;
        self.last_failure = Some(failure);
        self.silent
            .retain(|asked| !std::ptr::eq(asked.upstream, upstream));
    }

    /// An upstream that has not been asked, or else one that is due for a retry.
    fn take_next(&mut self, now: Now) -> Option<&'a Health> {
        if let Some(upstream) = self.untried.next() {
            return Some(upstream);
        }
        let is_due = |asked: &Asked<'_>| asked.retry_at().is_some_and(|due| now >= due);
        let index = self.silent.iter().position(is_due)?;
        Some(self.silent.remove(index).upstream)
    }

    fn next_step_at(&self) -> Now {
        let retries = self.silent.iter().filter_map(Asked::retry_at);
        retries.chain(self.hedge_at()).fold(self.deadline, Now::min)
    }

    /// When to ask one more upstream because the latest one is overdue.
    fn hedge_at(&self) -> Option<Now> {
        if self.untried.as_slice().is_empty() {
            return None;
        }
        let latest = self.silent.last()?;
        Some(latest.at + latest.upstream.patience())
    }
}

impl Asked<'_> {
    /// Only datagrams are sent again. A stream does that itself.
    fn retry_at(&self) -> Option<Now> {
        let is_udp = self.upstream.upstream.protocol == Protocol::Udp;
        is_udp.then(|| self.at + RETRY_AFTER)
    }
}

#[cfg(test)]
mod tests {
    use shardns_cache::ViewId;
    use shardns_proto::dns::Name;

    use super::*;
    use crate::settings::Settings;
    use crate::testing::config;

    fn at(millis: u64) -> Now {
        Now::from_millis(millis)
    }

    /// One upstream for each scheme. The tests name an upstream by its index.
    fn upstreams(schemes: &[&str]) -> Vec<Arc<Health>> {
        let mut all = Vec::new();
        for (scheme, port) in schemes.iter().zip(5301..) {
            let upstream = format!("{scheme}://127.0.0.1:{port}").parse().unwrap();
            all.push(Health::new(upstream, at(0)));
        }
        all
    }

    fn route(all: &[Arc<Health>]) -> Route {
        let settings = Settings::load(&config(), None, at(0)).unwrap();
        Route {
            upstreams: all.to_vec(),
            ..settings
                .route(ViewId::default(), &Name::ROOT)
                .unwrap()
                .clone()
        }
    }

    fn index_of(all: &[Arc<Health>], upstream: &Health) -> usize {
        let is_it = |health: &Arc<Health>| health.upstream == upstream.upstream;
        all.iter().position(is_it).unwrap()
    }

    fn order(all: &[Arc<Health>], millis: u64) -> Vec<usize> {
        let route = route(all);
        let order = Order::of(&route, at(millis)).upstreams;
        order.iter().map(|health| index_of(all, health)).collect()
    }

    fn describe(all: &[Arc<Health>], step: Step<'_>) -> String {
        match step {
            Step::Ask { upstream, until } => {
                format!("ask {} until {}", index_of(all, upstream), until.millis())
            }
            Step::Wait { until } => format!("wait until {}", until.millis()),
            Step::Overdue { until } => format!("overdue until {}", until.millis()),
            Step::GiveUp(failure) => format!("{failure:?}"),
        }
    }

    /// Every step of a query to which nobody replies.
    fn steps_in_silence(all: &[Arc<Health>]) -> Vec<String> {
        let mut schedule = Schedule::new(all.iter().collect(), DEADLINE, at(0));
        let mut now = at(0);
        let mut steps = Vec::new();
        loop {
            let step = schedule.step(now);
            let (Step::Ask { until, .. } | Step::Wait { until }) = step else {
                steps.push(describe(all, step));
                return steps;
            };
            steps.push(describe(all, step));
            now = until;
        }
    }

    #[test]
    fn a_silent_stream_is_asked_once() {
        let steps = steps_in_silence(&upstreams(&["tcp"]));
        assert_eq!(steps, ["ask 0 until 3600", "Silent"]);
    }

    #[test]
    fn silent_udp_upstreams_are_hedged_and_then_retried_until_the_deadline() {
        let expected = [
            "ask 0 until 400",
            "ask 1 until 1500",
            "ask 0 until 1900",
            "ask 1 until 3000",
            "ask 0 until 3400",
            "ask 1 until 3600",
            "Silent",
        ];
        assert_eq!(steps_in_silence(&upstreams(&["udp", "udp"])), expected);
    }

    #[test]
    fn the_hedge_waits_longer_for_a_distant_upstream() {
        let all = upstreams(&["tcp", "tcp"]);
        all[0].succeeded(at(0), at(200));
        let expected = ["ask 0 until 800", "ask 1 until 3600", "Silent"];
        assert_eq!(steps_in_silence(&all), expected);
    }

    #[test]
    fn a_failure_moves_on_at_once_and_the_last_one_is_reported() {
        let all = upstreams(&["udp", "udp"]);
        let mut schedule = Schedule::new(all.iter().collect(), DEADLINE, at(0));
        assert_eq!(describe(&all, schedule.step(at(0))), "ask 0 until 400");
        schedule.failed(&all[0], Failure::Unreachable);
        assert_eq!(describe(&all, schedule.step(at(5))), "ask 1 until 1505");
        schedule.failed(&all[1], Failure::Refused);
        assert_eq!(describe(&all, schedule.step(at(9))), "Refused");
    }

    #[test]
    fn a_failed_retry_leaves_the_first_attempt_its_time() {
        let all = upstreams(&["udp"]);
        let mut schedule = Schedule::new(all.iter().collect(), DEADLINE, at(0));
        assert_eq!(describe(&all, schedule.step(at(0))), "ask 0 until 1500");
        assert_eq!(describe(&all, schedule.step(at(1500))), "ask 0 until 3000");
        schedule.failed(&all[0], Failure::Refused);
        assert_eq!(describe(&all, schedule.step(at(1510))), "wait until 3600");
    }

    #[test]
    fn after_the_deadline_nobody_is_asked_and_a_reply_is_still_awaited() {
        let all = upstreams(&["udp"]);
        let mut schedule = Schedule::new(all.iter().collect(), Duration::from_secs(10), at(0));
        let steps = [0, 3600, 5000, 10_000].map(|millis| describe(&all, schedule.step(at(millis))));
        assert_eq!(
            steps,
            [
                "ask 0 until 1500",
                "overdue until 10000",
                "wait until 10000",
                "Silent"
            ]
        );
    }

    #[test]
    fn upstreams_that_loop_are_not_asked() {
        let all = upstreams(&["udp", "udp"]);
        all[0].found_looping(at(0));
        assert_eq!(order(&all, 0), [1]);
        all[1].found_looping(at(0));
        let route = route(&all);
        let mut schedule = Schedule::new(Order::of(&route, at(0)).upstreams, DEADLINE, at(0));
        assert_eq!(describe(&all, schedule.step(at(0))), "Loop");
    }

    #[test]
    fn the_fastest_goes_first_but_each_slower_one_gets_a_query_in_30_seconds() {
        let all = upstreams(&["udp", "udp", "udp"]);
        for (health, latency) in all.iter().zip([30, 10, 20]) {
            health.succeeded(at(0), at(latency));
        }
        assert_eq!(order(&all, 29_999), [1, 2, 0]);
        assert_eq!(order(&all, 30_000), [2, 1, 0]);
        assert_eq!(order(&all, 30_000), [0, 1, 2]);
        assert_eq!(order(&all, 30_000), [1, 2, 0]);
    }

    #[test]
    fn a_failing_upstream_goes_last_and_gets_a_probe_in_2_seconds() {
        let all = upstreams(&["udp", "udp"]);
        all[0].failed(&"REFUSED");
        all[1].succeeded(at(0), at(500));
        let probe = |millis| {
            let route = route(&all);
            let order = Order::of(&route, at(millis));
            assert_eq!(index_of(&all, order.upstreams[0]), 1);
            order.probe.map(|health| index_of(&all, health))
        };
        assert_eq!(probe(1999), None);
        assert_eq!(probe(2000), Some(0));
        assert_eq!(probe(3999), None);
        assert_eq!(probe(4000), Some(0));
    }
}
