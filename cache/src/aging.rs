//! When the counts of uses are halved, so that an entry is worth what it has been lately.

use std::ops::Range;

use crate::blocks::BLOCK;
use crate::clock::Millis;

/// Counts are halved every 3 hours, which takes the highest count down to 1 within a day.
const HALF_LIFE: Millis = 3 * 60 * 60 * 1000;
/// This many halvings take any count down to 1.
const MAX_HALVINGS: Millis = u8::BITS as Millis - 1;

/// A few slots whose counts are due to be halved.
pub(crate) struct Step {
    pub(crate) slots: Range<usize>,
    pub(crate) halvings: u32,
}

/// The progress of a round through a shard's slots.
#[derive(Default)]
pub(crate) struct Aging {
    /// When the next round is due. The first step sets it.
    due: Option<Millis>,
    /// The slots that the present round has yet to visit.
    left: Range<usize>,
    halvings: u32,
}

impl Aging {
    /// The next block of a shard of `slots` slots, if a round is due or under way.
    pub(crate) fn step(&mut self, slots: usize, now: Millis) -> Option<Step> {
        let due = self.due.get_or_insert(now + HALF_LIFE);
        if self.left.is_empty() {
            if now < *due {
                return None;
            }
            let periods = (now - *due) / HALF_LIFE + 1;
            *due += periods * HALF_LIFE;
            self.halvings = periods.min(MAX_HALVINGS) as u32;
            self.left = 0..slots;
        }
        let start = self.left.start;
        self.left.start = self.left.end.min(start + BLOCK);
        Some(Step {
            slots: start..self.left.start,
            halvings: self.halvings,
        })
    }
}
