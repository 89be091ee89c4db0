//! The pace of bulk work, which leaves the upstreams room for other clients.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use shardns_proto::batch;
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// Bulk work has at most `BURST` queries on each worker that are unanswered and younger than `BEAT`. An
/// upstream that keeps up sets the pace. A distant one gets about 6,000 queries a second, which is enough
/// for the largest batch within the deadline. An upstream that drops queries slows the work further,
/// through its throttle.
const BURST: usize = 64;
const BEAT: Duration = Duration::from_millis(10);
/// The most names that one request has open or queued, so that another's never wait behind more.
pub(super) const MAX_OPEN: usize = 1024;
/// The second reply leaves this long before a router would give up on it.
const MARGIN: Duration = Duration::from_millis(200);

/// Gives batches and the warm start their turns, first come first served.
pub(super) struct Pace {
    open: Semaphore,
    young: Semaphore,
}

impl Pace {
    /// `open` is the most names that may wait for an upstream at once.
    pub(super) fn new(open: usize) -> Self {
        Self {
            open: Semaphore::new(open.clamp(1, Semaphore::MAX_PERMITS)),
            young: Semaphore::new(BURST),
        }
    }

    /// Waits for a turn, and then runs the work that `start` gives.
    pub(super) async fn run<F: Future>(&self, start: impl FnOnce() -> F) -> F::Output {
        let _open = self.open.acquire().await;
        let young = self.young.acquire().await;
        // The work is made only now, so that a name which is queueing holds next to no memory.
        let mut work = Box::pin(start());
        if let Ok(result) = timeout(BEAT, &mut work).await {
            return result;
        }
        drop(young);
        work.await
    }

    /// Runs `resolve` on each of `names`, many at once, until all are done or the deadline has come.
    pub(super) async fn run_all<T>(
        &self,
        names: impl Iterator<Item = T>,
        resolve: impl AsyncFn(T),
    ) {
        let all =
            stream::iter(names).for_each_concurrent(MAX_OPEN, |name| self.run(|| resolve(name)));
        // The names that are still open then have no result.
        let _ = timeout(batch::DEADLINE - MARGIN, all).await;
    }
}
