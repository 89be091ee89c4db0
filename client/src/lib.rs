//! A client for the batch protocol of shardns: many host names in one request, and the cached ones
//! answered at once.
//!
//! [`Client`] blocks. The `tokio` feature adds `AsyncClient`, which has the same methods.
//!
//! ```no_run
//! let mut client = shardns_client::Client::new("127.0.0.1:1054".parse()?);
//! client.resolve(["example.com", "example.org"], |answer| match answer.result {
//!     Ok(address) => println!("{} is at {address}", answer.name),
//!     Err(code) => println!("{}: {code}", answer.name),
//! })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(feature = "tokio")]
mod asynchronous;
mod blocking;
mod exchange;
mod outcome;
mod request;
mod transport;
pub mod wire;

#[cfg(feature = "tokio")]
pub use asynchronous::AsyncClient;
pub use blocking::Client;
pub use outcome::{Answer, Error};
pub use wire::Code;
