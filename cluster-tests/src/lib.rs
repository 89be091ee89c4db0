//! A harness that starts the real binaries and talks to them from outside. It shares no code with the product.
//!
//! Every process and upstream gets a loopback address of its own, so tests run in parallel on the default ports.
//! That needs all of 127.0.0.0/8, as on Linux. Helpers panic on failure, and a failing test prints each process's log.
//!
//! ```no_run
//! use cluster_tests::{Cluster, Upstream, address_of};
//!
//! let upstream = Upstream::start();
//! let mut cluster = Cluster::start(3, 1, &upstream);
//! cluster.nodes[0].kill();
//! cluster.wait_for_live(2);
//! assert_eq!(cluster.router().udp().resolve("www.example"), address_of("www.example"));
//! ```

#![expect(
    missing_docs,
    reason = "the harness is not published, and its names say what they do"
)]

pub mod batch;
mod certs;
mod cluster;
mod command;
pub mod dns;
mod http;
mod load;
mod net;
mod netns;
pub mod path;
mod process;
mod refetches;
mod script;
mod site;
mod spec;
mod upstream;
mod wait;

pub use certs::Certs;
pub use cluster::Cluster;
pub use command::{Output, Running, Signal, binary, binary_in, run, shardns, test_data};
pub use dns::{Client, Query, Reply};
pub use http::{HttpResponse, Metrics, http_get};
pub use load::{Load, Outcome};
pub use net::{Address, Transport, free_port, port};
pub use netns::Netns;
pub use process::{Location, Process};
pub use refetches::Refetches;
pub use script::{Action, Gate, Request, address_of};
pub use site::{Layout, Site};
pub use spec::Spec;
pub use upstream::Upstream;
pub use wait::{PATIENCE, wait_for, wait_for_some, wait_within};
