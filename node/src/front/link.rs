//! The node's end of the link.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use shardns_cluster::Identity;
use shardns_proto::link::{self, Frame};
use shardns_server::clock::Now;
use shardns_server::limits::Connections;
use shardns_server::stream::{self, Outbox, Party, Step};
use shardns_server::{Front, Responder, Workers, listen};
use tokio::net::{TcpListener, TcpStream};

use super::worker::Worker;

/// There is one link for each worker of each router.
const LINKS: usize = 4096;
const LINKS_PER_HOST: usize = 1024;
/// Routers ping every second, so a link that is silent for this long has lost its router.
const SILENCE: Duration = Duration::from_secs(20);

/// What this node shows to a router that connects.
pub(crate) struct Credentials {
    pub(crate) identity: Identity,
    pub(crate) cluster: String,
}

/// Accepts links, and deals them to the workers.
pub(crate) fn serve(
    listeners: Vec<TcpListener>,
    credentials: Credentials,
    workers: &Arc<Workers<Worker>>,
) {
    let connections = Connections::new(LINKS, LINKS_PER_HOST);
    let credentials = Arc::new(credentials);
    for listener in listeners {
        let connections = connections.clone();
        let credentials = credentials.clone();
        let workers = workers.clone();
        tokio::spawn(listen::accept(listener, move |stream, peer| {
            let Some(permit) = connections.admit(peer.ip()) else {
                return;
            };
            let Ok(stream) = stream.into_std() else {
                return;
            };
            let credentials = credentials.clone();
            drop(workers.spawn(move |front| async move {
                log_end(peer, run(stream, peer, &credentials, &front).await);
                drop(permit);
            }));
        }));
    }
}

fn log_end(peer: SocketAddr, result: io::Result<()>) {
    match result {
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
}

async fn run(
    stream: std::net::TcpStream,
    peer: SocketAddr,
    credentials: &Credentials,
    front: &Front<Worker>,
) -> io::Result<()> {
    let (stream, _any_role) = credentials
        .identity
        .accept(TcpStream::from_std(stream)?)
        .await?;
    let outbox = Rc::new(Outbox::default());
    let mut link = Link {
        front,
        cluster: credentials.cluster.as_bytes(),
        outbox: &outbox,
        is_greeted: false,
    };
    let read = |bytes: &[u8], now| {
        link.read(bytes, now).unwrap_or_else(|why| {
            tracing::warn!(%peer, %why, "refused a link");
            Step::Finish
        })
    };
    stream::drive(stream, &outbox, Party::Router { silence: SILENCE }, read).await
}

struct Link<'a> {
    front: &'a Front<Worker>,
    cluster: &'a [u8],
    outbox: &'a Rc<Outbox>,
    is_greeted: bool,
}

impl Link<'_> {
    /// Handles the frame at the start of `bytes`. An error says why the link must end.
    #[inline]
    fn read(&mut self, bytes: &[u8], now: Now) -> Result<Step, String> {
        let Some((frame, length)) = Frame::parse(bytes).map_err(|error| error.to_string())? else {
            return Ok(Step::Incomplete);
        };
        match frame {
            Frame::Hello { version, cluster } if !self.is_greeted => {
                let hello = Frame::Hello {
                    version: link::VERSION,
                    cluster: self.cluster,
                };
                self.outbox.push(|out| hello.write(out));
                if cluster != self.cluster || version < link::VERSION {
                    return Err(
                        "the router is of another cluster, or speaks too old a version".into(),
                    );
                }
                self.is_greeted = true;
            }
            Frame::Ping if self.is_greeted => self.outbox.push(|out| Frame::Pong.write(out)),
            Frame::Query {
                tag,
                client,
                wants_scope,
                message,
            } if self.is_greeted => {
                let scope =
                    wants_scope.then(|| self.front.service.settings().scope(client.address));
                let responder = Responder::link(self.outbox, tag, scope);
                self.front.dns(message, client, now, &responder);
            }
            Frame::Batch {
                tag,
                client,
                message,
            } if self.is_greeted => {
                let responder = Responder::link(self.outbox, tag, None);
                // A malformed request has had its error reply, and the link's own framing is unharmed.
                let _ = self.front.batch(message, client, now, &responder);
            }
            _ => return Err("a frame out of turn".into()),
        }
        Ok(Step::Consumed(length))
    }
}
