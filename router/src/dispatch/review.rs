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
    /// Whether one of those shows no sign of having lost its upstream.
    pub(super) has_sound_peers: bool,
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
            (NameResult::Outdated, _) if on_miss != OnMiss::Refetch => Some(attempt.again()),
            (NameResult::Answer | NameResult::Outdated, Reason::Retry(failed)) => {
                fetches.outdone(failed);
                None
            }
            (NameResult::Answer | NameResult::Outdated, _) => None,
            // The fault is this node's, so the name is owed a try on a sound one.
            (NameResult::Failure, _)
                if on_miss != OnMiss::Decline
                    && self.has_sound_peers
                    && fetches.is_suspect(self.instance) =>
            {
                Some(attempt.again().because(Reason::Retry(self.instance)))
                    .filter(|next| next.is_allowed())
            }
            (NameResult::Failure, Reason::Retry(_)) => None,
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
