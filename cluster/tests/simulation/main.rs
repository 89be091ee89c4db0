//! The real membership code in a simulated cluster.

mod cost;
mod random;
mod scripted;
#[path = "../../../proto/tests/support/seed.rs"]
mod seed;
mod world;

/// How soon all must agree on a death, and on one table once a partition has healed.
const DEATH: i64 = 5000;
const HEALING: i64 = 10_000;
