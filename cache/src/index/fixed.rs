//! The static trie: a double array that keeps only the nodes where keys part.
//!
//! Each node names the position of the next byte that tells its keys apart, so shared runs and tails take no room and
//! no steps. The child for byte `b` of a node is the unit at `base + b`; no two nodes share a base, so a unit's label
//! proves whose child it is.

use super::common_prefix;

/// The `position` of a leaf.
const LEAF: u16 = u16::MAX;
/// How far behind the array's end the builder still looks for holes. More is slower and gains under 1% of room.
const WINDOW: usize = 192;

#[derive(Clone, Copy, Default)]
struct Unit {
    /// The base of the children or, in a leaf, the slot.
    value: u32,
    position: u16,
    /// The byte that leads here; 0 in an unused unit.
    label: u8,
    /// Whether this unit's index is some node's base.
    is_base: bool,
}

#[derive(Default)]
pub(crate) struct StaticTrie {
    /// The root is unit 0.
    units: Box<[Unit]>,
    len: usize,
}

/// Keys and their slots, gathered for a build.
#[derive(Default)]
pub(crate) struct KeyList {
    bytes: Vec<u8>,
    items: Vec<Item>,
}

#[derive(Clone, Copy)]
struct Item {
    start: u32,
    len: u32,
    slot: u32,
}

impl Item {
    fn key<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.start as usize..][..self.len as usize]
    }
}

impl KeyList {
    pub(crate) fn with_capacity(keys: usize, bytes: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(bytes),
            items: Vec::with_capacity(keys),
        }
    }

    pub(crate) fn push(&mut self, key: &[u8], slot: u32) {
        self.items.push(Item {
            start: self.bytes.len() as u32,
            len: key.len() as u32,
            slot,
        });
        self.bytes.extend_from_slice(key);
    }
}

impl StaticTrie {
    /// Builds the trie of `keys`, none of which holds NUL or begins another. Of equal keys one is kept, and the slots
    /// of the others are returned.
    pub(crate) fn build(keys: KeyList) -> (Self, Vec<u32>) {
        let KeyList { bytes, mut items } = keys;
        items.sort_unstable_by(|a, b| a.key(&bytes).cmp(b.key(&bytes)));
        let mut repeats = Vec::new();
        items.dedup_by(|a, b| {
            (a.key(&bytes) == b.key(&bytes))
                .then(|| repeats.push(a.slot))
                .is_some()
        });
        if items.is_empty() {
            return (Self::default(), repeats);
        }
        let mut builder = Builder {
            units: Vec::with_capacity(items.len() * 3 / 2 + 512),
            first_free: 256,
            end: 1,
        };
        builder.units.push(Unit::default());
        let (mut pending, mut children) = (vec![(0, &items[..], 0)], Vec::new());
        while let Some((unit, group, depth)) = pending.pop() {
            let [first, .., last] = group else {
                (builder.units[unit].value, builder.units[unit].position) = (group[0].slot, LEAF);
                continue;
            };
            let position =
                depth + common_prefix(&first.key(&bytes)[depth..], &last.key(&bytes)[depth..]);
            let label = |item: &Item| item.key(&bytes)[position];
            children.clear();
            children.extend(
                group
                    .chunk_by(|a, b| label(a) == label(b))
                    .map(|child| (label(&child[0]), child)),
            );
            let base = builder.place(&children);
            (builder.units[unit].value, builder.units[unit].position) =
                (base as u32, position as u16);
            pending.extend(
                children
                    .iter()
                    .map(|&(label, child)| (base + usize::from(label), child, position + 1)),
            );
        }
        builder.units.truncate(builder.end);
        (
            Self {
                units: builder.units.into_boxed_slice(),
                len: items.len(),
            },
            repeats,
        )
    }

    /// The only slot that can hold `key`.
    pub(crate) fn candidate(&self, key: &[u8]) -> Option<u32> {
        self.descend(key)
            .filter(|unit| unit.position == LEAF)
            .map(|leaf| leaf.value)
    }

    /// Adds the slots that can hold a key which begins with `prefix`.
    pub(super) fn candidates_under(&self, prefix: &[u8], slots: &mut Vec<u32>) {
        let mut pending = Vec::from_iter(self.descend(prefix));
        while let Some(unit) = pending.pop() {
            match unit.position {
                LEAF => slots.push(unit.value),
                _ => pending.extend((1..=u8::MAX).filter_map(|label| self.child(unit, label))),
            }
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.units)
    }

    /// Follows `key` to a leaf, or to the first node that asks for a byte past its end.
    fn descend(&self, key: &[u8]) -> Option<Unit> {
        let mut unit = *self.units.first()?;
        while let Some(&label) = key.get(usize::from(unit.position)) {
            unit = self.child(unit, label)?;
        }
        Some(unit)
    }

    fn child(&self, parent: Unit, label: u8) -> Option<Unit> {
        self.units
            .get(parent.value as usize + usize::from(label))
            .copied()
            .filter(|child| child.label == label)
    }
}

struct Builder {
    units: Vec<Unit>,
    /// Never below 256, so that any label can go there.
    first_free: usize,
    /// One past the last unit in use.
    end: usize,
}

impl Builder {
    /// Finds a base at which all `children`, in ascending order, fall on unused units, and claims them.
    fn place<T>(&mut self, children: &[(u8, T)]) -> usize {
        self.units
            .resize(self.units.len().max(self.end + 768), Unit::default());
        self.first_free = self.first_free.max(self.end.saturating_sub(WINDOW));
        while self.units[self.first_free].label != 0 {
            self.first_free += 1;
        }
        let mut base = self.first_free - usize::from(children[0].0);
        let is_free = |at: usize| self.units[at].label == 0;
        while !children
            .iter()
            .all(|(label, _)| is_free(base + usize::from(*label)))
            || self.units[base].is_base
        {
            base += 1;
        }
        self.units[base].is_base = true;
        for &(label, _) in children {
            self.units[base + usize::from(label)].label = label;
            self.end = self.end.max(base + usize::from(label) + 1);
        }
        base
    }
}
