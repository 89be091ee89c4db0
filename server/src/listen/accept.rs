//! Binds TCP listeners and accepts their connections.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::anyhow;
use tokio::net::{TcpListener, TcpStream};

use crate::config::Listen;
use crate::observe::Counter;
use crate::socket;

/// The pause after a failed accept, which keeps a lasting error from taking the whole thread.
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// Binds the TCP addresses of the config key `listen.<key>`.
pub fn bind(key: &str, listen: &Listen, bind: IpAddr) -> anyhow::Result<Vec<TcpListener>> {
    let mut listeners = Vec::new();
    for address in listen.addresses(bind) {
        let listener = socket::bind_tcp(address)
            .and_then(TcpListener::from_std)
            .map_err(|error| bind_error(key, address, &error))?;
        tracing::info!(%address, "listening for {key}");
        listeners.push(listener);
    }
    Ok(listeners)
}

/// Explains why `address` could not be bound, and what to do about it.
pub(super) fn bind_error(key: &str, address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let port = address.port();
    let ip = address.ip();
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
                tokio::time::sleep(RETRY_AFTER).await;
            }
        }
    }
}
