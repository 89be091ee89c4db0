//! Keeps entries with their keys.
//!
//! Before a planned change of table, every node is asked to send its entries where they will belong. After
//! any change, planned or not, each sends what is left, takes over the copies whose owner it has become,
//! and makes new copies.

mod mover;
mod plan;
mod progress;
mod receive;
mod transfer;

pub(crate) use mover::Mover;
pub(crate) use receive::receive;
