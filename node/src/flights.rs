//! The questions that are with an upstream now. Identical misses, on any worker, share one.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use shardns_cache::ViewId;
use shardns_proto::dns::{Fresh, Question};
use shardns_server::config::Limits;
use shardns_server::limits::{Budget, Grant};
use shardns_server::observe::Counter;
use tokio::sync::SetOnce;

use crate::upstream::Failure;

const SHARDS: usize = 32;

pub(crate) struct Flight {
    pub(crate) view: ViewId,
    pub(crate) question: Question,
    pub(crate) outcome: SetOnce<Result<Fresh, Failure>>,
    hash: u64,
    askers: AtomicUsize,
}

impl Flight {
    /// How many clients have waited for it.
    pub(crate) fn askers(&self) -> usize {
        self.askers.load(Ordering::Relaxed)
    }
}

pub(crate) enum Joined {
    /// The flight is new, and the caller must see it land.
    Leader(Arc<Flight>, Grant),
    Follower(Arc<Flight>),
    Needless,
    /// A limit is reached.
    Refused,
}

/// By the hash of the name, which many questions may share.
type Shard = HashMap<u64, Vec<Arc<Flight>>>;

pub(crate) struct Flights {
    shards: [Mutex<Shard>; SHARDS],
    budget: Arc<Budget>,
    max_waiters: usize,
}

impl Flights {
    pub(crate) fn new(limits: &Limits) -> Self {
        let budget = Budget::new(limits.misses_in_flight, Counter::LimitMisses);
        Self {
            shards: Default::default(),
            budget,
            max_waiters: limits.waiters_per_name,
        }
    }

    /// Joins the flight for `question`, or starts one if it `is_needed`. No flight for it lands while that is asked.
    pub(crate) fn join(
        &self,
        view: ViewId,
        question: &Question,
        askers: usize,
        is_needed: impl FnOnce() -> bool,
    ) -> Joined {
        let hash = question.name.placement();
        let mut shard = self.shard(hash).lock();
        let mut same_name = shard.get(&hash).into_iter().flatten();
        if let Some(flight) =
            same_name.find(|flight| flight.view == view && flight.question == *question)
        {
            if flight.askers() >= self.max_waiters {
                Counter::LimitWaiters.add();
                return Joined::Refused;
            }
            flight.askers.fetch_add(askers, Ordering::Relaxed);
            return Joined::Follower(flight.clone());
        }
        if !is_needed() {
            return Joined::Needless;
        }
        let Some(grant) = self.budget.take(1) else {
            return Joined::Refused;
        };
        let flight = Flight {
            view,
            question: question.clone(),
            outcome: SetOnce::new(),
            hash,
            askers: askers.into(),
        };
        let flight = Arc::new(flight);
        shard.entry(hash).or_default().push(flight.clone());
        Joined::Leader(flight, grant)
    }

    /// Ends a flight and wakes its waiters. Unless it was voided, `store` gets the outcome before another can start.
    pub(crate) fn land(
        &self,
        flight: &Arc<Flight>,
        outcome: Result<Fresh, Failure>,
        store: impl FnOnce(&Result<Fresh, Failure>),
    ) {
        let mut shard = self.shard(flight.hash).lock();
        if let Some(same_name) = shard.get_mut(&flight.hash)
            && let Some(index) = same_name
                .iter()
                .position(|other| Arc::ptr_eq(other, flight))
        {
            same_name.swap_remove(index);
            if same_name.is_empty() {
                shard.remove(&flight.hash);
            }
            store(&outcome);
        }
        drop(shard);
        // Only the holder of the grant lands a flight, and only once.
        let _ = flight.outcome.set(outcome);
    }

    /// Keeps the matching flights out of the cache, and new askers out of them. Those who wait still get the answer.
    pub(crate) fn void(&self, matches: impl Fn(ViewId, &Question) -> bool) {
        for shard in &self.shards {
            shard.lock().retain(|_, same_name| {
                same_name.retain(|flight| !matches(flight.view, &flight.question));
                !same_name.is_empty()
            });
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.budget.used()
    }

    fn shard(&self, hash: u64) -> &Mutex<Shard> {
        &self.shards[(hash >> 56) as usize % SHARDS]
    }
}
