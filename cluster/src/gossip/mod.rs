//! Membership: [`Membership`] decides, and [`Gossip`] carries its messages over gRPC.

mod detector;
mod driver;
mod membership;
mod time;

pub use driver::{Delivery, Gossip, View};
pub use membership::{Membership, Outgoing, Trouble};
pub use time::Millis;
