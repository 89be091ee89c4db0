//! The `Handoff` service, through which the other nodes send entries and flood patterns.

use std::sync::Arc;

use shardns_cluster::gossip::Gossip;
use shardns_cluster::{Member, Role};
use shardns_proto::grpc::handoff_server::Handoff;
use shardns_proto::grpc::{Clock, Empty, Entries, Floods, PrepareReply, PrepareRequest};
use shardns_server::clock::Now;
use tonic::{Request, Response, Status, Streaming};

use super::call::{Replies, Reply, admit, stream};
use crate::handoff::Mover;
use crate::resolve::Shields;

pub(crate) struct HandoffService {
    pub(crate) gossip: Arc<Gossip>,
    pub(crate) shields: Arc<Shields>,
    pub(crate) mover: Arc<Mover>,
}

#[tonic::async_trait]
impl Handoff for HandoffService {
    type PutStream = Replies<Clock>;

    async fn put(&self, request: Request<Streaming<Entries>>) -> Reply<Self::PutStream> {
        let mut messages = admit(request, Role::Node)?.message;
        let gossip = self.gossip.clone();
        let mover = self.mover.clone();
        Ok(Response::new(stream(async move |replies| {
            let clock = |receipt| Clock {
                now_ms: Now::read().millis(),
                receipt,
            };
            replies.send(clock(None)).await?;
            while let Some(message) = messages.message().await? {
                gossip.check_cluster(&message.cluster)?;
                let receipt = mover.receive(&message)?;
                // A node of version 0.1 names no instance, and reads no receipts.
                if message.instance != 0 {
                    replies.send(clock(Some(receipt))).await?;
                } else if receipt.leaving {
                    return Err(Status::unavailable("the node is shutting down"));
                }
                tokio::task::yield_now().await;
            }
            Ok(())
        })))
    }

    async fn prepare(&self, request: Request<PrepareRequest>) -> Reply<PrepareReply> {
        let request = admit(request, Role::Node)?.message;
        self.gossip.check_cluster(&request.cluster)?;
        let Some(change) = request.change.as_ref().and_then(Member::from_wire) else {
            return Err(Status::invalid_argument("the row is malformed"));
        };
        let readiness = self.mover.prepare(&change, &request).await?.into();
        Ok(Response::new(PrepareReply { readiness }))
    }

    async fn warn(&self, request: Request<Floods>) -> Reply<Empty> {
        let warning = admit(request, Role::Node)?.message;
        self.gossip.check_cluster(&warning.cluster)?;
        self.shields.adopt(warning.floods, Now::read());
        Ok(Response::new(Empty {}))
    }
}
