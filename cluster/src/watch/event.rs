//! What goes into the watch's decisions, and what comes out.

use std::net::SocketAddr;
use std::sync::Arc;

use shardns_proto::grpc::TableUpdate;

use crate::Table;

/// Names one `Watch` call. No number is used twice, so late events of a closed stream do no harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub(super) u64);

/// Something that has come from the network.
#[derive(Clone, Debug)]
pub enum WatchEvent {
    /// The node has sent a table or a heartbeat.
    Received(StreamId, TableUpdate),
    /// The call was refused or has ended, for the reason given.
    Failed(StreamId, String),
    /// The look-up of a join target is over.
    Resolved {
        /// The `HOST:PORT` that was looked up.
        target: String,
        /// Its addresses. There are none if the look-up failed.
        addresses: Vec<SocketAddr>,
    },
}

/// Something that the router is to do.
#[derive(Clone, Debug)]
pub enum WatchAction {
    /// Call `Watch` at this gRPC address.
    Open(StreamId, SocketAddr),
    /// Drop the stream. Each stream that was opened gets this once, also if it has failed.
    Close(StreamId, SocketAddr, WatchEnd),
    /// Look up this `HOST:PORT`, and answer with [`WatchEvent::Resolved`] whatever comes of it.
    Resolve(String),
    /// Route by this table.
    Publish(Arc<Table>),
}

/// Why a stream is closed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WatchEnd {
    /// The other streams say all that this one does.
    Redundant,
    /// The node had given a table, and has failed or left.
    Lost(String),
    /// The node never gave a table of this cluster.
    NoTable(String),
}
