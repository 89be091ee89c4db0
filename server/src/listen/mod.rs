//! The listeners for clients: DNS over UDP, TCP, TLS and HTTPS, and the batch protocol.

mod certificate;
mod doh;
mod tcp;
pub(crate) mod udp;

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use tokio::net::{TcpListener, TcpStream};

use crate::config::{Config, Listen};
use crate::observe::Counter;
use crate::{Service, Workers, socket};
use certificate::Certificate;
pub use certificate::{check as check_certificate, crypto};

/// What a listener speaks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Protocol {
    Dns,
    Batch,
    Dot,
    Doh,
}

/// The sockets that clients reach, bound but not yet served.
pub struct Sockets {
    udp: Vec<(Protocol, Vec<UdpSocket>)>,
    tcp: Vec<(Protocol, TcpListener)>,
    certificate: Option<Arc<Certificate>>,
}

impl Sockets {
    pub fn bind(config: &Config) -> anyhow::Result<Self> {
        let mut sockets = Self {
            udp: Vec::new(),
            tcp: Vec::new(),
            certificate: Certificate::load(&config.dns_tls)?,
        };
        for (key, protocol, listen) in [
            ("dns", Protocol::Dns, &config.listen.dns),
            ("batch", Protocol::Batch, &config.listen.batch),
            ("dot", Protocol::Dot, &config.listen.dot),
            ("doh", Protocol::Doh, &config.listen.doh),
        ] {
            for address in listen
                .addresses(config.bind)
                .filter(|_| matches!(protocol, Protocol::Dns | Protocol::Batch))
            {
                let bound = socket::bind_udp(address, config.workers());
                sockets.udp.push((
                    protocol,
                    bound.map_err(|error| bind_error(key, address, &error))?,
                ));
            }
            sockets.tcp.extend(
                bind(key, listen, config.bind)?
                    .into_iter()
                    .map(|listener| (protocol, listener)),
            );
        }
        Ok(sockets)
    }

    /// Starts to serve. Connections are accepted here and dealt to the workers in turn.
    pub fn serve<S: Service>(self, workers: &Arc<Workers<S>>) {
        for (protocol, sockets) in self.udp {
            for (index, socket) in sockets.into_iter().enumerate() {
                drop(workers.spawn_on(index, move |front| udp::serve(socket, protocol, front)));
            }
        }
        for (protocol, listener) in self.tcp {
            let (workers, certificate) = (workers.clone(), self.certificate.clone());
            tokio::spawn(accept(listener, move |stream, peer| {
                let gate = workers.gate();
                let table = if gate.allows(peer.ip()) {
                    &gate.connections
                } else {
                    &gate.strangers
                };
                let (Some(permit), Ok(stream)) = (table.admit(peer.ip()), stream.into_std()) else {
                    return;
                };
                let tls = certificate
                    .as_ref()
                    .and_then(|certificate| certificate.acceptor(protocol));
                drop(workers.spawn(move |front| async move {
                    if let Err(error) = tcp::serve(stream, peer.ip(), protocol, tls, front).await {
                        tracing::debug!(%peer, %error, "a client's connection ended");
                    }
                    drop(permit);
                }));
            }));
        }
    }
}

/// Binds the TCP addresses of the config key `listen.<key>`.
pub fn bind(key: &str, listen: &Listen, bind: IpAddr) -> anyhow::Result<Vec<TcpListener>> {
    let bind_one = |address| {
        let listener = socket::bind_tcp(address).and_then(TcpListener::from_std);
        listener
            .inspect(|_| tracing::info!(%address, "listening for {key}"))
            .map_err(|error| bind_error(key, address, &error))
    };
    listen.addresses(bind).map(bind_one).collect()
}

fn bind_error(key: &str, address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let (port, ip) = (address.port(), address.ip());
    match error.kind() {
        io::ErrorKind::AddrInUse => {
            anyhow!(
                "port {port} on {ip} is in use; move it with --set listen.{key}=PORT, or use --bind"
            )
        }
        io::ErrorKind::AddrNotAvailable => {
            anyhow!("{ip} is not an address of this host; change --bind or listen.{key}")
        }
        io::ErrorKind::PermissionDenied => {
            anyhow!(
                "port {port} needs CAP_NET_BIND_SERVICE; grant that, or move it with --set listen.{key}=PORT"
            )
        }
        _ => anyhow!("cannot listen on {address} (listen.{key}): {error}"),
    }
}

/// Gives each connection to `take`. Errors, such as having no file descriptor left, are waited out.
pub async fn accept(listener: TcpListener, mut take: impl FnMut(TcpStream, SocketAddr)) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                // It fails only on a connection that is already broken, which its first read will show.
                let _ = stream.set_nodelay(true);
                take(
                    stream,
                    SocketAddr::new(peer.ip().to_canonical(), peer.port()),
                );
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                Counter::LimitFiles.add();
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
