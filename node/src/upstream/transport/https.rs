//! DNS over HTTPS (RFC 8484): one HTTP/2 connection for each worker and upstream, or a few reused HTTP/1.1 ones.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::{http1, http2};
use hyper::{Request, header};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use shardns_proto::dns::Response;
use shardns_server::config::{Host, Protocol, Upstream};
use tokio::sync::Mutex;

use super::query::Query;
use super::trust::Trust;

const MEDIA_TYPE: &str = "application/dns-message";
/// Every query has this ID, so that HTTP caches can share replies (RFC 8484 4.1).
const QUERY_ID: u16 = 0;
const HTTPS_PORT: u16 = 443;
/// The HTTP/1.1 connections that a worker keeps for one upstream between queries.
const MAX_IDLE: usize = 32;
/// While a query waits, a connection that answers no ping for this long is taken for dead.
const SILENCE: Duration = Duration::from_millis(1500);

enum Sender {
    Http2(http2::SendRequest<Full<Bytes>>),
    Http1(http1::SendRequest<Full<Bytes>>),
}

/// One worker's connections to one upstream.
#[derive(Default)]
struct Pool {
    /// Held while connecting, so that a burst of queries waits for one connection.
    shared: Mutex<Option<http2::SendRequest<Full<Bytes>>>>,
    idle: RefCell<Vec<http1::SendRequest<Full<Bytes>>>>,
}

/// One worker's HTTPS connections.
#[derive(Default)]
pub(super) struct Connections {
    by_upstream: RefCell<HashMap<Upstream, Rc<Pool>>>,
}

/// A connection taken from a pool for one request.
struct Lease {
    sender: Sender,
    is_reused: bool,
}

impl Connections {
    /// Posts the query, and posts it once more if that fails on a connection that was used before.
    pub(super) async fn exchange(
        &self,
        upstream: &Upstream,
        query: Query<'_>,
    ) -> io::Result<Response> {
        let pool = self.pool(upstream);
        let mut message = Vec::new();
        query
            .question
            .write_query(&mut message, QUERY_ID, query.edns);
        let message = Bytes::from(message);
        let lease = pool.lease(upstream, query.trust).await?;
        let body = match pool.post(lease.sender, upstream, message.clone()).await {
            // The server may have closed the connection just then.
            Err(_) if lease.is_reused => {
                let lease = pool.lease(upstream, query.trust).await?;
                pool.post(lease.sender, upstream, message).await?
            }
            result => result?,
        };
        query
            .accept(&body, QUERY_ID)
            .ok_or_else(|| io::Error::other("the reply does not answer the query"))
    }

    fn pool(&self, upstream: &Upstream) -> Rc<Pool> {
        let mut pools = self.by_upstream.borrow_mut();
        pools.entry(upstream.clone()).or_default().clone()
    }
}

impl Pool {
    /// Takes an open connection, or else makes one.
    async fn lease(&self, upstream: &Upstream, trust: &Trust) -> io::Result<Lease> {
        let mut shared = self.shared.lock().await;
        if let Some(sender) = shared.as_ref().filter(|sender| !sender.is_closed()) {
            return Ok(Lease {
                sender: Sender::Http2(sender.clone()),
                is_reused: true,
            });
        }
        if let Some(sender) = self.take_idle() {
            return Ok(Lease {
                sender: Sender::Http1(sender),
                is_reused: true,
            });
        }
        let sender = connect(upstream, trust).await?;
        if let Sender::Http2(sender) = &sender {
            *shared = Some(sender.clone());
        }
        Ok(Lease {
            sender,
            is_reused: false,
        })
    }

    fn take_idle(&self) -> Option<http1::SendRequest<Full<Bytes>>> {
        let mut idle = self.idle.borrow_mut();
        while let Some(sender) = idle.pop() {
            if !sender.is_closed() {
                return Some(sender);
            }
        }
        None
    }

    /// Sends `message` and returns the body of the response.
    async fn post(
        &self,
        mut sender: Sender,
        upstream: &Upstream,
        message: Bytes,
    ) -> io::Result<Bytes> {
        let request = request(&sender, upstream, message)?;
        let response = match &mut sender {
            Sender::Http2(sender) => sender.send_request(request).await,
            Sender::Http1(sender) => {
                let ready = sender.ready().await;
                let response = sender.send_request(request).await;
                ready.and(response)
            }
        };
        let response = response.map_err(io::Error::other)?;
        if !response.status().is_success() {
            return Err(io::Error::other(format!(
                "HTTP status {}",
                response.status()
            )));
        }
        let body = Limited::new(response.into_body(), u16::MAX.into())
            .collect()
            .await
            .map_err(io::Error::other)?;
        if let Sender::Http1(sender) = sender
            && self.idle.borrow().len() < MAX_IDLE
        {
            self.idle.borrow_mut().push(sender);
        }
        Ok(body.to_bytes())
    }
}

async fn connect(upstream: &Upstream, trust: &Trust) -> io::Result<Sender> {
    let connected = trust.connect(upstream).await?;
    let stream = TokioIo::new(connected.stream);
    if !connected.is_http2 {
        let (sender, connection) = http1::handshake(stream).await.map_err(io::Error::other)?;
        tokio::spawn(connection);
        return Ok(Sender::Http1(sender));
    }
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .keep_alive_interval(SILENCE)
        .keep_alive_timeout(SILENCE);
    let (sender, connection) = builder.handshake(stream).await.map_err(io::Error::other)?;
    tokio::spawn(connection);
    Ok(Sender::Http2(sender))
}

fn request(
    sender: &Sender,
    upstream: &Upstream,
    message: Bytes,
) -> io::Result<Request<Full<Bytes>>> {
    let Protocol::Https { name, path } = &upstream.protocol else {
        return Err(io::ErrorKind::InvalidInput.into());
    };
    let port = match upstream.host {
        Host::Address(address) => address.port(),
        Host::Name(_, port) => port,
    };
    let host = if name.contains(':') {
        format!("[{name}]")
    } else {
        name.clone()
    };
    let authority = if port == HTTPS_PORT {
        host
    } else {
        format!("{host}:{port}")
    };
    let request = match sender {
        Sender::Http2(_) => Request::post(format!("https://{authority}{path}")),
        Sender::Http1(_) => Request::post(path).header(header::HOST, authority),
    };
    let request = request
        .header(header::CONTENT_TYPE, MEDIA_TYPE)
        .header(header::ACCEPT, MEDIA_TYPE);
    request.body(Full::new(message)).map_err(io::Error::other)
}
