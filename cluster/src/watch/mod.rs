//! A router's view of the cluster. It follows the base table of one node, and of more while they disagree on who is
//! live.

mod driver;
mod event;
mod merge;
mod schedule;
#[cfg(test)]
mod tests;

pub use driver::Watch;
pub use event::{StreamId, WatchAction, WatchEnd, WatchEvent};
pub use schedule::{HEARTBEAT, WatchSchedule};
