//! The hand-off's calls to other nodes.

use std::time::Duration;

use shardns_cluster::{Member, describe};
use shardns_proto::grpc::handoff_client::HandoffClient;
use shardns_proto::grpc::prepare_reply::Readiness;
use shardns_proto::grpc::{Entries, PrepareRequest, Receipt};
use shardns_server::clock::Now;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status};

use crate::peers::Peers;

/// A message that is not stored within this is sent again, on a new connection.
const STALL: Duration = Duration::from_secs(3);

/// Sends one message, and waits until it is stored. An error says why it may not have been.
pub(super) async fn put(peers: &Peers, peer: &Member, message: Entries) -> Result<Receipt, String> {
    let silent = |_| Err(Status::deadline_exceeded("it is silent"));
    let result = timeout(STALL, stream(peers, peer, message))
        .await
        .unwrap_or_else(silent);
    result.map_err(|status| {
        // A node that is applying a flush has nothing wrong with its connection.
        if status.code() != Code::Aborted {
            peers.forget(peer);
        }
        describe(&status)
    })
}

/// Asks `peer` how far it is with a planned change. `None` means that the call failed.
pub(super) async fn prepare(
    peers: &Peers,
    peer: &Member,
    request: PrepareRequest,
) -> Option<Readiness> {
    match HandoffClient::new(peers.channel(peer))
        .prepare(request)
        .await
    {
        Ok(reply) => Some(reply.into_inner().readiness()),
        Err(status) => {
            peers.forget(peer);
            tracing::debug!(node = %peer.name, error = %describe(&status), "a node did not say whether it is ready");
            None
        }
    }
}

async fn stream(peers: &Peers, peer: &Member, mut message: Entries) -> Result<Receipt, Status> {
    let (sender, receiver) = mpsc::channel(1);
    let mut client = HandoffClient::new(peers.channel(peer));
    let mut replies = client
        .put(ReceiverStream::new(receiver))
        .await?
        .into_inner();
    let Some(clock) = replies.message().await? else {
        return Err(Status::unknown("it gave no clock"));
    };
    // The reading is older than this moment, so an entry can only lose time by it.
    let offset = clock.now_ms.saturating_sub(Now::read().millis());
    for entry in &mut message.entries {
        entry.expires_ms = entry.expires_ms.saturating_add(offset);
    }
    let is_sent = sender.send(message).await.is_ok();
    drop(sender);
    match replies.message().await? {
        Some(reply) => Ok(reply.receipt.unwrap_or_default()),
        // A node of version 0.1 ends the stream without a receipt.
        None if is_sent => Ok(Receipt::default()),
        None => Err(Status::unknown("it closed the stream")),
    }
}
