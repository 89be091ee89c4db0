//! Each thread's pool of buffers, in powers of two from 256 bytes to 128 KiB.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

/// The capacity of the smallest class of buffers. Each further class has twice that of the one before.
const SMALLEST: usize = 256;
const CLASSES: usize = 10;
/// Each class keeps at most this many bytes of free buffers.
const CLASS_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Class {
    free: Vec<Vec<u8>>,
    /// The lowest number of free buffers since the last trim. That many were never needed.
    low_water: usize,
}

thread_local! {
    static POOL: RefCell<[Class; CLASSES]> = RefCell::default();
}

/// A buffer that returns to the pool when it is dropped. The default one has no memory yet.
#[derive(Default)]
pub struct Buffer(Vec<u8>);

impl Buffer {
    /// Takes an empty buffer with room for at least `capacity` bytes.
    pub fn with_capacity(capacity: usize) -> Self {
        let rounded = capacity.max(SMALLEST).next_power_of_two();
        Self(POOL.with_borrow_mut(|pool| {
            let Some(class) = pool.get_mut((rounded / SMALLEST).ilog2() as usize) else {
                return Vec::with_capacity(capacity);
            };
            let buffer = class.free.pop();
            class.low_water = class.low_water.min(class.free.len());
            buffer.unwrap_or_else(|| Vec::with_capacity(rounded))
        }))
    }

    /// Takes a buffer and copies `bytes` into it.
    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buffer = Self::with_capacity(bytes.len());
        buffer.extend_from_slice(bytes);
        buffer
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(class) = (self.0.capacity() / SMALLEST).checked_ilog2() else {
            return;
        };
        // A thread that is ending has no pool any more, and needs none.
        let _ = POOL.try_with(|pool| {
            let mut pool = pool.borrow_mut();
            let room = CLASS_BYTES / self.0.capacity();
            if let Some(class) = pool
                .get_mut(class as usize)
                .filter(|class| class.free.len() < room)
            {
                self.0.clear();
                class.free.push(std::mem::take(&mut self.0));
            }
        });
    }
}

impl Deref for Buffer {
    type Target = Vec<u8>;

    fn deref(&self) -> &Vec<u8> {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }
}

/// Frees this thread's buffers that nobody has needed since the last call.
pub(crate) fn trim() {
    POOL.with_borrow_mut(|pool| {
        for class in pool {
            class.free.drain(..class.low_water);
            class.low_water = class.free.len();
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_reused_and_a_burst_is_given_back() {
        let free = || POOL.with_borrow(|pool| pool[1].free.len());
        drop(
            (0..100)
                .map(|_| Buffer::with_capacity(300))
                .collect::<Vec<_>>(),
        );
        trim();
        assert_eq!(free(), 100);
        let first = Buffer::copy_of(&[7; 400]);
        let second = Buffer::with_capacity(512);
        assert_eq!(first.capacity(), 512);
        assert_eq!(second.len(), 0);
        drop(first);
        drop(second);
        trim();
        assert_eq!(free(), 2, "two were in use at once");
    }
}
