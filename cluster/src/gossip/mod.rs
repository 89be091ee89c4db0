//! Membership: [`Membership`] decides, and [`Gossip`] carries its messages over gRPC.

mod detector;
mod driver;
mod membership;

pub use driver::{Gossip, View};
pub use membership::{Membership, Millis, Trouble};
