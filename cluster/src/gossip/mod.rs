//! Membership: [`Membership`] decides, and [`Gossip`] carries its messages over gRPC.

mod detector;
mod driver;
mod membership;
mod time;

pub use driver::{Gossip, View};
pub use membership::{Membership, Trouble};
pub use time::Millis;
