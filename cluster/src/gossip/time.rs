//! The unit of time in which the membership and its failure detector count.

/// Milliseconds on a monotonic clock.
pub type Millis = i64;
