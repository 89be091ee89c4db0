//! The router's decisions, apart from its I/O. Nothing here reads a clock, spawns a task or sleeps.
//!
//! This module is public so that a simulation can drive the real logic. It has no stable interface.
//! Start at [`Dispatcher`].

mod batch;
mod choice;
mod dispatcher;
#[cfg(test)]
mod fakes;
mod health;
mod hot;
mod interface;
mod link;
mod links;
mod peer;
#[cfg(test)]
mod tests;

pub use dispatcher::Dispatcher;
pub use health::TICK;
pub use interface::{Action, LinkCounts, LinkError, LinkId, Settings, Sink};
