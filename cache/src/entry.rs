//! An entry in its slot, and as callers see it.

use shardns_proto::dns::{Answer, Question};

use crate::index::Keys;
use crate::{MAX_TTL, Millis, ViewId};

/// Times are kept in 32 bits, as eighths of a second from two years before the clock began. That lasts 14 years.
pub(crate) type Tick = u32;

const TICK: Millis = 125;
const EPOCH: Millis = -2000 * MAX_TTL as Millis;
pub(crate) const TICKS_PER_SECOND: u32 = 8;

#[inline]
pub(crate) fn tick(time: Millis) -> Tick {
    (time.saturating_sub(EPOCH) / TICK).clamp(0, Tick::MAX.into()) as Tick
}

pub(crate) fn millis(tick: Tick) -> Millis {
    Millis::from(tick) * TICK + EPOCH
}

/// The outcome of a look-up.
#[derive(Debug)]
pub enum Found<'a> {
    /// An answer within its TTL, or a cached failure.
    Fresh {
        answer: Answer<'a>,
        /// Whole seconds since it was fetched.
        age: u32,
        /// Whole seconds until it expires.
        left: u32,
        /// The entry is popular and about to expire. Only one caller is told so.
        refresh: bool,
    },
    /// An answer past its TTL.
    Stale {
        answer: Answer<'a>,
        /// Whole seconds since it expired.
        expired_for: u32,
        /// An attempt to replace it failed so lately that no other is due.
        failing: bool,
    },
    Absent,
}

/// An entry with all that it takes to put it into another cache.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub view: ViewId,
    pub question: Question,
    /// In the entry format.
    pub answer: &'a [u8],
    /// The lifetime that it began with, in seconds.
    pub ttl: u32,
    pub expires: Millis,
    /// How often it has been asked for, up to 255.
    pub uses: u8,
    /// Whether the eviction policy protects it.
    pub hot: bool,
    /// Whether it is a copy, held in case its owner dies.
    pub standby: bool,
}

/// What a scan does with an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Keep,
    Remove,
    /// Keep it as a standby copy.
    Standby,
    /// Keep it as an entry of this node's own.
    Own,
}

/// The TTL, and the tick before which no upstream is asked about the entry.
const META: usize = 8;

#[derive(Default)]
pub(crate) struct Slot {
    /// The key, `META`, and the answer. A name that is only reserved has no answer, and a free slot nothing at all.
    data: Box<[u8]>,
    pub(crate) expires: Tick,
    key_len: u16,
    pub(crate) uses: u8,
    pub(crate) standby: bool,
}

impl Slot {
    pub(crate) fn new(key: &[u8], answer: &[u8], ttl: u32, expires: Tick) -> Self {
        let data = [key, &ttl.to_ne_bytes(), &[0; 4], answer]
            .concat()
            .into_boxed_slice();
        Self {
            data,
            expires,
            key_len: key.len() as u16,
            uses: 0,
            standby: false,
        }
    }

    pub(crate) fn is_free(&self) -> bool {
        self.data.is_empty()
    }

    #[inline]
    pub(crate) fn key(&self) -> &[u8] {
        &self.data[..self.key_len.into()]
    }

    #[inline]
    pub(crate) fn answer(&self) -> &[u8] {
        self.data
            .get(usize::from(self.key_len) + META..)
            .unwrap_or_default()
    }

    /// Whether it holds an answer, as opposed to nothing or a failure.
    pub(crate) fn has_data(&self) -> bool {
        !self.answer().is_empty() && self.answer() != Answer::FAILURE
    }

    #[inline]
    pub(crate) fn ttl(&self) -> u32 {
        self.meta(0)
    }

    #[inline]
    pub(crate) fn fetched(&self) -> Tick {
        self.expires.saturating_sub(self.ttl() * TICKS_PER_SECOND)
    }

    /// Until when no upstream is asked, and whether that is because one failed.
    pub(crate) fn hold(&self) -> (Tick, bool) {
        (self.meta(4) & !1, self.meta(4) & 1 == 1)
    }

    pub(crate) fn set_hold(&mut self, until: Tick, failed: bool) {
        let at = usize::from(self.key_len) + 4;
        self.data[at..at + 4].copy_from_slice(&(until & !1 | u32::from(failed)).to_ne_bytes());
    }

    /// The heap that it takes, with the 8-byte header and 16-byte steps of common allocators.
    pub(crate) fn heap_bytes(&self) -> usize {
        if self.is_free() {
            0
        } else {
            (self.data.len() + 8).next_multiple_of(16)
        }
    }

    #[inline]
    fn meta(&self, at: usize) -> u32 {
        self.data[usize::from(self.key_len) + at..]
            .first_chunk()
            .map_or(0, |bytes| u32::from_ne_bytes(*bytes))
    }
}

impl Keys for Vec<Slot> {
    #[inline]
    fn key(&self, slot: u32) -> &[u8] {
        self[slot as usize].key()
    }
}
