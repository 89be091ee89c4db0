//! The node's end of the link.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use shardns_cluster::Identity;
use shardns_proto::link::{self, Frame};
use shardns_server::limits::Connections;
use shardns_server::stream::{self, Outbox, Party, Step};
use shardns_server::{Front, Responder, Workers, listen};
use tokio::net::{TcpListener, TcpStream};

use crate::worker::Worker;

/// One for each worker of each router.
const LINKS: usize = 4096;
const LINKS_PER_HOST: usize = 1024;
/// Routers ping every second.
const SILENCE: Duration = Duration::from_secs(20);

pub(crate) fn serve(
    listeners: Vec<TcpListener>,
    identity: &Identity,
    workers: &Arc<Workers<Worker>>,
) {
    let connections = Connections::new(LINKS, LINKS_PER_HOST);
    for listener in listeners {
        let (connections, identity, workers) =
            (connections.clone(), identity.clone(), workers.clone());
        tokio::spawn(listen::accept(listener, move |stream, peer| {
            let (Some(permit), Ok(stream), identity) = (
                connections.admit(peer.ip()),
                stream.into_std(),
                identity.clone(),
            ) else {
                return;
            };
            drop(workers.spawn(move |front| async move {
                match run(stream, peer, &identity, &front).await {
                    Err(error)
                        if matches!(
                            error.kind(),
                            io::ErrorKind::InvalidData | io::ErrorKind::Other
                        ) =>
                    {
                        tracing::warn!(%peer, %error, "refused a link");
                    }
                    result => tracing::debug!(%peer, ?result, "a link ended"),
                }
                drop(permit);
            }));
        }));
    }
}

async fn run(
    stream: std::net::TcpStream,
    peer: SocketAddr,
    identity: &Identity,
    front: &Front<Worker>,
) -> io::Result<()> {
    let (stream, _any_role) = identity.accept(TcpStream::from_std(stream)?).await?;
    let (node, outbox, mut greeted) = (&front.service.node, Rc::new(Outbox::default()), false);
    let read = |bytes: &[u8], now| {
        let refuse = |why: &dyn std::fmt::Display| {
            tracing::warn!(%peer, %why, "refused a link");
            Step::Finish
        };
        let (frame, length) = match Frame::parse(bytes) {
            Ok(Some(parsed)) => parsed,
            Ok(None) => return Step::Incomplete,
            Err(error) => return refuse(&error),
        };
        match frame {
            Frame::Hello { version, cluster } if !greeted => {
                let own = node.gossip.cluster().as_bytes();
                outbox.push(|out| {
                    Frame::Hello {
                        version: link::VERSION,
                        cluster: own,
                    }
                    .write(out)
                });
                if cluster != own || version < link::VERSION {
                    return refuse(
                        &"the router is of another cluster, or speaks too old a version",
                    );
                }
                greeted = true;
            }
            Frame::Ping if greeted => outbox.push(|out| Frame::Pong.write(out)),
            Frame::Query {
                tag,
                client,
                wants_scope,
                message,
            } if greeted => {
                let scope = wants_scope.then(|| node.settings.load().scope(client.address));
                front.dns(message, client, now, &Responder::link(&outbox, tag, scope));
            }
            Frame::Batch {
                tag,
                client,
                message,
            } if greeted => {
                _ = front.batch(message, client, now, &Responder::link(&outbox, tag, None))
            }
            _ => return refuse(&"a frame out of turn"),
        }
        Step::Consumed(length)
    };
    stream::drive(stream, &outbox, Party::Router { silence: SILENCE }, read).await
}
