//! Keeps entries with their keys.
//!
//! Before a planned change of table, every node is asked to send its entries where they will belong. After
//! any change, planned or not, each sends what is left, takes over the copies whose owner it has become,
//! and makes new copies.
//!
//! `progress.rs` and `proposal.rs` decide, and `mover.rs` and `transfer.rs` carry the decisions out.

mod message;
mod mover;
mod outlet;
mod pass;
mod plan;
mod progress;
mod proposal;
mod queue;
mod reservation;
#[cfg(test)]
mod tests;
mod transfer;

pub(crate) use mover::Mover;
#[cfg(test)]
pub(crate) use {
    progress::{Next, Progress, Situation},
    proposal::{Proposal, Standing},
};
