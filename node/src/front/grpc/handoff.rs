//! The `Handoff` service, through which the other nodes send entries and flood patterns.

use std::sync::Arc;

use shardns_cluster::gossip::Gossip;
use shardns_cluster::{Member, Role};
use shardns_proto::grpc::handoff_server::Handoff;
use shardns_proto::grpc::{Clock, Empty, Entries, Floods, PrepareRequest};
use shardns_server::clock::Now;
use tonic::{Request, Response, Status, Streaming};

use super::call::{Replies, Reply, admit, stream};
use crate::handoff::{self, Mover};
use crate::resolve::{Shields, Store};

pub(crate) struct HandoffService {
    pub(crate) gossip: Arc<Gossip>,
    pub(crate) store: Arc<Store>,
    pub(crate) shields: Arc<Shields>,
    pub(crate) mover: Arc<Mover>,
}

#[tonic::async_trait]
impl Handoff for HandoffService {
    type PutStream = Replies<Clock>;

    async fn put(&self, request: Request<Streaming<Entries>>) -> Reply<Self::PutStream> {
        let mut messages = admit(request, Role::Node)?.message;
        let gossip = self.gossip.clone();
        let store = self.store.clone();
        Ok(Response::new(stream(async move |replies| {
            replies
                .send(Clock {
                    now_ms: Now::read().millis(),
                })
                .await?;
            while let Some(message) = messages.message().await? {
                gossip.check_cluster(&message.cluster)?;
                handoff::receive(&store, &message).await?;
                tokio::task::yield_now().await;
            }
            Ok(())
        })))
    }

    async fn prepare(&self, request: Request<PrepareRequest>) -> Reply<Empty> {
        let request = admit(request, Role::Node)?.message;
        self.gossip.check_cluster(&request.cluster)?;
        let Some(change) = request.change.as_ref().and_then(Member::from_wire) else {
            return Err(Status::invalid_argument("the row is malformed"));
        };
        self.mover.prepare(change).await?;
        Ok(Response::new(Empty {}))
    }

    async fn warn(&self, request: Request<Floods>) -> Reply<Empty> {
        let warning = admit(request, Role::Node)?.message;
        self.gossip.check_cluster(&warning.cluster)?;
        self.shields.adopt(warning.floods, Now::read());
        Ok(Response::new(Empty {}))
    }
}
