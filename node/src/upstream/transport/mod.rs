//! Carries one query to one upstream and brings back its response.
//!
//! A transport is one file with an `exchange` method, a field of `Transports`, and an arm in
//! `Transports::exchange`.

mod https;
mod query;
mod stream;
mod trust;
mod udp;

use std::io;

use shardns_proto::dns::Response;
use shardns_server::config::{Host, Protocol, Upstream};

pub(super) use query::Query;
pub(crate) use trust::Trust;

/// One worker's sockets and connections to upstreams.
#[derive(Default)]
pub(super) struct Transports {
    udp: udp::Sockets,
    streams: stream::Connections,
    https: https::Connections,
}

impl Transports {
    /// Sends `query` by the transport that `upstream` names. The caller sets the time limit.
    pub(super) async fn exchange(
        &self,
        upstream: &Upstream,
        query: Query<'_>,
    ) -> io::Result<Response> {
        // The futures of streams are large, and boxed so that a miss over UDP does not carry them.
        match (&upstream.protocol, &upstream.host) {
            (Protocol::Udp, Host::Address(address)) => {
                match self.udp.exchange(*address, query).await? {
                    Response::Truncated => Box::pin(self.streams.exchange(upstream, query)).await,
                    response => Ok(response),
                }
            }
            (Protocol::Udp, Host::Name(..)) | (Protocol::Tcp | Protocol::Tls { .. }, _) => {
                Box::pin(self.streams.exchange(upstream, query)).await
            }
            (Protocol::Https { .. }, _) => Box::pin(self.https.exchange(upstream, query)).await,
        }
    }
}
