//! The entries that wait to be sent to one node, best first.
//!
//! A queue holds only places in the cache, 4 bytes each. An entry is read when its turn comes, so what
//! is sent is never older than the cache, however often it has to be tried.

use std::collections::VecDeque;

use shardns_cache::{Place, Worth};

/// The kinds of cargo, from the least urgent to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cargo {
    /// Expired entries for their owner, who can give them out as stale.
    Expired,
    /// Copies for their standby.
    Copies,
    /// Live entries for their owner.
    Live,
}

impl Cargo {
    /// The cargo of an entry of this worth that goes to its owner.
    pub(super) fn for_owner(worth: Worth) -> Self {
        if worth >= Worth::LIVE {
            Self::Live
        } else {
            Self::Expired
        }
    }
}

/// One entry in a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Item {
    pub(super) place: Place,
    pub(super) worth: Worth,
}

/// The entries of one kind of cargo.
#[derive(Default)]
pub(super) struct Queue {
    /// One list for each worth that has entries, in ascending order of worth.
    levels: Vec<Level>,
    len: usize,
}

struct Level {
    worth: Worth,
    places: VecDeque<Place>,
}

impl Queue {
    pub(super) fn push(&mut self, item: Item) {
        let found = self
            .levels
            .binary_search_by_key(&item.worth, |level| level.worth);
        let index = found.unwrap_or_else(|index| {
            let level = Level {
                worth: item.worth,
                places: VecDeque::new(),
            };
            self.levels.insert(index, level);
            index
        });
        self.levels[index].places.push_back(item.place);
        self.len += 1;
    }

    /// Takes the entry that is worth the most.
    pub(super) fn pop(&mut self) -> Option<Item> {
        let level = self.levels.last_mut()?;
        let item = Item {
            place: level.places.pop_front()?,
            worth: level.worth,
        };
        if level.places.is_empty() {
            self.levels.pop();
        }
        self.len -= 1;
        Some(item)
    }

    /// The worth of the entry that [`Self::pop`] would take.
    pub(super) fn best(&self) -> Option<Worth> {
        self.levels.last().map(|level| level.worth)
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Empties the queue into `places`.
    pub(super) fn drain_into(&mut self, places: &mut Vec<Place>) {
        for level in std::mem::take(self).levels {
            places.extend(level.places);
        }
    }
}
