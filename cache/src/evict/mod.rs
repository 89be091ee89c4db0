//! Eviction policies. They order slot numbers and know nothing of what the slots hold.

mod heat;
mod lirs;
mod lists;

use std::collections::HashMap;

use crate::Millis;
use heat::Heat;
use lirs::Lirs;
use lists::Lists;

/// Which entry goes when the cache is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// Low inter-reference recency set (Jiang and Zhang, 2002). One-off names cannot push out popular ones.
    Lirs,
    /// The least recently used.
    Lru,
    /// The coldest, where each use slows an entry's cooling (Liu et al., MFBDP).
    Heat,
}

/// What is known of an entry when it enters.
#[derive(Clone, Copy)]
pub(crate) enum Past {
    /// Nothing but the hash of its key.
    New(u64),
    /// Its standing in a snapshot or on another node.
    Known { hot: bool, uses: u8 },
}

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

    pub(crate) fn admit(&mut self, slot: u32, past: Past, now: Millis) {
        match (self, past) {
            (Self::Lirs(lirs), past) => lirs.admit(slot, past),
            (Self::Lru(list), _) => list.push(0, slot, 0),
            (Self::Heat(heat), Past::New(_)) => heat.admit(slot, 1, now),
            (Self::Heat(heat), Past::Known { uses, .. }) => heat.admit(slot, uses, now),
        }
    }

    #[inline]
    pub(crate) fn touch(&mut self, slot: u32, now: Millis) {
        match self {
            Self::Lirs(lirs) => lirs.touch(slot),
            Self::Lru(list) => {
                list.remove(slot);
                list.push(0, slot, 0);
            }
            Self::Heat(heat) => heat.touch(slot, now),
        }
    }

    pub(crate) fn remove(&mut self, slot: u32) {
        match self {
            Self::Lirs(lirs) => lirs.remove(slot),
            Self::Lru(list) => list.remove(slot),
            Self::Heat(heat) => heat.remove(slot),
        }
    }

    /// Picks the entry to go and forgets it. `hash` gives the hash of a slot's key.
    pub(crate) fn evict(&mut self, now: Millis, hash: impl FnOnce(u32) -> u64) -> Option<u32> {
        let slot = match self {
            Self::Lirs(lirs) => lirs.victim(hash),
            Self::Lru(list) => list.oldest(0),
            Self::Heat(heat) => heat.coldest(now),
        }?;
        self.remove(slot);
        Some(slot)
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
    slots: HashMap<u64, u32>,
    keys: Vec<u64>,
}

impl Replay {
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
            let Some(slot) = self.evictor.evict(now, |slot| self.keys[slot as usize]) else {
                return false;
            };
            self.slots
                .remove(&std::mem::replace(&mut self.keys[slot as usize], key));
            slot
        };
        self.slots.insert(key, slot);
        self.evictor.admit(slot, Past::New(key), now);
        false
    }
}
