//! What nodes and routers share: configuration, listeners, workers, limits and metrics.
//!
//! A role implements [`Service`] for its workers and [`observe::Role`] for its HTTP port. Each worker is a thread with a
//! runtime of its own, so the types on the query path are `Rc` and `Cell`, not `Arc` and `Mutex`.

pub mod clock;
pub mod config;
mod front;
pub mod limits;
pub mod listen;
pub mod observe;
pub mod pool;
mod rate_limit;
mod responder;
pub mod socket;
pub mod stream;
mod workers;

pub use front::{Front, Gate, Service};
pub use responder::{Responder, Reuse};
pub use workers::{Termination, Workers, run_control};
