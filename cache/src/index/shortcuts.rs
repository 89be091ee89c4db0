//! Remembers where a key was last found. A walk down a trie is some eight dependent loads; this is one.

/// The low bits of a place hold a slot number, and the high bits a part of the key's hash.
const SLOT_BITS: u32 = 24;
const SLOT: u32 = (1 << SLOT_BITS) - 1;

/// A direct-mapped table. Any place may be wrong or lost, so it is never more than a guess.
#[derive(Default)]
pub(super) struct Shortcuts(Box<[u32]>);

impl Shortcuts {
    /// Two places for each key find four in five of them, and more of the popular ones.
    pub(super) fn for_keys(keys: usize) -> Self {
        Self(vec![0; 2 * keys].into())
    }

    #[inline]
    pub(super) fn guess(&self, hash: u32) -> Option<u32> {
        let place = *self.0.get(self.index(hash))?;
        (place & !SLOT == tag(hash)).then_some(place & SLOT)
    }

    #[inline]
    pub(super) fn remember(&mut self, hash: u32, slot: u32) {
        let index = self.index(hash);
        if let Some(place) = self.0.get_mut(index).filter(|_| slot <= SLOT) {
            *place = tag(hash) | slot;
        }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    #[inline]
    fn index(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.0.len() as u64) >> 32) as usize
    }
}

/// Never 0, which an unused place has.
#[inline]
fn tag(hash: u32) -> u32 {
    (hash | 1) << SLOT_BITS
}
