//! The services that other members call: gossip, hand-off and the routers' watch.

use std::sync::Arc;

use shardns_cluster::{HEARTBEAT, Member, Role};
use shardns_proto::grpc::envelope::Body;
use shardns_proto::grpc::gossip_server::Gossip;
use shardns_proto::grpc::handoff_server::Handoff;
use shardns_proto::grpc::routing_server::Routing;
use shardns_proto::grpc::{
    Clock, ClusterStatus, Empty, Entries, Envelope, Floods, HelloReply, HelloRequest,
    PrepareRequest, RouterStatus, Shared, TableUpdate, WatchRequest,
};
use shardns_server::clock::Now;
use shardns_server::observe::Role as _;
use tonic::{Request, Response, Status, Streaming};

use super::{Api, Replies, Reply, Sender, admit, stream};
use crate::handoff;
use crate::node::{Node, Phase, blocking};

impl Api {
    /// Applies new flushes, and stores them so that a crash cannot bring their entries back from the snapshot.
    pub(super) async fn settle_flushes(&self) {
        self.node.apply_flushes().await;
        if let Some((state, node)) = self.state.clone().zip(Some(self.node.clone())) {
            blocking(move || state.save_cluster(&node)).await;
        }
    }
}

#[tonic::async_trait]
impl Gossip for Api {
    async fn hello(&self, request: Request<HelloRequest>) -> Reply<HelloReply> {
        self.node
            .gossip
            .check_cluster(&admit(request, Role::Node)?.1.cluster)?;
        Ok(Response::new(self.node.gossip.introduce()))
    }

    async fn send(&self, request: Request<Envelope>) -> Reply<Empty> {
        let (
            _,
            Envelope {
                cluster,
                from,
                body,
            },
        ) = admit(request, Role::Node)?;
        self.node.gossip.check_cluster(&cluster)?;
        let from = from
            .parse()
            .map_err(|_| Status::invalid_argument("the sender's address is malformed"))?;
        let has_flushes = matches!(&body, Some(Body::Update(shared)) if !shared.flushes.is_empty());
        // A kind of message that this release does not know arrives without a body.
        body.into_iter().for_each(|body| {
            self.node
                .gossip
                .with(|membership, now| membership.receive(from, body, now))
        });
        if has_flushes {
            self.settle_flushes().await;
        }
        Ok(Response::new(Empty {}))
    }
}

#[tonic::async_trait]
impl Handoff for Api {
    type PutStream = Replies<Clock>;

    async fn put(&self, request: Request<Streaming<Entries>>) -> Reply<Self::PutStream> {
        let (node, mut messages) = (self.node.clone(), admit(request, Role::Node)?.1);
        stream(async move |replies| {
            replies
                .send(Clock {
                    now_ms: Now::read().millis(),
                })
                .await?;
            while let Some(message) = messages.message().await? {
                handoff::receive(&node, message).await?;
                tokio::task::yield_now().await;
            }
            Ok(())
        })
    }

    async fn prepare(&self, request: Request<PrepareRequest>) -> Reply<Empty> {
        let (_, PrepareRequest { cluster, change }) = admit(request, Role::Node)?;
        self.node.gossip.check_cluster(&cluster)?;
        let change = change
            .as_ref()
            .and_then(Member::from_wire)
            .ok_or_else(|| Status::invalid_argument("the row is malformed"))?;
        self.mover
            .prepare(change)
            .await
            .map(|()| Response::new(Empty {}))
    }

    async fn warn(&self, request: Request<Floods>) -> Reply<Empty> {
        let (_, Floods { cluster, floods }) = admit(request, Role::Node)?;
        self.node.gossip.check_cluster(&cluster)?;
        self.node.flood.adopt(floods);
        Ok(Response::new(Empty {}))
    }
}

#[tonic::async_trait]
impl Routing for Api {
    type WatchStream = Replies<TableUpdate>;

    async fn watch(&self, request: Request<WatchRequest>) -> Reply<Self::WatchStream> {
        let (caller, WatchRequest { cluster, router }) = admit(request, Role::Router)?;
        let (node, me) = (self.node.clone(), self.node.gossip.me());
        node.gossip.check_cluster(&cluster)?;
        if *node.phase.borrow() != Phase::Serving {
            return Err(Status::unavailable("the node is starting or shutting down"));
        }
        let name = Some(router)
            .filter(|name| shardns_proto::is_member_name(name))
            .unwrap_or_default();
        let (number, status) = (
            rand::random(),
            RouterStatus {
                name,
                address: caller.address.to_string(),
                watching: me.name,
            },
        );
        stream(async move |updates| {
            node.board.routers.lock().insert(number, status);
            let result = send_tables(&node, &updates).await;
            node.board.routers.lock().remove(&number);
            result
        })
    }

    async fn overview(&self, request: Request<Empty>) -> Reply<ClusterStatus> {
        admit(request, Role::Router)?;
        Ok(Response::new(self.node.status().await))
    }
}

async fn send_tables(node: &Arc<Node>, updates: &Sender<TableUpdate>) -> Result<(), Status> {
    let (mut changes, mut sent) = (node.gossip.changes(), None);
    loop {
        let view = node.gossip.view();
        let is_new = sent
            .replace(view.table.clone())
            .is_none_or(|sent| !Arc::ptr_eq(&sent, &view.table));
        let table = || Shared {
            members: view.table.nodes().iter().map(Member::to_wire).collect(),
            ..Shared::default()
        };
        updates
            .send(TableUpdate {
                table: is_new.then(table),
            })
            .await?;
        // A heartbeat is due if nothing changes.
        let _ = tokio::time::timeout(HEARTBEAT, changes.changed()).await;
    }
}
