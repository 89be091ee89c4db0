//! The cache against simple models, on a virtual clock.

mod bounds;
mod common;
mod death;
mod lifetimes;
mod map;
mod policies;
#[path = "../../../proto/tests/support/seed.rs"]
mod seed;
mod shield;
mod snapshots;
mod worth;
