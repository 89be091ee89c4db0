//! One shard: its slots, its index and its share of the memory.

use shardns_proto::dns::Answer;
use xxhash_rust::xxh3::xxh3_64;

use crate::blocks::{BLOCK, Expiry, SlotSet};
use crate::entry::{Slot, TICKS_PER_SECOND, Tick, millis, tick};
use crate::evict::{Evictor, Past};
use crate::index::Index;
use crate::{Found, Key, Millis, POPULAR, Policy, Record, Verdict, key};

/// Set aside for the tries, for each entry: 12 bytes in the static trie, 8 of shortcuts, and the dynamic trie.
/// Counting this rather than their present size keeps the number of entries steady from one merge to the next.
const INDEX_BYTES: usize = 40;
/// A shorter TTL would be refreshed for most of its life.
const MIN_REFRESH_TTL: u32 = 3;
/// Longer than any attempt lasts.
const REFRESH_HOLD: Tick = 5 * TICKS_PER_SECOND;

#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub(crate) bytes: usize,
    pub(crate) entries: usize,
    pub(crate) standby_percent: usize,
}

/// Counts of what the slots hold.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) used: usize,
    pub(crate) reserved: usize,
    pub(crate) key_bytes: usize,
    heap: usize,
    standby_heap: usize,
    pub(crate) inserts: u64,
    pub(crate) evictions: u64,
}

pub(crate) struct Shard {
    pub(crate) index: Index,
    pub(crate) slots: Vec<Slot>,
    evictor: Evictor,
    free: SlotSet,
    pub(crate) standby: SlotSet,
    /// Popular entries whose standby copy is missing or out of date.
    pub(crate) changed: SlotSet,
    expiry: Expiry,
    pub(crate) tally: Tally,
    budget: Budget,
}

impl Shard {
    pub(crate) fn new(policy: Policy, budget: Budget) -> Self {
        Self {
            index: Index::default(),
            slots: Vec::new(),
            evictor: Evictor::new(policy),
            free: SlotSet::default(),
            standby: SlotSet::default(),
            changed: SlotSet::default(),
            expiry: Expiry::default(),
            tally: Tally::default(),
            budget,
        }
    }

    #[inline]
    pub(crate) fn find(&mut self, key: &Key) -> Option<u32> {
        self.index.find(key, &self.slots)
    }

    /// Counts a use of the entry, and says whether it is time to refresh it.
    #[inline]
    pub(crate) fn touch(&mut self, id: u32, now: Millis) -> bool {
        if self.slots[id as usize].standby {
            self.set_standby(id, false, now);
        }
        self.evictor.touch(id, now);
        let (slot, now) = (&mut self.slots[id as usize], tick(now));
        slot.uses = slot.uses.saturating_add(1);
        if slot.uses == POPULAR {
            self.changed.set(id, true);
        }
        let window = (slot.ttl() * TICKS_PER_SECOND / 10).max(TICKS_PER_SECOND);
        let is_late =
            now < slot.expires && slot.expires - now <= window && slot.ttl() >= MIN_REFRESH_TTL;
        let refresh = is_late && slot.uses >= POPULAR && slot.has_data() && slot.hold().0 <= now;
        if refresh {
            slot.set_hold(now + REFRESH_HOLD, false);
        }
        refresh
    }

