//! Counters. Each thread writes only its own, so counting takes no lock and shares no cache line.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use shardns_proto::grpc::Traffic;

use crate::clock::Now;

/// A metric's name and help, and the label and value of each of its counters.
pub(super) type Family = (
    &'static str,
    &'static str,
    &'static [(Counter, &'static [(&'static str, &'static str)])],
);

macro_rules! counters {
    ($($name:literal $help:literal { $($counter:ident $($label:ident = $value:literal)?,)* })*) => {
        /// Something that is counted.
        #[derive(Clone, Copy, Debug)]
        #[non_exhaustive]
        pub enum Counter { $($($counter,)*)* }

        const COUNTERS: usize = [$($(Counter::$counter,)*)*].len();
        pub(super) const FAMILIES: &[Family] =
            &[$(($name, $help, &[$((Counter::$counter, &[$((stringify!($label), $value))?]),)*]),)*];
    };
}

counters! {
    "queries" "DNS queries, and names in batch requests" { DnsQueries protocol = "dns", BatchNames protocol = "batch", }
    "batch_requests" "Requests of the batch protocol" { BatchRequests, }
    "bad_messages" "Messages that were not queries" { Rejected action = "rejected", Ignored action = "ignored", }
    "denied" "Queries and batches from clients outside allow" { Denied, }
    "send_errors" "Batches of UDP replies of which the kernel refused some" { SendErrors, }
    "cache_hits" "Look-ups that found a fresh entry" { Hits, }
    "cache_misses" "Look-ups that found no fresh entry" { Misses, }
    "stale_answers" "Expired answers given because no upstream answered" { Stale, }
    "local_answers" "Answers from hosts and zone files" { Local, }
    "refreshes" "Popular entries fetched ahead of their expiry" { Refreshes, }
    "failures" "Queries that failed because no upstream or node answered" { Failures, }
    "filtered" "Queries kept from the upstreams" {
        ShieldBlocked reason = "flood_pattern", ShieldLimited reason = "flood_rate", NotAHost reason = "invalid_hostname",
    }
    "upstream_ignored" "Upstream replies that matched no query or did not parse" { UpstreamIgnored, }
    "handoff_entries" "Entries moved between nodes" { HandoffSent direction = "sent", HandoffReceived direction = "received", }
    "snapshots" "Attempts to save a snapshot" { SnapshotSaved result = "ok", SnapshotFailed result = "error", }
    "hot_answer_hits" "Queries that the router answered from its hot answers" { HotHits, }
    "failovers" "Links that broke or went silent" { Failovers, }
    "resent" "Queries and batch shares sent again, to another node" { Resent, }
    "reloads" "Attempts to load the configuration again" { Reloaded result = "ok", ReloadFailed result = "error", }
    "log_suppressed" "Log lines dropped by the rate limit" { LogSuppressed, }
    "limit_refusals" "Refusals and closed connections, by the limit that was reached" {
        LimitMisses limit = "misses_in_flight",
        LimitWaiters limit = "waiters_per_name",
        LimitOpenQueries limit = "open_queries",
        LimitConnections limit = "tcp_connections",
        LimitClientConnections limit = "tcp_connections_per_client",
        LimitIdle limit = "tcp_idle_timeout",
        LimitSlow limit = "tcp_slow_timeout",
        LimitBatchMemory limit = "batch_memory",
        LimitLinkQueue limit = "link_queue",
        LimitGrpcSize limit = "grpc_message_size",
        LimitRate limit = "client_queries_per_second",
        LimitFiles limit = "open_files",
    }
}

/// Bucket `i` of the waits holds those of under `64 << i` microseconds, and the last all longer ones.
pub(super) const BUCKETS: usize = 18;
const WAIT_SUM: usize = COUNTERS + BUCKETS;
const CELLS: usize = WAIT_SUM + 1;

#[repr(align(128))]
struct Cells([AtomicU64; CELLS]);

static THREADS: Mutex<Vec<Arc<Cells>>> = Mutex::new(Vec::new());

thread_local! {
    static OWN: Arc<Cells> = {
        let mut threads = THREADS.lock();
        // A thread that has ended leaves its cells to the next.
        threads.iter().find(|cells| Arc::strong_count(cells) == 1).cloned().unwrap_or_else(|| {
            let cells = Arc::new(Cells([const { AtomicU64::new(0) }; CELLS]));
            threads.push(cells.clone());
            cells
        })
    };
}

#[inline]
fn add(cell: usize, amount: u64) {
    OWN.with(|cells| {
        cells.0[cell].store(cells.0[cell].load(Relaxed).wrapping_add(amount), Relaxed)
    });
}

fn total(cell: usize) -> u64 {
    THREADS
        .lock()
        .iter()
        .map(|cells| cells.0[cell].load(Relaxed))
        .sum()
}

impl Counter {
    #[inline]
    pub fn add(self) {
        self.add_many(1);
    }

    #[inline]
    pub fn add_many(self, amount: u64) {
        add(self as usize, amount);
    }

    /// The sum over all threads.
    pub fn total(self) -> u64 {
        total(self as usize)
    }
}

/// Counts how long a query waited for a node or an upstream.
pub fn record_wait(wait: Duration) {
    let micros = wait.as_micros() as u64;
    add(
        COUNTERS
            + (micros / 64)
                .checked_ilog2()
                .map_or(0, |log| log as usize + 1)
                .min(BUCKETS - 1),
        1,
    );
    add(WAIT_SUM, micros);
}

/// The count in each bucket, and the sum of all waits in seconds.
pub(super) fn waits() -> ([u64; BUCKETS], f64) {
    (
        std::array::from_fn(|bucket| total(COUNTERS + bucket)),
        total(WAIT_SUM) as f64 / 1e6,
    )
}

pub(super) fn bucket_bound(bucket: usize) -> f64 {
    (64u64 << bucket) as f64 / 1e6
}

/// The traffic of the last second.
#[derive(Clone)]
pub struct Meter(Arc<Mutex<Traffic>>);

impl Meter {
    pub fn start() -> Self {
        let meter = Self(Arc::default());
        let traffic = meter.0.clone();
        let read = || {
            let sum =
                |counters: &[Counter]| counters.iter().map(|counter| counter.total()).sum::<u64>();
            let queries = sum(&[Counter::DnsQueries, Counter::BatchNames]);
            (
                Now::read(),
                [
                    queries,
                    sum(&[Counter::Hits, Counter::HotHits]),
                    sum(&[Counter::Misses]),
                ],
                waits().0,
            )
        };
        tokio::spawn(async move {
            let mut before = read();
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                let after = read();
                let rate = |index: usize| {
                    (after.1[index] - before.1[index]) as f64
                        / after.0.since(before.0).as_secs_f64()
                };
                let waits = std::array::from_fn(|bucket| after.2[bucket] - before.2[bucket]);
                *traffic.lock() = Traffic {
                    queries_per_second: rate(0),
                    hits_per_second: rate(1),
                    misses_per_second: rate(2),
                    wait_p50_seconds: quantile(waits, 0.5),
                    wait_p99_seconds: quantile(waits, 0.99),
                };
                before = after;
            }
        });
        meter
    }

    pub fn traffic(&self) -> Traffic {
        *self.0.lock()
    }
}

fn quantile(buckets: [u64; BUCKETS], quantile: f64) -> f64 {
    let (rank, mut seen) = (buckets.iter().sum::<u64>() as f64 * quantile, 0);
    let reaches = |count: &u64| {
        seen += count;
        seen > 0 && seen as f64 >= rank
    };
    buckets.iter().position(reaches).map_or(0.0, bucket_bound)
}
