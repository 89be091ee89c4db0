//! How much it is worth to keep an entry. It decides what stays, and the order in which entries move.

use crate::clock::Millis;
use crate::entry::{POPULAR, Record};

/// A rank from 0 to [`Worth::LEVELS`] - 1. An expired entry ranks below every live one, and a live
/// one ranks a level higher for each doubling of its uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Worth(u8);

impl Worth {
    /// The number of ranks.
    pub const LEVELS: usize = 10;
    /// The lowest rank of an entry that has not expired.
    pub const LIVE: Self = Self(2);

    /// The worth of `record` at the time `now`.
    pub fn of(record: &Record<'_>, now: Millis) -> Self {
        if record.expires <= now {
            return Self((record.uses >= POPULAR).into());
        }
        Self::live(record.uses)
    }

    /// The worth of an entry that has not expired.
    pub(crate) fn live(uses: u8) -> Self {
        Self(Self::LIVE.0 + doublings(uses))
    }

    /// The rank as a number.
    pub fn level(self) -> usize {
        self.0.into()
    }
}

/// How often a count of 1 has doubled to reach `uses`.
pub(crate) fn doublings(uses: u8) -> u8 {
    uses.max(1).ilog2() as u8
}
