//! What a query or a batch's name has been through, which decides where it may go next.

/// A query or share that has been sent so often is not sent again.
pub(super) const MAX_TRIES: u8 = 4;

/// One sending of a query or a share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Attempt {
    /// The number of links that have failed under it, or have given an answer that was flushed.
    pub(super) tries: u8,
    pub(super) reason: Reason,
}

/// Why a node is asked. The other nodes are given by their instance numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reason {
    /// It is the first in line for the name.
    InLine,
    /// That node has no upstream, and does not hold the name.
    Diverted(u64),
    /// That node has failed to resolve the name.
    Retry(u64),
}

impl Attempt {
    pub(super) const FIRST: Self = Self {
        tries: 0,
        reason: Reason::InLine,
    };

    /// The attempt that follows when this one is lost.
    pub(super) fn again(self) -> Self {
        Self {
            tries: self.tries.saturating_add(1),
            ..self
        }
    }

    pub(super) fn because(self, reason: Reason) -> Self {
        Self { reason, ..self }
    }

    #[inline]
    pub(super) fn is_allowed(self) -> bool {
        self.tries < MAX_TRIES
    }

    /// The node that could not resolve the name, if there is one.
    #[inline]
    pub(super) fn left(self) -> Option<u64> {
        match self.reason {
            Reason::InLine => None,
            Reason::Diverted(instance) | Reason::Retry(instance) => Some(instance),
        }
    }
}
