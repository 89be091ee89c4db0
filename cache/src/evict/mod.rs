//! Eviction policies. They order slot numbers and know nothing of what the slots hold.

mod heat;
mod lirs;
mod lists;
mod past;

use std::collections::HashMap;

use crate::Millis;
use heat::Heat;
use lirs::Lirs;
use lists::Lists;
pub(crate) use past::Past;

/// The number of the LRU policy's only list.
const LRU_LIST: usize = 0;
/// The LRU policy goes by the order of its list alone, and reads no stamps.
const NO_STAMP: u32 = 0;

/// Which entry goes when the cache is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// Low inter-reference recency set (Jiang and Zhang, 2002). One-off names cannot push out popular ones.
    Lirs,
    /// The least recently used entry goes.
    Lru,
    /// The coldest entry goes. Each use slows an entry's cooling (Liu et al., MFBDP).
    Heat,
}

/// The state of one eviction policy.
pub(crate) enum Evictor {
    Lirs(Lirs),
    Lru(Lists<1>),
    Heat(Box<Heat>),
}

impl Evictor {
    pub(crate) fn new(policy: Policy) -> Self {
        match policy {
            Policy::Lirs => Self::Lirs(Lirs::default()),
            Policy::Lru => Self::Lru(Lists::default()),
            Policy::Heat => Self::Heat(Box::default()),
        }
    }

    /// Makes room for slot numbers below `slots`.
    pub(crate) fn grow(&mut self, slots: usize) {
        match self {
            Self::Lirs(lirs) => lirs.grow(slots),
            Self::Lru(list) => list.grow(slots),
            Self::Heat(heat) => heat.grow(slots),
        }
    }

    /// Starts to track the entry that has entered `slot`.
    pub(crate) fn admit(&mut self, slot: u32, past: Past, now: Millis) {
        match (self, past) {
            (Self::Lirs(lirs), past) => lirs.admit(slot, past),
            (Self::Lru(list), _) => list.push(LRU_LIST, slot, NO_STAMP),
            (Self::Heat(heat), Past::New(_)) => heat.admit(slot, 1, now),
            (Self::Heat(heat), Past::Known { uses, .. }) => heat.admit(slot, uses, now),
        }
    }

    /// Records a use of the entry in `slot`.
    #[inline]
    pub(crate) fn touch(&mut self, slot: u32, now: Millis) {
        match self {
            Self::Lirs(lirs) => lirs.touch(slot),
            Self::Lru(list) => {
                list.remove(slot);
                list.push(LRU_LIST, slot, NO_STAMP);
            }
            Self::Heat(heat) => heat.touch(slot, now),
        }
    }

    /// Forgets the entry in `slot`.
    pub(crate) fn remove(&mut self, slot: u32) {
        match self {
            Self::Lirs(lirs) => lirs.remove(slot),
            Self::Lru(list) => list.remove(slot),
            Self::Heat(heat) => heat.remove(slot),
        }
    }

    /// The entry that the policy would give up next.
    pub(crate) fn next_victim(&mut self, now: Millis) -> Option<u32> {
        match self {
            Self::Lirs(lirs) => lirs.next_victim(),
            Self::Lru(list) => list.oldest(LRU_LIST),
            Self::Heat(heat) => heat.coldest(now),
        }
    }

    /// Gives up the entry that [`Self::next_victim`] named. `hash` gives the hash of its key.
    pub(crate) fn evict(&mut self, slot: u32, hash: impl FnOnce() -> u64) {
        if let Self::Lirs(lirs) = self {
            lirs.keep_ghost(slot, hash);
        }
        self.remove(slot);
    }

    /// Whether the entry is among those that the policy protects.
    pub(crate) fn is_hot(&mut self, slot: u32) -> bool {
        match self {
            Self::Lirs(lirs) => {
                lirs.catch_up();
                lirs.is_lir(slot)
            }
            Self::Lru(_) | Self::Heat(_) => true,
        }
    }

    /// The memory in use, and what will be needed once the cache is full.
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Lirs(lirs) => lirs.bytes(),
            Self::Lru(list) => list.bytes(),
            Self::Heat(heat) => heat.bytes(),
        }
    }
}

/// Runs a policy on a trace of keys, as a cache of a fixed number of entries that never expire.
pub struct Replay {
    evictor: Evictor,
    capacity: usize,
    /// The slot of each cached key.
    slots: HashMap<u64, u32>,
    /// The key in each slot.
    keys: Vec<u64>,
}

impl Replay {
    /// Makes an empty cache that holds `capacity` entries.
    pub fn new(policy: Policy, capacity: usize) -> Self {
        Self {
            evictor: Evictor::new(policy),
            capacity,
            slots: HashMap::new(),
            keys: Vec::new(),
        }
    }

    /// Asks for the key with this hash, and says whether that was a hit.
    pub fn access(&mut self, key: u64, now: Millis) -> bool {
        if let Some(&slot) = self.slots.get(&key) {
            self.evictor.touch(slot, now);
            return true;
        }
        let slot = if self.keys.len() < self.capacity {
            self.keys.push(key);
            self.evictor.grow(self.keys.capacity());
            self.keys.len() as u32 - 1
        } else {
            let Some(slot) = self.evictor.next_victim(now) else {
                return false;
            };
            self.evictor.evict(slot, || self.keys[slot as usize]);
            let evicted_key = std::mem::replace(&mut self.keys[slot as usize], key);
            self.slots.remove(&evicted_key);
            slot
        };
        self.slots.insert(key, slot);
        self.evictor.admit(slot, Past::New(key), now);
        false
    }
}
