//! A summary of every 64 slots, which finds the expired and the changed without visiting the rest.

use crate::clock::Tick;
use crate::slot::Slot;

/// The number of slots in a block, which is the number of bits in a word of a [`SlotSet`].
pub(crate) const BLOCK: usize = 64;

/// A set of slot numbers.
#[derive(Default)]
pub(crate) struct SlotSet {
    words: Vec<u64>,
    len: usize,
    /// Where the last search ended, so that members take turns.
    cursor: usize,
}

impl SlotSet {
    pub(crate) fn grow(&mut self, slots: usize) {
        self.words.resize(slots.div_ceil(BLOCK), 0);
    }

    pub(crate) fn insert(&mut self, slot: u32) {
        let word = &mut self.words[slot as usize / BLOCK];
        let bit = 1 << (slot as usize % BLOCK);
        if *word & bit == 0 {
            *word |= bit;
            self.len += 1;
        }
    }

    pub(crate) fn remove(&mut self, slot: u32) {
        let word = &mut self.words[slot as usize / BLOCK];
        let bit = 1 << (slot as usize % BLOCK);
        if *word & bit != 0 {
            *word &= !bit;
            self.len -= 1;
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Removes and returns some member.
    pub(crate) fn pop(&mut self) -> Option<u32> {
        if self.len == 0 {
            return None;
        }
        self.cursor = (self.cursor..self.words.len())
            .chain(0..self.cursor)
            .find(|&at| self.words[at] != 0)?;
        let slot = (self.cursor * BLOCK) as u32 + self.words[self.cursor].trailing_zeros();
        self.remove(slot);
        Some(slot)
    }
}

/// Lower bounds on when entries expire.
#[derive(Default)]
pub(crate) struct Expiry {
    /// No entry of a block expires before the block's tick.
    blocks: Vec<Tick>,
    /// No entry at all expires before this tick.
    overall: Tick,
    /// The block in which the last search ended.
    cursor: usize,
}

impl Expiry {
    pub(crate) fn grow(&mut self, slots: usize) {
        self.blocks.resize(slots.div_ceil(BLOCK), Tick::MAX);
    }

    /// Lowers the bounds for an entry that has been put into `slot`.
    pub(crate) fn note(&mut self, slot: u32, expires: Tick) {
        let block = &mut self.blocks[slot as usize / BLOCK];
        *block = expires.min(*block);
        self.overall = expires.min(self.overall);
    }

    /// An entry that expired at or before `limit`, if there is any. `is_covered` tells the slots that these bounds are for.
    pub(crate) fn find(
        &mut self,
        slots: &[Slot],
        limit: Tick,
        is_covered: impl Fn(&Slot) -> bool,
    ) -> Option<u32> {
        if self.overall > limit {
            return None;
        }
        for at in (self.cursor..self.blocks.len()).chain(0..self.cursor) {
            if self.blocks[at] > limit {
                continue;
            }
            let used = slots
                .iter()
                .enumerate()
                .skip(at * BLOCK)
                .take(BLOCK)
                .filter(|(_, slot)| is_covered(slot));
            match used.map(|(index, slot)| (slot.expires, index)).min() {
                Some((expires, index)) if expires <= limit => {
                    self.cursor = at;
                    return Some(index as u32);
                }
                soonest => self.blocks[at] = soonest.map_or(Tick::MAX, |(expires, _)| expires),
            }
        }
        self.overall = self.blocks.iter().copied().min().unwrap_or(Tick::MAX);
        None
    }
}
