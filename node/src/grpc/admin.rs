//! The service that operators call. Any node answers for the whole cluster.

use futures_util::future::join_all;
use shardns_cluster::{Member, Role, Scope, State, describe};
use shardns_proto::dns::Name;
use shardns_proto::grpc::admin_client::AdminClient;
use shardns_proto::grpc::admin_server::Admin;
use shardns_proto::grpc::{
    ClusterStatus, DumpReply, DumpRequest, Empty, FlushReply, FlushRequest, LocateRequest,
    Location, NodeRequest, StatusRequest, flush,
};
use shardns_server::clock::unix_millis;
use tokio_stream::StreamExt;
use tonic::{Request, Response, Status};

use super::{Api, Replies, Reply, admit, dump};
use crate::node::Phase;

/// One name has more entries than this only if someone asks for it under every type.
const MAX_LOCATED: usize = 1000;

pub(super) fn parse_name(text: &str) -> Result<Name, Status> {
    text.parse().map_err(|error| {
        Status::invalid_argument(format!("{text:?} is not a domain name: {error}"))
    })
}

impl Api {
    fn find(&self, wanted: &str) -> Result<Member, Status> {
        let view = self.node.gossip.view();
        let members = view.base.iter().filter(|row| !row.is_tombstone());
        let by_address = || {
            members
                .clone()
                .filter(|row| row.grpc.to_string() == wanted)
                .max_by_key(|row| row.is_up())
        };
        members
            .clone()
            .find(|row| row.name == wanted)
            .or_else(by_address)
            .cloned()
            .ok_or_else(|| {
                let names = members
                    .clone()
                    .map(|row| row.name.as_str())
                    .collect::<Vec<_>>();
                Status::not_found(format!(
                    "there is no node {wanted:?}; the nodes are {}",
                    names.join(", ")
                ))
            })
    }
}

#[tonic::async_trait]
impl Admin for Api {
    type DumpStream = Replies<DumpReply>;

    async fn status(&self, request: Request<StatusRequest>) -> Reply<ClusterStatus> {
        let local = admit(request, Role::Admin)?.1.local;
        Ok(Response::new(if local {
            self.node.local_status()
        } else {
            self.node.cluster_status().await
        }))
    }

    async fn locate(&self, request: Request<LocateRequest>) -> Reply<Location> {
        let name = parse_name(&admit(request, Role::Admin)?.1.name)?;
        let mut location = self.node.gossip.view().table.locate(&name);
        let mut replies = dump::run(
            self.node.clone(),
            DumpRequest {
                zone: name.to_string(),
                exact: true,
                local: false,
            },
        )?
        .into_inner();
        while let Some(reply) = replies.try_next().await? {
            location.cached.extend(
                reply
                    .entries
                    .into_iter()
                    .take(MAX_LOCATED - location.cached.len()),
            );
        }
        Ok(Response::new(location))
    }

    async fn dump(&self, request: Request<DumpRequest>) -> Reply<Self::DumpStream> {
        dump::run(self.node.clone(), admit(request, Role::Admin)?.1)
    }

    async fn flush(&self, request: Request<FlushRequest>) -> Reply<FlushReply> {
        let (_, request) = admit(request, Role::Admin)?;
        let scope = match flush::Scope::try_from(request.scope) {
            Ok(flush::Scope::All) if request.name.is_empty() => Scope::ALL,
            Ok(flush::Scope::Zone) => Scope::Zone(parse_name(&request.name)?),
            Ok(flush::Scope::Name) => Scope::Name(parse_name(&request.name)?),
            _ => {
                return Err(Status::invalid_argument(
                    "the scope must be NAME or ZONE with a name, or ALL without",
                ));
            }
        };
        let gossip = &self.node.gossip;
        let (update, view, me) = (
            gossip.with(|membership, _| membership.flush(&scope, unix_millis())),
            gossip.view(),
            gossip.me(),
        );
        let tell = async |row: &Member| {
            let is_done = match row.name == me.name {
                true => {
                    self.settle_flushes().await;
                    true
                }
                false => gossip.send(row.grpc, update.clone()).await.is_ok(),
            };
            (row.name.clone(), is_done)
        };
        let mut reply = FlushReply::default();
        for (name, is_done) in
            join_all(view.base.iter().filter(|row| !row.is_tombstone()).map(tell)).await
        {
            if is_done {
                reply.flushed.push(name)
            } else {
                reply.unreachable.push(name)
            }
        }
        Ok(Response::new(reply))
    }

    async fn drain(&self, request: Request<NodeRequest>) -> Reply<Empty> {
        let (row, me) = (
            self.find(&admit(request, Role::Admin)?.1.node)?,
            self.node.gossip.me(),
        );
        if row.name == me.name {
            self.node.advance(Phase::Draining);
            self.node.reached(Phase::Drained).await;
            return Ok(Response::new(Empty {}));
        }
        if !row.is_up() || row.grpc == me.grpc {
            return Err(Status::failed_precondition(format!(
                "{} is not running",
                row.name
            )));
        }
        let reply = AdminClient::new(self.node.peers.get(row.grpc))
            .drain(NodeRequest {
                node: row.name.clone(),
            })
            .await;
        reply.map_err(|status| {
            Status::aborted(format!("{} did not drain: {}", row.name, describe(&status)))
        })
    }

    async fn remove(&self, request: Request<NodeRequest>) -> Reply<Empty> {
        let row = self.find(&admit(request, Role::Admin)?.1.node)?;
        let (grace, tombstone) = (
            self.node.config.cluster.drain_grace.0,
            row.with_state(State::Removed),
        );
        if tokio::time::timeout(grace, self.mover.prepare_all(&tombstone))
            .await
            .is_err()
        {
            tracing::warn!(
                "cluster.drain_grace has passed; the remaining entries move after the removal"
            );
        }
        self.node
            .gossip
            .with(|membership, now| membership.remove(&row.name, now));
        Ok(Response::new(Empty {}))
    }
}
