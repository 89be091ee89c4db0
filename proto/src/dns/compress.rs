//! Writes names with compression pointers (RFC 1035 4.1.4), as they will stand after a question.

use super::{HEADER, put16};

/// A pointer has 14 bits.
const MAX_OFFSET: usize = 0x3fff;
/// Bounds the search for a target, so that a huge answer costs no more than its size.
const MAX_TARGETS: usize = 512;

/// The records of a message under construction.
pub(super) struct Compressor<'a> {
    pub(super) out: Vec<u8>,
    /// The offset in the message at which `out` begins.
    base: usize,
    /// Each name written so far, uncompressed, and its offset in the message.
    targets: Vec<(&'a [u8], usize)>,
}

impl<'a> Compressor<'a> {
    pub(super) fn after_question(name: &'a [u8], capacity: usize) -> Self {
        let mut targets = Vec::with_capacity(16);
        let mut at = 0;
        while name[at] > 0 {
            targets.push((&name[at..], HEADER + at));
            at += 1 + usize::from(name[at]);
        }
        Self {
            out: Vec::with_capacity(capacity),
            base: HEADER + name.len() + 4,
            targets,
        }
    }

    /// The length of the message so far.
    pub(super) fn len(&self) -> usize {
        self.base + self.out.len()
    }

    /// Appends `name`, which is in wire format. Later names may point into it even if it is not compressed itself.
    pub(super) fn name(&mut self, mut name: &'a [u8], compress: bool) {
        while name[0] > 0 {
            match self
                .targets
                .iter()
                .find(|(target, _)| target.eq_ignore_ascii_case(name))
            {
                Some(&(_, offset)) if compress => {
                    return put16(&mut self.out, 0xc000 | offset as u16);
                }
                None if self.len() <= MAX_OFFSET && self.targets.len() < MAX_TARGETS => {
                    self.targets.push((name, self.len()));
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
