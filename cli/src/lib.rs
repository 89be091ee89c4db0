//! The clients for the batch protocol of shardns, re-exported from `shardns-client`. That package
//! has them without the server's dependencies.
//!
//! ```no_run
//! let mut client = shardns::Client::new("127.0.0.1:1054".parse()?);
//! client.resolve(["example.com", "example.org"], |answer| match answer.result {
//!     Ok(address) => println!("{} is at {address}", answer.name),
//!     Err(code) => println!("{}: {code}", answer.name),
//! })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub use shardns_client::{Answer, AsyncClient, Client, Code, Error};
