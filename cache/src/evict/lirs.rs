//! LIRS (Jiang and Zhang, 2002).
//!
//! The stack S is implicit. Every entry carries the number of its last access, and S is all that was accessed since the
//! least recent LIR entry was. So S never needs pruning, and a non-resident entry is eight bytes in a fixed table.

use super::Past;
use super::lists::{Lists, STAMP_BITS};

/// LIR entries that have been asked for again.
const PROVEN: usize = 0;
/// LIR entries that are so only because there was room. They are the first to give way when room shrinks.
const UNPROVEN: usize = 1;
/// Q, the resident HIR entries.
const QUEUE: usize = 2;

/// Non-resident entries for each resident one.
const HISTORY: usize = 2;
const BUFFERED: usize = 32;
const WAYS: usize = 8;

#[derive(Clone, Copy, Default)]
struct Ghost {
    /// Never 0 in a place that is in use.
    fingerprint: u32,
    stamp: u32,
}

#[derive(Default)]
pub(crate) struct Lirs {
    lists: Lists<3>,
    /// Uses that the lists do not show yet. Every change applies them first, so the order is exact. Applied together,
    /// their cache misses overlap.
    touched: Vec<u32>,
    clock: u32,
    /// Entries differ in size, so how many fit is learnt at each eviction.
    lir_limit: Option<usize>,
    ghosts: Vec<[Ghost; WAYS]>,
}

impl Lirs {
    pub(super) fn grow(&mut self, slots: usize) {
        self.lists.grow(slots);
        self.touched.reserve_exact(BUFFERED - self.touched.len());
    }

    pub(super) fn remove(&mut self, slot: u32) {
        self.catch_up();
        self.lists.remove(slot);
    }

    pub(super) fn admit(&mut self, slot: u32, past: Past) {
        self.catch_up();
        let has_room = self.lir_limit.is_none_or(|limit| self.lirs() < limit);
        let proven = match past {
            Past::New(hash) => self
                .take_ghost(hash)
                .is_some_and(|stamp| self.is_in_stack(stamp)),
            Past::Known { hot, uses } => hot && uses > 1,
        };
        match past {
            _ if proven => self.promote(slot),
            Past::New(_) | Past::Known { hot: true, .. } if has_room => self.push(UNPROVEN, slot),
            _ => self.push(QUEUE, slot),
        }
    }

    #[inline]
    pub(super) fn touch(&mut self, slot: u32) {
        self.touched.push(slot);
        if self.touched.len() == BUFFERED {
            self.catch_up();
        }
    }

    pub(super) fn catch_up(&mut self) {
        let mut touched = std::mem::take(&mut self.touched);
        // Loads that nothing waits for bring the links into the processor's cache side by side.
        std::hint::black_box(
            touched
                .iter()
                .fold(0, |sum, &slot| sum ^ self.lists.stamp(slot)),
        );
        touched.drain(..).for_each(|slot| self.apply_touch(slot));
        self.touched = touched;
    }

    fn apply_touch(&mut self, slot: u32) {
        if self.is_lir(slot) {
            self.lists.remove(slot);
            return self.push(PROVEN, slot);
        }
        let in_stack = self.is_in_stack(self.lists.stamp(slot));
        self.lists.remove(slot);
        if in_stack {
            self.promote(slot)
        } else {
            self.push(QUEUE, slot)
        }
    }

    /// The front of Q, which is remembered if it is still in S.
    pub(super) fn victim(&mut self, hash: impl FnOnce(u32) -> u64) -> Option<u32> {
        self.catch_up();
        let len = self.len();
        let limit = len.saturating_sub((len / 100).max(2));
        self.lir_limit = Some(limit);
        while self.lirs() > limit {
            let slot = self.lists.newest(UNPROVEN).or(self.lists.oldest(PROVEN))?;
            self.demote(slot);
        }
        let slot = self.lists.oldest(QUEUE)?;
        let stamp = self.lists.stamp(slot);
        if self.is_in_stack(stamp) {
            self.remember(hash(slot), stamp);
        }
        Some(slot)
    }

    pub(super) fn is_lir(&self, slot: u32) -> bool {
        self.lists.list(slot) != QUEUE
    }

    pub(super) fn bytes(&self) -> usize {
        self.lists.bytes()
            + (self.ghosts.len() * WAYS).max(self.len() * HISTORY) * size_of::<Ghost>()
    }

    fn len(&self) -> usize {
        self.lirs() + self.lists.len(QUEUE)
    }

    fn lirs(&self) -> usize {
        self.lists.len(PROVEN) + self.lists.len(UNPROVEN)
    }

    fn push(&mut self, list: usize, slot: u32) {
        self.clock = self.clock.wrapping_add(1);
        self.lists.push(list, slot, self.clock);
    }

    fn promote(&mut self, slot: u32) {
        self.push(PROVEN, slot);
        if let Some(bottom) = self
            .bottom()
            .filter(|_| self.lir_limit.is_some_and(|limit| self.lirs() > limit))
        {
            self.demote(bottom);
        }
    }

    fn demote(&mut self, slot: u32) {
        let stamp = self.lists.stamp(slot);
        self.lists.remove(slot);
        self.lists.push(QUEUE, slot, stamp);
    }

    /// The bottom of S: the least recent LIR entry.
    fn bottom(&self) -> Option<u32> {
        let oldest = [PROVEN, UNPROVEN]
            .into_iter()
            .filter_map(|list| self.lists.oldest(list));
        oldest.max_by_key(|&slot| age(self.clock, self.lists.stamp(slot)))
    }

    fn is_in_stack(&self, stamp: u32) -> bool {
        self.bottom()
            .is_none_or(|bottom| age(self.clock, stamp) < age(self.clock, self.lists.stamp(bottom)))
    }

    fn remember(&mut self, hash: u64, stamp: u32) {
        let wanted = (self.len() * HISTORY).div_ceil(WAYS);
        if self.ghosts.len().abs_diff(wanted) > wanted / 4 {
            self.ghosts = vec![[Ghost::default(); WAYS]; wanted];
        }
        let clock = self.clock;
        let staleness = |ghost: &&mut Ghost| {
            if ghost.fingerprint == 0 {
                u32::MAX
            } else {
                age(clock, ghost.stamp)
            }
        };
        if let Some(place) = self
            .set(hash)
            .and_then(|set| set.iter_mut().max_by_key(staleness))
        {
            *place = Ghost {
                fingerprint: hash as u32 | 1,
                stamp,
            };
        }
    }

    fn take_ghost(&mut self, hash: u64) -> Option<u32> {
        let ghost = self
            .set(hash)?
            .iter_mut()
            .find(|ghost| ghost.fingerprint == hash as u32 | 1)?;
        Some(std::mem::take(ghost).stamp)
    }

    fn set(&mut self, hash: u64) -> Option<&mut [Ghost; WAYS]> {
        let index = ((hash >> 32) * self.ghosts.len() as u64) >> 32;
        self.ghosts.get_mut(index as usize)
    }
}

/// The number of accesses since `stamp`. It wraps after 2^30, which at worst misjudges an entry once.
fn age(clock: u32, stamp: u32) -> u32 {
    clock.wrapping_sub(stamp) & ((1 << STAMP_BITS) - 1)
}
