//! Puts the services, health checks and reflection on the gRPC port.

use std::time::Duration;

use shardns_cluster::Identity;
use shardns_proto::grpc::admin_server::AdminServer;
use shardns_proto::grpc::gossip_server::GossipServer;
use shardns_proto::grpc::handoff_server::HandoffServer;
use shardns_proto::grpc::resolver_server::ResolverServer;
use shardns_proto::grpc::routing_server::RoutingServer;
use shardns_server::observe::Counter;
use tokio::net::TcpListener;
use tonic::transport::server::Server;
use tonic::{Code, Status};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::admin::AdminService;
use super::gossip::GossipService;
use super::handoff::HandoffService;
use super::incoming::incoming;
use super::resolver::ResolverService;
use super::routing::RoutingService;
use crate::phase::{Lifecycle, Phase};

const CALLS_PER_CONNECTION: u32 = 256;
/// A caller that has gone is noticed within twice this.
const PING: Duration = Duration::from_secs(10);
/// The services whose health follows the node's phase. The empty name is the server as a whole.
const CHECKED: [&str; 4] = [
    "",
    "shardns.v1.Resolver",
    "shardns.v1.Routing",
    "shardns.v1.Admin",
];

pub(crate) struct Services {
    pub(crate) gossip: GossipService,
    pub(crate) handoff: HandoffService,
    pub(crate) routing: RoutingService,
    pub(crate) admin: AdminService,
    pub(crate) resolver: ResolverService,
}

/// Serves until the process ends. No request may be larger than `limit` bytes.
pub(crate) fn serve(
    listeners: Vec<TcpListener>,
    identity: &Identity,
    services: Services,
    limit: usize,
    lifecycle: Lifecycle,
) -> anyhow::Result<()> {
    let (reporter, health) = tonic_health::server::health_reporter();
    tokio::spawn(report_health(reporter, lifecycle));
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(shardns_proto::grpc::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let server = Server::builder()
        .max_concurrent_streams(CALLS_PER_CONNECTION)
        .http2_keepalive_interval(Some(PING))
        .http2_keepalive_timeout(Some(PING))
        .layer(tower::util::MapResponseLayer::new(count_oversized))
        .add_service(GossipServer::new(services.gossip).max_decoding_message_size(limit))
        .add_service(HandoffServer::new(services.handoff).max_decoding_message_size(limit))
        .add_service(RoutingServer::new(services.routing).max_decoding_message_size(limit))
        .add_service(AdminServer::new(services.admin).max_decoding_message_size(limit))
        .add_service(ResolverServer::new(services.resolver).max_decoding_message_size(limit))
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);
    tokio::spawn(server.serve_with_incoming(incoming(listeners, identity)));
    Ok(())
}

async fn report_health(reporter: HealthReporter, lifecycle: Lifecycle) {
    for (phase, status) in [
        (Phase::Starting, ServingStatus::NotServing),
        (Phase::Serving, ServingStatus::Serving),
        (Phase::Draining, ServingStatus::NotServing),
    ] {
        lifecycle.reached(phase).await;
        for service in CHECKED {
            reporter.set_service_status(service, status).await;
        }
    }
}

fn count_oversized(
    response: hyper::Response<tonic::body::Body>,
) -> hyper::Response<tonic::body::Body> {
    let status = Status::from_header_map(response.headers());
    if status.is_some_and(|status| status.code() == Code::OutOfRange) {
        Counter::LimitGrpcSize.add();
    }
    response
}
