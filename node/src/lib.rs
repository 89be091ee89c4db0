//! A node: a cache with its upstreams, its place in a cluster, and the API that operators use.

mod flights;
mod flood;
mod grpc;
mod handoff;
mod lifecycle;
mod link;
mod local;
pub mod names;
mod node;
mod reload;
mod settings;
mod state;
mod status;
mod upstream;
mod warm;
mod worker;

pub use lifecycle::{check, run};
pub use node::eviction_policy;
