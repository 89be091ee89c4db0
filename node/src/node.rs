//! What the threads of a node share.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use shardns_cache::{Cache, Policy, Record, Sizing, Verdict};
use shardns_cluster::gossip::Gossip;
use shardns_cluster::{Channels, FlushLog, Scope};
use shardns_server::clock::Now;
use shardns_server::config::{self, Config};
use shardns_server::limits::Budget;
use shardns_server::observe::Meter;
use tokio::sync::{RwLock, watch};

use crate::flights::Flights;
use crate::flood::Flood;
use crate::settings::Settings;
use crate::status::Board;

/// How often the tries are looked at while names are arriving, and while none are.
const BUSY_CHECK: Duration = Duration::from_millis(100);
const QUIET_CHECK: Duration = Duration::from_millis(500);
const QUIET_AFTER: Duration = Duration::from_secs(1);

/// Where a node is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Starting,
    Serving,
    Draining,
    /// Its entries are handed over, and it is dead in the table.
    Drained,
}

pub(crate) struct Node {
    /// As it was at the start. What can be reloaded is in `settings`.
    pub(crate) config: Config,
    pub(crate) settings: ArcSwap<Settings>,
    pub(crate) cache: Cache,
    pub(crate) flights: Flights,
    pub(crate) open_queries: Arc<Budget>,
    pub(crate) flood: Flood,
    pub(crate) gossip: Arc<Gossip>,
    /// For all calls but gossip, which must not queue behind a hand-off.
    pub(crate) peers: Channels,
    /// The flushes that the cache has had. Whoever imports or exports entries holds this for reading.
    pub(crate) flushed: RwLock<FlushLog>,
    pub(crate) phase: watch::Sender<Phase>,
    pub(crate) board: Board,
    pub(crate) meter: Meter,
}

/// The cache's policy for a configured one.
pub fn eviction_policy(policy: config::Policy) -> Policy {
    match policy {
        config::Policy::Lirs => Policy::Lirs,
        config::Policy::Lru => Policy::Lru,
        config::Policy::Heat => Policy::Heat,
    }
}

pub(crate) fn sizing(config: &Config) -> Sizing {
    Sizing {
        max_memory: config.cache.max_memory.bytes(),
        max_entries: config.cache.max_entries,
        policy: eviction_policy(config.cache.policy),
        standby_percent: config.cluster.standby_percent,
    }
}

impl Node {
    pub(crate) fn advance(&self, phase: Phase) {
        self.phase
            .send_if_modified(|present| std::mem::replace(present, phase.max(*present)) < phase);
    }

    pub(crate) async fn reached(&self, phase: Phase) {
        // The sender lives as long as `self`.
        let _ = self
            .phase
            .subscribe()
            .wait_for(|present| *present >= phase)
            .await;
    }

    /// Applies the flushes that gossip has brought and the cache has not had.
    pub(crate) async fn apply_flushes(self: &Arc<Self>) {
        if self.flushed.read().await.digest() == self.gossip.view().flushes.digest() {
            return;
        }
        let node = self.clone();
        blocking(move || {
            let mut flushed = node.flushed.blocking_write();
            let log = node.gossip.view().flushes.clone();
            node.flush(&log.since(&flushed));
            *flushed = log;
        })
        .await;
    }

    fn flush(&self, scopes: &[Scope]) {
        // Queries in flight go first: one that ended later would put its answer back.
        self.flights
            .void(|_, question| scopes.iter().any(|scope| scope.covers(&question.name)));
        let mut removed = 0u64;
        let mut remove = |record: &Record<'_>| {
            let is_covered = scopes
                .iter()
                .any(|scope| scope.covers(&record.question.name));
            removed += u64::from(is_covered);
            if is_covered {
                Verdict::Remove
            } else {
                Verdict::Keep
            }
        };
        for scope in scopes {
            match scope {
                Scope::Name(name) => self
                    .cache
                    .visit_name(name, Now::read().millis(), &mut remove),
                Scope::Zone(_) => {
                    self.cache.scan_all(Now::read().millis(), &mut remove);
                    break;
                }
            }
        }
        tracing::info!(flushes = scopes.len(), entries = removed, "flushed");
    }

    /// Merges and sweeps the cache for ever. It has a thread of its own.
    pub(crate) fn maintain(&self) -> ! {
        let (mut inserts, mut inserted_at) = (0, Now::read());
        loop {
            let now = Now::read();
            if std::mem::replace(&mut inserts, self.cache.stats().inserts) != inserts {
                inserted_at = now;
            }
            let quiet = now.since(inserted_at) >= QUIET_AFTER;
            self.cache.merge(if quiet {
                shardns_cache::Activity::Quiet
            } else {
                shardns_cache::Activity::Busy
            });
            self.cache
                .sweep(now.millis() - i64::from(self.settings.load().max_stale) * 1000);
            self.flood.purge(&self.cache);
            // mimalloc returns what merges have freed only when it frees a whole page, which an idle node never does.
            drop(std::hint::black_box(Vec::<u8>::with_capacity(2 << 20)));
            std::thread::sleep(if quiet { QUIET_CHECK } else { BUSY_CHECK });
        }
    }
}

/// Runs work that takes long or touches the disk off the control thread.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The process is ending.
        Err(_) => std::future::pending().await,
    }
}
