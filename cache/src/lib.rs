//! The cache of a node. It owns no socket, thread or clock: time is passed in, and background work is called for.

mod blocks;
mod cache;
mod entry;
mod evict;
mod index;
mod key;
mod shard;
pub mod shield;
pub mod snapshot;

pub use cache::{Cache, Cursor, Loader, Sizing, Stats};
pub use entry::{Found, Record, Verdict};
pub use evict::{Policy, Replay};
pub use index::Activity;
pub use key::{Key, ViewId};

/// Milliseconds on the caller's monotonic clock. Entries that expired before it began have negative times.
pub type Millis = i64;

/// The longest lifetime and the longest staleness that the cache's compact clock allows for: one year.
pub const MAX_TTL: u32 = 365 * 86_400;

/// An entry that has been asked for this often is refreshed before it expires, and gets a standby copy.
pub const POPULAR: u8 = 2;
