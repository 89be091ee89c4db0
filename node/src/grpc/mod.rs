//! The gRPC port: who may call what, and how much.

mod admin;
mod cluster;
mod dump;
mod resolver;

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::Stream;
use shardns_cluster::{Connection, Identity, Role};
use shardns_proto::grpc::admin_server::AdminServer;
use shardns_proto::grpc::gossip_server::GossipServer;
use shardns_proto::grpc::handoff_server::HandoffServer;
use shardns_proto::grpc::resolver_server::ResolverServer;
use shardns_proto::grpc::routing_server::RoutingServer;
use shardns_server::limits::{Connections, Permit};
use shardns_server::observe::Counter;
use shardns_server::{Workers, listen};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::server::{Connected, Server};
use tonic::{Code, Request, Status};
use tonic_health::ServingStatus;

use crate::handoff::Mover;
use crate::node::{Node, Phase};
use crate::state::StateDir;
use crate::worker::Worker;

/// Two for each other node, one for each router, and some for operators.
const CONNECTIONS: usize = 4096;
const CONNECTIONS_PER_HOST: usize = 1024;
const CALLS_PER_CONNECTION: u32 = 256;
/// A caller that has gone is noticed within twice this.
const PING: Duration = Duration::from_secs(10);

type Replies<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;
type Reply<T> = Result<tonic::Response<T>, Status>;

/// Implements every service.
pub(crate) struct Api {
    pub(crate) node: Arc<Node>,
    pub(crate) mover: Arc<Mover>,
    pub(crate) workers: Arc<Workers<Worker>>,
    pub(crate) state: Option<Arc<StateDir>>,
}

#[derive(Clone, Copy)]
struct Caller {
    address: SocketAddr,
    role: Role,
}

/// The request's caller and message, if the caller has at least `role`.
fn admit<T>(request: Request<T>, role: Role) -> Result<(Caller, T), Status> {
    match request.extensions().get::<Caller>().copied() {
        Some(caller) if caller.role >= role => Ok((caller, request.into_inner())),
        caller => {
            let name = role.certified_name();
            tracing::warn!(caller = ?caller.map(|caller| caller.address), "refused a call that needs a certificate for {name}");
            Err(Status::permission_denied(format!(
                "this call needs a certificate for {name}"
            )))
        }
    }
}

/// Runs `produce` as a task, and streams what it sends and then its error.
fn stream<T: Send + 'static, F: Future<Output = Result<(), Status>> + Send + 'static>(
    produce: impl FnOnce(Sender<T>) -> F,
) -> Reply<Replies<T>> {
    let (sender, receiver) = mpsc::channel(1);
    let task = produce(Sender(sender.clone()));
    tokio::spawn(async move {
        if let Err(status) = task.await {
            // The caller may have gone.
            let _ = sender.send(Err(status)).await;
        }
    });
    Ok(tonic::Response::new(Box::pin(ReceiverStream::new(
        receiver,
    ))))
}

struct Sender<T>(mpsc::Sender<Result<T, Status>>);

impl<T> Sender<T> {
    async fn send(&self, message: T) -> Result<(), Status> {
        self.0
            .send(Ok(message))
            .await
            .map_err(|_| Status::cancelled("the caller has gone"))
    }
}

pub(crate) fn serve(
    listeners: Vec<TcpListener>,
    identity: &Identity,
    api: Api,
) -> anyhow::Result<()> {
    let (limit, api) = (
        api.node.config.limits.grpc_message_size.bytes(),
        Arc::new(api),
    );
    let (reporter, health) = tonic_health::server::health_reporter();
    let node = api.node.clone();
    tokio::spawn(async move {
        for (phase, status) in [
            (Phase::Starting, ServingStatus::NotServing),
            (Phase::Serving, ServingStatus::Serving),
            (Phase::Draining, ServingStatus::NotServing),
        ] {
            node.reached(phase).await;
            for service in [
                "",
                "shardns.v1.Resolver",
                "shardns.v1.Routing",
                "shardns.v1.Admin",
            ] {
                reporter.set_service_status(service, status).await;
            }
        }
    });
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(shardns_proto::grpc::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let count_oversized =
        tower::util::MapResponseLayer::new(|response: hyper::Response<tonic::body::Body>| {
            let is_oversized = Status::from_header_map(response.headers())
                .is_some_and(|status| status.code() == Code::OutOfRange);
            Counter::LimitGrpcSize.add_many(is_oversized.into());
            response
        });
    let server = Server::builder()
        .max_concurrent_streams(CALLS_PER_CONNECTION)
        .http2_keepalive_interval(Some(PING))
        .http2_keepalive_timeout(Some(PING))
        .layer(count_oversized)
        .add_service(GossipServer::from_arc(api.clone()).max_decoding_message_size(limit))
        .add_service(HandoffServer::from_arc(api.clone()).max_decoding_message_size(limit))
        .add_service(RoutingServer::from_arc(api.clone()).max_decoding_message_size(limit))
        .add_service(AdminServer::from_arc(api.clone()).max_decoding_message_size(limit))
        .add_service(ResolverServer::from_arc(api).max_decoding_message_size(limit))
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);
    tokio::spawn(server.serve_with_incoming(incoming(listeners, identity)));
    Ok(())
}

/// The connections whose handshake has succeeded. Each shakes hands in a task of its own, so none can hold up another.
fn incoming(
    listeners: Vec<TcpListener>,
    identity: &Identity,
) -> ReceiverStream<io::Result<Accepted>> {
    let (sender, receiver) = mpsc::channel(16);
    let connections = Connections::new(CONNECTIONS, CONNECTIONS_PER_HOST);
    for listener in listeners {
        let (connections, identity, sender) =
            (connections.clone(), identity.clone(), sender.clone());
        tokio::spawn(listen::accept(listener, move |stream, address| {
            let (Some(_permit), identity, sender) = (
                connections.admit(address.ip()),
                identity.clone(),
                sender.clone(),
            ) else {
                return;
            };
            tokio::spawn(async move {
                // A connection that never speaks would hold its permit for ever.
                if !matches!(
                    tokio::time::timeout(PING, stream.peek(&mut [0])).await,
                    Ok(Ok(1))
                ) {
                    return;
                }
                match identity.accept(stream).await {
                    Ok((stream, role)) => drop(
                        sender
                            .send(Ok(Accepted {
                                stream,
                                caller: Caller { address, role },
                                _permit,
                            }))
                            .await,
                    ),
                    Err(error) => {
                        tracing::warn!(peer = %address, %error, "refused a gRPC connection")
                    }
                }
            });
        }));
    }
    ReceiverStream::new(receiver)
}

struct Accepted {
    stream: Box<dyn Connection>,
    caller: Caller,
    _permit: Permit,
}

impl Connected for Accepted {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller
    }
}

impl AsyncRead for Accepted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Accepted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
