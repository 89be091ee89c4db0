//! One shard of the cache: a hash table with linear probing, and its eviction.
//!
//! A library's table doubles when it grows, and so cannot keep to a bound on memory. This one grows in
//! small steps. All entries of a name have one hash, so they are found together.
//!
//! A full shard takes a name only when it comes for the second time, so one-off names push nothing out.
//! Eviction is CLOCK with a hand that jumps about, since one that swept would empty runs of the table.

use super::slot::Slot;

/// The table is at most 3/4 full, which keeps the runs short.
const LOAD: (usize, usize) = (3, 4);
/// It grows by 1/8 at a time, and by at least `MIN_GROWTH` places.
const GROWTH_DIVISOR: usize = 8;
const MIN_GROWTH: usize = 16;
/// A name has at most this many entries, so nobody can make a long run by asking for every type.
const MAX_PER_NAME: usize = 32;
/// 2^32 divided by the golden ratio. Steps of this size visit all places evenly.
const HAND_STEP: u32 = 0x9e37_79b9;
/// The hash of a place that is free.
const FREE: u32 = 0;
const PLACE_BYTES: usize = size_of::<u32>() + size_of::<Option<Slot>>() + size_of::<u16>();

pub(super) struct Shard {
    hashes: Box<[u32]>,
    slots: Box<[Option<Slot>]>,
    /// Fingerprints of entries that were refused for lack of room. Each is overwritten sooner or later.
    refused: Box<[u16]>,
    len: usize,
    heap_bytes: usize,
    hand: u32,
    max_bytes: usize,
    max_len: usize,
}

impl Shard {
    pub(super) fn new(max_bytes: usize, max_len: usize) -> Self {
        Self {
            hashes: Box::default(),
            slots: Box::default(),
            refused: Box::default(),
            len: 0,
            heap_bytes: 0,
            hand: 0,
            max_bytes,
            max_len,
        }
    }

    /// The places of the entries with this hash.
    #[inline]
    pub(super) fn places(&self, hash: u32) -> impl Iterator<Item = usize> {
        let hash = nonzero(hash);
        let home = (!self.hashes.is_empty()).then(|| self.home(hash));
        let run = std::iter::successors(home, |&place| Some(self.after(place)));
        run.take_while(|&place| self.hashes[place] != FREE)
            .filter(move |&place| self.hashes[place] == hash)
    }

    #[inline]
    pub(super) fn get(&self, place: usize) -> Option<&Slot> {
        self.slots[place].as_ref()
    }

    #[inline]
    pub(super) fn get_mut(&mut self, place: usize) -> Option<&mut Slot> {
        self.slots[place].as_mut()
    }

    /// Adds an entry that has not been held, if it deserves the room. `identity` is a hash that tells it
    /// from the name's other entries.
    pub(super) fn offer(&mut self, hash: u32, identity: u32, slot: Slot, now: i64) {
        if self.places(hash).count() >= MAX_PER_NAME {
            return;
        }
        if self.has_room(&slot) || self.grow(&slot) || self.was_refused(identity) {
            self.insert(hash, slot, now);
        }
    }

    /// Adds an entry, and evicts others for it.
    pub(super) fn insert(&mut self, hash: u32, slot: Slot, now: i64) {
        // An answer that would take most of the shard is not worth what it would push out.
        if slot.heap_bytes() > self.max_bytes / 4 {
            return;
        }
        while !self.has_room(&slot) {
            if self.len == 0 {
                return;
            }
            self.evict(now);
        }
        self.len += 1;
        self.heap_bytes += slot.heap_bytes();
        self.put(nonzero(hash), slot);
    }

    pub(super) fn remove(&mut self, place: usize) -> Option<Slot> {
        let slot = self.slots[place].take()?;
        self.len -= 1;
        self.heap_bytes -= slot.heap_bytes();
        // The later entries of the run move back, so that no search stops short of them.
        let mut gap = place;
        let mut next = self.after(gap);
        while self.hashes[next] != FREE {
            let home = self.home(self.hashes[next]);
            if self.distance(home, next) >= self.distance(gap, next) {
                self.hashes[gap] = self.hashes[next];
                self.slots[gap] = self.slots[next].take();
                gap = next;
            }
            next = self.after(next);
        }
        self.hashes[gap] = FREE;
        Some(slot)
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new(self.max_bytes, self.max_len);
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn bytes(&self) -> usize {
        self.hashes.len() * PLACE_BYTES + self.heap_bytes
    }

    fn has_room(&self, slot: &Slot) -> bool {
        let (part, whole) = LOAD;
        self.len < self.max_len.min(self.hashes.len() * part / whole)
            && self.bytes() + slot.heap_bytes() <= self.max_bytes
    }

    /// Makes the table larger if that gives room for `slot`, and says whether it has.
    fn grow(&mut self, slot: &Slot) -> bool {
        let more = MIN_GROWTH.max(self.hashes.len() / GROWTH_DIVISOR);
        if self.len >= self.max_len
            || self.bytes() + more * PLACE_BYTES + slot.heap_bytes() > self.max_bytes
        {
            return false;
        }
        let places = self.hashes.len() + more;
        let hashes = std::mem::replace(&mut self.hashes, vec![FREE; places].into());
        let slots = std::mem::replace(&mut self.slots, (0..places).map(|_| None).collect());
        self.refused = vec![0; places].into();
        for (hash, slot) in hashes.into_iter().zip(slots) {
            if let Some(slot) = slot {
                self.put(hash, slot);
            }
        }
        true
    }

    /// Notes a refusal, and says whether the same entry has had one lately.
    fn was_refused(&mut self, identity: u32) -> bool {
        let fingerprint = identity as u16 | 1;
        let place = self.home(identity);
        let noted = self.refused.get_mut(place);
        noted.is_some_and(|noted| std::mem::replace(noted, fingerprint) == fingerprint)
    }

    fn evict(&mut self, now: i64) {
        loop {
            self.hand = self.hand.wrapping_add(HAND_STEP);
            let place = self.home(self.hand);
            match &mut self.slots[place] {
                Some(slot) if slot.credit > 0 && slot.expires > now => slot.credit -= 1,
                Some(_) => return drop(self.remove(place)),
                None => {}
            }
        }
    }

    fn put(&mut self, hash: u32, slot: Slot) {
        let mut place = self.home(hash);
        while self.hashes[place] != FREE {
            place = self.after(place);
        }
        self.hashes[place] = hash;
        self.slots[place] = Some(slot);
    }

    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.hashes.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, place: usize) -> usize {
        if place + 1 == self.hashes.len() {
            0
        } else {
            place + 1
        }
    }

    fn distance(&self, from: usize, to: usize) -> usize {
        if to >= from {
            to - from
        } else {
            to + self.hashes.len() - from
        }
    }
}

#[inline]
fn nonzero(hash: u32) -> u32 {
    hash | 1
}
