//! A router's view of the cluster: it follows the base table of one node, and moves to another when
//! that one fails.

mod driver;
mod schedule;

pub use driver::Watch;
pub use schedule::{HEARTBEAT, WatchEnd, WatchSchedule, WatchStep};
