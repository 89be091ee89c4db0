//! An entry as callers see it.

use shardns_proto::dns::{Answer, Question};

use crate::clock::Millis;
use crate::key::ViewId;

/// An entry that has been asked for this often is refreshed before it expires, and gets a standby copy.
pub const POPULAR: u8 = 2;
/// An entry with a shorter TTL is not refreshed, because it would be refreshing for most of its life.
pub(crate) const MIN_REFRESH_TTL: u32 = 3;

/// The outcome of a look-up.
#[derive(Debug)]
pub enum Found<'a> {
    /// An answer within its TTL, or a cached failure.
    Fresh {
        /// The answer, or the record of a failure.
        answer: Answer<'a>,
        /// Whole seconds since it was fetched.
        age: u32,
        /// Whole seconds until it expires.
        left: u32,
        /// When it expires, and how long it has to live in all.
        lifetime: Lifetime,
        /// The entry is popular and about to expire. Only one caller is told so.
        refresh: bool,
    },
    /// An answer past its TTL.
    Stale {
        /// The answer as it was last fetched.
        answer: Answer<'a>,
        /// Whole seconds since it expired.
        expired_for: u32,
        /// An attempt to replace it failed so lately that no other is due.
        failing: bool,
        /// It has only just expired, and may be given while it is fetched again.
        grace: Option<Grace>,
    },
    /// The cache holds nothing that can be served.
    Absent,
}

/// What is being done for an entry in the grace that [`Cache::grant_grace`](crate::Cache::grant_grace) gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grace {
    /// The caller is to fetch it. Only one caller is told so.
    Refresh,
    /// A fetch is under way, or not yet due.
    Wait,
}

/// The span for which an entry is fresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lifetime {
    /// Its whole length, in seconds.
    pub ttl: u32,
    /// Its end, which the cache has rounded down to 125 ms.
    pub expires: Millis,
}

impl Lifetime {
    /// Whether it is long enough for a popular entry to be refreshed.
    pub fn allows_refresh(self) -> bool {
        self.ttl >= MIN_REFRESH_TTL
    }
}

/// An entry with all that it takes to put it into another cache.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// The view that the entry belongs to.
    pub view: ViewId,
    /// The question that the entry answers.
    pub question: Question,
    /// The answer in the entry format.
    pub answer: &'a [u8],
    /// The lifetime that it began with, in seconds.
    pub ttl: u32,
    /// When the entry expires.
    pub expires: Millis,
    /// How often it has been asked for, up to 255. The count is halved every 3 hours.
    pub uses: u8,
    /// Whether the eviction policy protects it.
    pub hot: bool,
    /// Whether it is a copy, held in case its owner dies.
    pub standby: bool,
}

/// What a scan does with an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Leave the entry as it is.
    Keep,
    /// Remove the entry.
    Remove,
    /// Keep it as a standby copy.
    Standby,
    /// Keep it as an entry of this node's own.
    Own,
}

/// Where an entry lies in its cache. It stays there until it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(pub(crate) u32);

/// What became of an entry from another cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Imported {
    /// The cache had no entry for its question, and has stored it.
    Added(Place),
    /// The cache had an entry for its question, and has kept the newer answer and the higher count of uses.
    Merged,
    /// It could be stored only by pushing out something that is worth as much or more.
    NoRoom,
    /// It is not an answer in the entry format.
    Malformed,
}

impl Imported {
    /// Whether the cache holds an entry for the question.
    pub fn is_held(self) -> bool {
        matches!(self, Self::Added(_) | Self::Merged)
    }
}
