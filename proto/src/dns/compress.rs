//! Writes names with compression pointers (RFC 1035 4.1.4), as they will stand after a question.

use super::wire::{HEADER, POINTER, TYPE_AND_CLASS, put16};

/// The largest offset that fits into the 14 bits of a pointer.
const MAX_OFFSET: usize = 0x3fff;
/// Bounds the search for a target, so that a huge answer costs no more than its size.
const MAX_TARGETS: usize = 512;

/// Whether a name may end in a pointer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Compression {
    Allowed,
    /// It may not, but later names may point into it.
    Forbidden,
    /// Nor may a later name point into it, since it stands in data that is otherwise copied unread.
    Opaque,
}

/// A name that later names may point to.
struct Target<'a> {
    /// The name, uncompressed.
    name: &'a [u8],
    /// The name's offset in the message.
    offset: usize,
}

/// The records of a message under construction.
pub(super) struct Compressor<'a> {
    pub(super) out: Vec<u8>,
    /// The offset in the message at which `out` begins.
    base: usize,
    /// The names written so far, and their ancestors.
    targets: Vec<Target<'a>>,
}

impl<'a> Compressor<'a> {
    /// Starts the records that follow a question for `name`.
    pub(super) fn after_question(name: &'a [u8], capacity: usize) -> Self {
        let mut targets = Vec::with_capacity(16);
        let mut at = 0;
        while name[at] > 0 {
            targets.push(Target {
                name: &name[at..],
                offset: HEADER + at,
            });
            at += 1 + usize::from(name[at]);
        }
        Self {
            out: Vec::with_capacity(capacity),
            base: HEADER + name.len() + TYPE_AND_CLASS,
            targets,
        }
    }

    /// The length of the message so far.
    pub(super) fn len(&self) -> usize {
        self.base + self.out.len()
    }

    /// Appends `name`, which is in wire format.
    pub(super) fn name(&mut self, mut name: &'a [u8], compression: Compression) {
        if compression == Compression::Opaque {
            return self.out.extend_from_slice(name);
        }
        while name[0] > 0 {
            let known = self
                .targets
                .iter()
                .find(|target| target.name.eq_ignore_ascii_case(name));
            match known {
                Some(target) if compression == Compression::Allowed => {
                    let pointer = u16::from_be_bytes([POINTER, 0]) | target.offset as u16;
                    put16(&mut self.out, pointer);
                    return;
                }
                None if self.len() <= MAX_OFFSET && self.targets.len() < MAX_TARGETS => {
                    let offset = self.len();
                    self.targets.push(Target { name, offset });
                }
                _ => {}
            }
            let (label, rest) = name.split_at(1 + usize::from(name[0]));
            self.out.extend_from_slice(label);
            name = rest;
        }
        self.out.push(0);
    }
}
