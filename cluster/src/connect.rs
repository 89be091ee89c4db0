//! gRPC channels to nodes.

use std::collections::HashMap;
use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tonic::transport::{Channel, Endpoint};

use crate::Identity;

/// The time limit for connecting, which allows for one lost SYN.
const CONNECT: Duration = Duration::from_millis(1500);
/// The time between pings while a call is open.
const PING: Duration = Duration::from_secs(1);
/// A call to a frozen or cut-off node fails after a ping has gone unanswered for this long.
const SILENCE: Duration = Duration::from_secs(3);
/// The time limit for looking up a host name.
const RESOLVE: Duration = Duration::from_secs(2);
/// Addresses come and go. At this number all channels are dropped, and those in use are made again.
const MAX_CHANNELS: usize = 2048;

/// One channel for each address, connected when it is first used.
pub struct Channels {
    identity: Identity,
    open: Mutex<HashMap<SocketAddr, Channel>>,
}

impl Channels {
    /// Starts without channels. Each channel will connect as `identity`.
    pub fn new(identity: Identity) -> Self {
        Self {
            identity,
            open: Mutex::default(),
        }
    }

    /// The channel to `address`, which is made if there is none.
    pub fn get(&self, address: SocketAddr) -> Channel {
        let mut open = self.open.lock();
        if open.len() >= MAX_CHANNELS {
            open.clear();
        }
        open.entry(address)
            .or_insert_with(|| channel(self.identity.clone(), address))
            .clone()
    }

    /// Drops a channel after a failure. A new connection heals at once, where the old would wait out TCP's back-off.
    pub fn forget(&self, address: SocketAddr) {
        self.open.lock().remove(&address);
    }
}

fn channel(identity: Identity, address: SocketAddr) -> Channel {
    let connector = tower::service_fn(move |_| {
        let identity = identity.clone();
        async move {
            let connection = tokio::time::timeout(CONNECT, identity.connect(address)).await??;
            io::Result::Ok(TokioIo::new(connection))
        }
    });
    // The connector does the TLS and knows the address, so the URI is only a label.
    let endpoint = Endpoint::from_static("http://node.shardns")
        .http2_keep_alive_interval(PING)
        .keep_alive_timeout(SILENCE);
    endpoint.connect_with_connector_lazy(connector)
}

/// The addresses of `target`, a `HOST:PORT`.
pub async fn resolve(target: &str) -> io::Result<Vec<SocketAddr>> {
    let addresses = tokio::time::timeout(RESOLVE, tokio::net::lookup_host(target)).await??;
    Ok(addresses.collect())
}

/// Whether a call failed because nothing listens at its address.
#[cfg(feature = "gossip")]
pub(crate) fn is_refused(status: &tonic::Status) -> bool {
    std::iter::successors(status.source(), |&error| error.source())
        .filter_map(|error| error.downcast_ref::<io::Error>())
        .any(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

/// A failed call in one line: the peer's words or, if the transport failed, the root cause.
pub fn describe(status: &tonic::Status) -> String {
    let root = std::iter::successors(status.source(), |&error| error.source()).last();
    let text = root.map_or_else(|| status.message().to_owned(), ToString::to_string);
    text.replace(char::is_control, " ")
}
