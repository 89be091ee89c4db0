//! The process's clock. It is read once for each batch of queries, and passed down.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

/// A moment on the monotonic clock, counted from the start of the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Now(u64);

impl Now {
    pub fn read() -> Self {
        Self(START.elapsed().as_micros() as u64)
    }

    pub fn micros(self) -> u64 {
        self.0
    }

    pub fn millis(self) -> i64 {
        (self.0 / 1000) as i64
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// The wall clock, which may jump.
pub fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}