    #[inline]
    pub(crate) fn found(&self, id: u32, now: Millis, refresh: bool) -> Found<'_> {
        let (slot, now) = (&self.slots[id as usize], tick(now));
        match Answer::parse(slot.answer()) {
            Some(answer) if now < slot.expires => {
                let (age, left) = (now.saturating_sub(slot.fetched()), slot.expires - now - 1);
                Found::Fresh {
                    answer,
                    age: age / TICKS_PER_SECOND,
                    left: left / TICKS_PER_SECOND,
                    refresh,
                }
            }
            Some(answer) if slot.has_data() => {
                let (until, failed) = slot.hold();
                let expired_for = (now - slot.expires) / TICKS_PER_SECOND;
                Found::Stale {
                    answer,
                    expired_for,
                    failing: failed && now < until,
                }
            }
            _ => Found::Absent,
        }
    }

    /// The entry in slot `id`, if it holds one.
    pub(crate) fn record(&mut self, id: u32) -> Option<Record<'_>> {
        let slot = Some(&self.slots[id as usize]).filter(|slot| !slot.answer().is_empty())?;
        let (view, question) = key::decode(slot.key())?;
        let (uses, standby) = (slot.uses, slot.standby);
        let hot = if standby {
            uses >= POPULAR
        } else {
            self.evictor.is_hot(id)
        };
        let (answer, ttl, expires) = (slot.answer(), slot.ttl(), millis(slot.expires));
        Some(Record {
            view,
            question,
            answer,
            ttl,
            expires,
            uses,
            hot,
            standby,
        })
    }

    pub(crate) fn apply(&mut self, id: u32, verdict: Verdict, now: Millis) {
        match verdict {
            Verdict::Keep => {}
            Verdict::Remove => self.remove(id),
            Verdict::Standby | Verdict::Own => {
                self.set_standby(id, verdict == Verdict::Standby, now);
                while self.standby_is_over(0, 0) && self.evict_standby() {}
            }
        }
    }

    /// Stores `slot` under a key that has no entry, but does not index it. A `hot` standing comes from elsewhere.
    pub(crate) fn add(&mut self, slot: Slot, hot: Option<bool>, now: Millis) -> Option<u32> {
        if !self.make_room(slot.heap_bytes(), 1, slot.standby, now) {
            return None;
        }
        let id = self.free.pop().unwrap_or_else(|| self.append());
        if !slot.standby {
            let new = || Past::New(xxh3_64(slot.key()));
            self.evictor.admit(
                id,
                hot.map_or_else(new, |hot| Past::Known {
                    hot,
                    uses: slot.uses,
                }),
                now,
            );
        }
        self.tally.inserts += 1;
        self.fill(id, slot);
        Some(id)
    }

    /// Gives the entry in slot `id` new contents. It keeps its standing.
    pub(crate) fn replace(&mut self, id: u32, mut slot: Slot, now: Millis) {
        let old = self.empty(id);
        (slot.uses, slot.standby) = (slot.uses.max(old.uses), old.standby);
        self.fill(id, slot);
        self.make_room(0, 0, old.standby, now);
    }

    pub(crate) fn remove(&mut self, id: u32) {
        if !self.slots[id as usize].standby {
            self.evictor.remove(id);
        }
        self.release(id);
    }

    /// Removes one entry that expired at or before `limit`.
    pub(crate) fn remove_expired(&mut self, limit: Millis) -> bool {
        self.expiry
            .find(&self.slots, tick(limit))
            .map(|id| self.remove(id))
            .is_some()
    }

    pub(crate) fn set_standby(&mut self, id: u32, standby: bool, now: Millis) {
        if self.slots[id as usize].standby == standby {
            return;
        }
        let mut slot = self.empty(id);
        slot.standby = standby;
        match standby {
            true => self.evictor.remove(id),
            false => self.evictor.admit(
                id,
                Past::Known {
                    hot: true,
                    uses: slot.uses,
                },
                now,
            ),
        }
        self.fill(id, slot);
    }

    /// The memory that counts against the budget.
    pub(crate) fn bytes(&self) -> usize {
        // The sets and the expiry bounds take under a byte a slot.
        let slots = self.slots.capacity() * (size_of::<Slot>() + 1);
        self.tally.heap
            + slots
            + self.evictor.bytes()
            + self.index.bytes().max(self.tally.used * INDEX_BYTES)
    }

    /// Whether `entries` more entries of `bytes` bytes would pass the budget.
    pub(crate) fn is_over(&self, bytes: usize, entries: usize) -> bool {
        let must_grow =
            entries > 0 && self.free.len() == 0 && self.slots.len() == self.slots.capacity();
        // Each slot has a place in the eviction policy, which takes no more than the slot does.
        let growth = if must_grow {
            self.growth() * 2 * size_of::<Slot>()
        } else {
            0
        };
        self.tally.used + entries > self.budget.entries
            || self.bytes() + growth + bytes > self.budget.bytes
    }

    fn standby_is_over(&self, bytes: usize, entries: usize) -> bool {
        let share =
            |whole: usize| (whole as u128 * self.budget.standby_percent as u128 / 100) as usize;
        let copies = self.standby.len() + entries;
        let overhead = copies * (2 * size_of::<Slot>() + INDEX_BYTES);
        copies > share(self.budget.entries)
            || self.tally.standby_heap + overhead + bytes > share(self.budget.bytes)
    }

    /// Evicts the expired, then standby copies, then what the policy picks; but never the last for a standby copy.
    fn make_room(&mut self, bytes: usize, entries: usize, standby: bool, now: Millis) -> bool {
        if bytes > self.budget.bytes / 2 {
            return false;
        }
        while standby && self.standby_is_over(bytes, entries) {
            if !self.evict_standby() {
                return false;
            }
        }
        while self.is_over(bytes, entries) {
            if !(self.remove_expired(now)
                || self.evict_standby()
                || !standby && self.evict_by_policy(now))
            {
                return false;
            }
            self.tally.evictions += 1;
        }
        true
    }

    fn evict_standby(&mut self) -> bool {
        self.standby.pop().map(|id| self.release(id)).is_some()
    }

    fn evict_by_policy(&mut self, now: Millis) -> bool {
        let victim = self
            .evictor
            .evict(now, |id| xxh3_64(self.slots[id as usize].key()));
        victim.map(|id| self.release(id)).is_some()
    }

    fn growth(&self) -> usize {
        (self.slots.len() / 16).max(BLOCK)
    }

    fn append(&mut self) -> u32 {
        if self.slots.len() == self.slots.capacity() {
            self.slots.reserve_exact(self.growth());
            let slots = self.slots.capacity();
            [&mut self.free, &mut self.standby, &mut self.changed]
                .into_iter()
                .for_each(|set| set.grow(slots));
            self.expiry.grow(slots);
            self.evictor.grow(slots);
        }
        self.slots.push(Slot::default());
        self.slots.len() as u32 - 1
    }

    fn release(&mut self, id: u32) {
        self.empty(id);
        self.free.set(id, true);
    }

    fn fill(&mut self, id: u32, slot: Slot) {
        self.count(&slot, 1);
        self.standby.set(id, slot.standby);
        self.changed.set(id, !slot.standby && slot.uses >= POPULAR);
        self.expiry.note(id, slot.expires);
        self.slots[id as usize] = slot;
    }

    fn empty(&mut self, id: u32) -> Slot {
        let slot = std::mem::take(&mut self.slots[id as usize]);
        self.count(&slot, -1);
        self.standby.set(id, false);
        self.changed.set(id, false);
        slot
    }

    fn count(&mut self, slot: &Slot, sign: isize) {
        let Tally {
            used,
            reserved,
            key_bytes,
            heap,
            standby_heap,
            ..
        } = &mut self.tally;
        for (total, amount) in [
            (used, 1),
            (reserved, slot.answer().is_empty().into()),
            (key_bytes, slot.key().len()),
            (heap, slot.heap_bytes()),
            (
                standby_heap,
                if slot.standby { slot.heap_bytes() } else { 0 },
            ),
        ] {
            *total = total.wrapping_add_signed(sign * amount as isize);
        }
    }
}
