//! What is known of one upstream, from every attempt of every worker.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Duration;

use shardns_proto::grpc::UpstreamStatus;
use shardns_server::clock::Now;
use shardns_server::config::Upstream;

/// After so many failures in a row an upstream is reported as resting. It ranks behind the others from the first.
const RESTING: u64 = 3;
/// How often, in milliseconds, an upstream that is passed over gets a query: a copy if it is failing, else a real one.
const PROBE_EVERY: i64 = 2000;
const REMEASURE_EVERY: i64 = 30_000;
/// How long a loop counts as proven, and how often one is looked for.
const LOOP_FOR: i64 = 30_000;

pub(crate) struct Health {
    pub(crate) upstream: Upstream,
    /// Smoothed, in microseconds; 0 until it is measured, so that each upstream gets tried.
    latency: AtomicU64,
    failures_in_a_row: AtomicU64,
    attempts: AtomicU64,
    failures: AtomicU64,
    tried_at: AtomicI64,
    measured_at: AtomicI64,
    loop_checked_at: AtomicI64,
    loop_found_at: AtomicI64,
}

/// True for one caller in each `period`.
fn claim(last: &AtomicI64, period: i64, now: Now) -> bool {
    last.fetch_update(Relaxed, Relaxed, |last| {
        (now.millis() - last >= period).then_some(now.millis())
    })
    .is_ok()
}

impl Health {
    pub(crate) fn new(upstream: Upstream) -> Arc<Self> {
        let [latency, failures_in_a_row, attempts, failures] = Default::default();
        let [tried_at, measured_at] = [Now::read().millis(); 2].map(AtomicI64::new);
        let [loop_checked_at, loop_found_at] = [-LOOP_FOR; 2].map(AtomicI64::new);
        Arc::new(Self {
            upstream,
            latency,
            failures_in_a_row,
            attempts,
            failures,
            tried_at,
            measured_at,
            loop_checked_at,
            loop_found_at,
        })
    }

    /// Lower is better.
    pub(super) fn rank(&self) -> (u64, u64) {
        (
            self.failures_in_a_row.load(Relaxed).min(RESTING),
            self.latency.load(Relaxed),
        )
    }

    pub(super) fn is_failing(&self) -> bool {
        self.failures_in_a_row.load(Relaxed) > 0
    }

    /// How long to wait for it before another upstream is asked too.
    pub(super) fn patience(&self) -> Duration {
        Duration::from_micros(4 * self.latency.load(Relaxed))
            .clamp(Duration::from_millis(400), Duration::from_secs(1))
    }

    /// Whether it has been passed over for so long that the caller should try it.
    pub(super) fn claim_turn(&self, now: Now) -> bool {
        claim(
            &self.tried_at,
            if self.is_failing() {
                PROBE_EVERY
            } else {
                REMEASURE_EVERY
            },
            now,
        )
    }

    pub(super) fn attempted(&self, now: Now) {
        self.attempts.fetch_add(1, Relaxed);
        self.tried_at.store(now.millis(), Relaxed);
    }

    pub(super) fn succeeded(&self, took: Duration, now: Now) {
        let (old, sample) = (self.latency.load(Relaxed), took.as_micros().max(1) as u64);
        // An old measurement says little, and one slow name little about a busy upstream.
        let is_outdated =
            old == 0 || now.millis() - self.measured_at.swap(now.millis(), Relaxed) > PROBE_EVERY;
        self.latency.store(
            if is_outdated {
                sample
            } else {
                (old * 7 + sample) / 8
            },
            Relaxed,
        );
        if self.failures_in_a_row.swap(0, Relaxed) >= RESTING {
            tracing::info!(upstream = %self.upstream, "the upstream answers again");
        }
    }

    pub(super) fn failed(&self, why: &dyn std::fmt::Display) {
        self.failures.fetch_add(1, Relaxed);
        if self.failures_in_a_row.fetch_add(1, Relaxed) + 1 == RESTING {
            tracing::warn!(upstream = %self.upstream, %why, "the upstream is failing");
        }
    }

    pub(super) fn claim_loop_check(&self, now: Now) -> bool {
        claim(&self.loop_checked_at, LOOP_FOR, now)
    }

    pub(super) fn found_looping(&self, now: Now) {
        self.loop_found_at.store(now.millis(), Relaxed);
    }

    pub(super) fn is_looping(&self, now: Now) -> bool {
        now.millis() - self.loop_found_at.load(Relaxed) < LOOP_FOR
    }

    pub(crate) fn status(&self) -> UpstreamStatus {
        let state = match self.failures_in_a_row.load(Relaxed) {
            _ if self.is_looping(Now::read()) => "looping",
            RESTING.. => "resting",
            _ => "healthy",
        };
        UpstreamStatus {
            address: self.upstream.to_string(),
            state: state.into(),
            latency_seconds: self.latency.load(Relaxed) as f64 / 1e6,
            attempts: self.attempts.load(Relaxed),
            failures: self.failures.load(Relaxed),
        }
    }
}
