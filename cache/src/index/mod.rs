//! The index of one shard: from keys to slot numbers, through a static and a dynamic double-array trie.
//!
//! Neither trie holds whole keys, and neither hears of removals. They give candidates, and each is compared in full with
//! the key in its slot.

mod dynamic;
mod fixed;
mod shortcuts;

use dynamic::DynamicTrie;
pub(crate) use fixed::{KeyList, StaticTrie};
use shortcuts::Shortcuts;

use crate::Key;

/// Fewer new names than this are never worth a merge while names keep coming.
const MIN_MERGE: usize = 256;

/// Whether new names are arriving in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// Names are arriving, so only a large dynamic trie is worth a merge.
    Busy,
    /// No name has arrived lately, so there is time for small merges.
    Quiet,
}

/// The keys of a shard's slots. A free slot has an empty key.
pub(crate) trait Keys {
    fn key(&self, slot: u32) -> &[u8];
}

#[derive(Default)]
pub(crate) struct Index {
    shortcuts: Shortcuts,
    fixed: StaticTrie,
    /// The dynamic trie of before the merge that is under way.
    frozen: Option<DynamicTrie>,
    dynamic: Option<DynamicTrie>,
}

impl Index {
    #[inline]
    pub(crate) fn find(&mut self, key: &Key, keys: &impl Keys) -> Option<u32> {
        let guess = self
            .shortcuts
            .guess(key.hash)
            .filter(|&slot| keys.key(slot) == key.bytes());
        guess.or_else(|| {
            self.search(key.bytes(), keys)
                .inspect(|&slot| self.shortcuts.remember(key.hash, slot))
        })
    }

    fn search(&self, key: &[u8], keys: &impl Keys) -> Option<u32> {
        let holds = |slot: &u32| keys.key(*slot) == key;
        let in_dynamic = || {
            self.dynamic_tries()
                .find_map(|trie| trie.candidate(key).filter(holds))
        };
        self.fixed.candidate(key).filter(holds).or_else(in_dynamic)
    }

    /// The slots whose keys begin with `prefix`.
    pub(crate) fn with_prefix(&self, prefix: &[u8], keys: &impl Keys) -> Vec<u32> {
        let mut slots = Vec::new();
        self.fixed.candidates_under(prefix, &mut slots);
        self.dynamic_tries()
            .for_each(|trie| trie.candidates_under(prefix, &mut slots));
        slots.retain(|&slot| keys.key(slot).starts_with(prefix));
        slots.sort_unstable();
        slots.dedup();
        slots
    }

    /// Indexes the key that `slot` now holds.
    pub(crate) fn insert(&mut self, slot: u32, keys: &impl Keys) {
        self.dynamic.get_or_insert_default().insert(slot, keys);
    }

    /// Whether a merge pays. A threshold in proportion to the static trie keeps the cost of an insert constant; a
    /// `quiet` cache has time to spare for the memory that a smaller merge gives back.
    pub(crate) fn wants_merge(&self, live: usize, activity: Activity) -> bool {
        let quiet = activity == Activity::Quiet;
        let (added, built) = (
            self.dynamic.as_ref().map_or(0, DynamicTrie::inserts),
            self.fixed.len(),
        );
        let threshold = if quiet {
            built / 32
        } else {
            MIN_MERGE.max(built / 3)
        };
        added > threshold || quiet && live < built / 2
    }

    /// Starts a merge: the new static trie must hold every key that is present now and stays.
    pub(crate) fn freeze(&mut self) {
        self.frozen = self.dynamic.take();
    }

    /// Ends a merge. The old tries are returned, to be freed outside the shard's lock.
    pub(crate) fn install(&mut self, trie: StaticTrie) -> impl Sized + use<> {
        // The shortcuts stay right through a merge, so they are started afresh only when their size no longer fits.
        let fits = (3 * trie.len() / 2..=3 * trie.len())
            .contains(&(self.shortcuts.bytes() / size_of::<u32>()));
        let shortcuts = (!fits)
            .then(|| std::mem::replace(&mut self.shortcuts, Shortcuts::for_keys(trie.len())));
        (
            std::mem::replace(&mut self.fixed, trie),
            self.frozen.take(),
            shortcuts,
        )
    }

    pub(crate) fn bytes(&self) -> usize {
        self.shortcuts.bytes()
            + self.fixed.bytes()
            + self.dynamic_tries().map(DynamicTrie::bytes).sum::<usize>()
    }

    fn dynamic_tries(&self) -> impl Iterator<Item = &DynamicTrie> {
        self.dynamic.iter().chain(&self.frozen)
    }
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}
