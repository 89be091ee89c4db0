//! Whether what a node says of a name goes to the client, or the name goes on to another node.

use shardns_proto::link::OnMiss;
use shardns_server::clock::Now;

use super::attempt::{Attempt, Reason};
use super::fetches::Fetches;

/// What a node has replied for one name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NameResult {
    Answer,
    /// An answer from a node that has missed a flush of the name.
    Outdated,
    /// The node has failed, or has declined the name.
    Failure,
}

/// The node that a reply comes from.
pub(super) struct Replier {
    pub(super) instance: u64,
    /// Whether another node is in reach.
    pub(super) has_peers: bool,
}

impl Replier {
    /// The attempt with which a name goes on, unless its client is to have `result`.
    #[inline]
    pub(super) fn next_attempt(
        &self,
        fetches: &mut Fetches,
        result: NameResult,
        attempt: Attempt,
        on_miss: OnMiss,
        now: Now,
    ) -> Option<Attempt> {
        match (result, attempt.reason) {
            (NameResult::Outdated, _) => Some(attempt.again()),
            (NameResult::Answer, Reason::Retry(failed)) => {
                fetches.outdone(failed);
                None
            }
            (NameResult::Answer, _) | (NameResult::Failure, Reason::Retry(_)) => None,
            (NameResult::Failure, _) if on_miss == OnMiss::Decline => {
                Some(attempt.because(Reason::Diverted(self.instance)))
            }
            (NameResult::Failure, _) => {
                let is_retried = self.has_peers && fetches.claim_retry(self.instance, now);
                is_retried.then_some(attempt.because(Reason::Retry(self.instance)))
            }
        }
    }
}
