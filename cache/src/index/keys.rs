//! What the index and its tries need to know about keys.

/// The keys of a shard's slots.
pub(crate) trait Keys {
    /// The key in `slot`. A free slot has an empty key.
    fn key(&self, slot: u32) -> &[u8];
}

/// The number of bytes that `a` and `b` share at their start.
pub(super) fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}
