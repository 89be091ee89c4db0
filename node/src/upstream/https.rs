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

use super::{Ask, Trust};

const MEDIA_TYPE: &str = "application/dns-message";
const MAX_IDLE: usize = 32;
/// While a query waits, a connection that answers no ping for this long is taken for dead.
const SILENCE: Duration = Duration::from_millis(1500);

enum Sender {
    Http2(http2::SendRequest<Full<Bytes>>),
    Http1(http1::SendRequest<Full<Bytes>>),
}

#[derive(Default)]
struct Pool {
    /// Held while connecting, so that a burst of queries waits for one connection.
    shared: Mutex<Option<http2::SendRequest<Full<Bytes>>>>,
    idle: RefCell<Vec<http1::SendRequest<Full<Bytes>>>>,
}

#[derive(Default)]
pub(super) struct Connections(RefCell<HashMap<Upstream, Rc<Pool>>>);

impl Connections {
    pub(super) async fn exchange(&self, upstream: &Upstream, ask: Ask<'_>) -> io::Result<Response> {
        let pool = self
            .0
            .borrow_mut()
            .entry(upstream.clone())
            .or_default()
            .clone();
        let mut query = Vec::new();
        // RFC 8484 4.1: the ID is 0.
        ask.question.write_query(&mut query, 0, ask.edns);
        let query = Bytes::from(query);
        let (sender, is_reused) = pool.sender(upstream, ask.trust).await?;
        let body = match pool.post(sender, upstream, query.clone()).await {
            // The server may have closed the connection just then.
            Err(_) if is_reused => {
                pool.post(pool.sender(upstream, ask.trust).await?.0, upstream, query)
                    .await?
            }
            result => result?,
        };
        ask.accept(&body, 0)
            .ok_or_else(|| io::Error::other("the reply does not answer the query"))
    }
}

impl Pool {
    /// A connection, and whether it has been used before.
    async fn sender(&self, upstream: &Upstream, trust: &Trust) -> io::Result<(Sender, bool)> {
        let mut shared = self.shared.lock().await;
        if let Some(sender) = shared.as_ref().filter(|sender| !sender.is_closed()) {
            return Ok((Sender::Http2(sender.clone()), true));
        }
        if let Some(sender) =
            std::iter::from_fn(|| self.idle.borrow_mut().pop()).find(|sender| !sender.is_closed())
        {
            return Ok((Sender::Http1(sender), true));
        }
        let (stream, is_http2) = trust.connect(upstream).await?;
        if !is_http2 {
            let (sender, connection) = http1::handshake(TokioIo::new(stream))
                .await
                .map_err(io::Error::other)?;
            tokio::spawn(connection);
            return Ok((Sender::Http1(sender), false));
        }
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .keep_alive_interval(SILENCE)
            .keep_alive_timeout(SILENCE);
        let (sender, connection) = builder
            .handshake(TokioIo::new(stream))
            .await
            .map_err(io::Error::other)?;
        tokio::spawn(connection);
        Ok((Sender::Http2(shared.insert(sender).clone()), false))
    }

    async fn post(
        &self,
        mut sender: Sender,
        upstream: &Upstream,
        query: Bytes,
    ) -> io::Result<Bytes> {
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
        let authority = if port == 443 {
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
        let request = request.body(Full::new(query)).map_err(io::Error::other)?;
        let response = match &mut sender {
            Sender::Http2(sender) => sender.send_request(request).await,
            Sender::Http1(sender) => {
                async { sender.ready().await.and(sender.send_request(request).await) }.await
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
