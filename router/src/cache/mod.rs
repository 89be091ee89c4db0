//! The router's cache, and what the nodes have said about it. All workers share one.
//!
//! Nothing here reads a clock or touches a socket.

mod answers;
mod network;
mod rules;
mod shard;
mod shared;
mod slot;
#[cfg(test)]
mod tests;
mod voids;

pub(crate) use answers::{Held, Wanted};
pub(crate) use network::Network;
pub(crate) use rules::Rules;
pub(crate) use shared::Shared;
pub(crate) use slot::{Key, renewal_window};
pub(crate) use voids::Epoch;
