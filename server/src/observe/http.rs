//! The read-only HTTP port.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Method, Response, StatusCode, Uri};
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus_client::encoding::prometheus_text;
use shardns_proto::dns::Name;
use shardns_proto::grpc::{ClusterStatus, Location};
use tokio::net::TcpListener;

use super::{Meter, Metrics};
use crate::limits::Connections;
use crate::{Gate, listen};

const CONNECTIONS: usize = 256;
const CONNECTIONS_PER_CLIENT: usize = 64;
const IDLE: Duration = Duration::from_secs(10);
const LIFETIME: Duration = Duration::from_secs(600);
const TEXT: &str = "text/plain; charset=utf-8";
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; connect-src 'self'; img-src data:";

/// What a node or a router shows on its HTTP port.
pub trait Role: Send + Sync + 'static {
    /// `node` or `router`.
    const KIND: &'static str;

    /// Whether clients should be sent here, or why not.
    fn readiness(&self) -> Result<(), &'static str>;

    fn metrics(&self, metrics: &mut Metrics);

    fn status(&self) -> impl Future<Output = ClusterStatus> + Send;

    /// Where `name` belongs. What is cached is not told here, since this port asks for no certificate.
    fn locate(&self, name: &Name) -> Location;
}

/// Serves `role` on `listeners` until the process ends.
pub fn serve_http<R: Role>(
    listeners: Vec<TcpListener>,
    role: &Arc<R>,
    gate: &Arc<Gate>,
    meter: &Meter,
) {
    let site = Arc::new(Site {
        role: role.clone(),
        gate: gate.clone(),
        meter: meter.clone(),
    });
    let connections = Connections::new(CONNECTIONS, CONNECTIONS_PER_CLIENT);
    for listener in listeners {
        let (site, connections) = (site.clone(), connections.clone());
        tokio::spawn(listen::accept(listener, move |stream, peer| {
            let (Some(permit), site) = (connections.admit(peer.ip()), site.clone()) else {
                return;
            };
            tokio::spawn(async move {
                let site = &*site;
                let service = hyper::service::service_fn(|request| async move {
                    Ok::<_, Infallible>(site.respond(request.method(), request.uri()).await)
                });
                let mut builder = http1::Builder::new();
                builder
                    .timer(TokioTimer::new())
                    .header_read_timeout(IDLE)
                    .max_buf_size(64 << 10)
                    .half_close(true);
                // How a visitor's connection ends is of no interest.
                let _ = tokio::time::timeout(
                    LIFETIME,
                    builder.serve_connection(TokioIo::new(stream), service),
                )
                .await;
                drop(permit);
            });
        }));
    }
}

struct Site<R> {
    role: Arc<R>,
    gate: Arc<Gate>,
    meter: Meter,
}

impl<R: Role> Site<R> {
    async fn respond(&self, method: &Method, uri: &Uri) -> Response<Full<Bytes>> {
        let json =
            |value: serde_json::Value| (StatusCode::OK, "application/json", value.to_string());
        let (status, kind, body) = match uri.path() {
            _ if ![Method::GET, Method::HEAD].contains(method) => {
                (StatusCode::METHOD_NOT_ALLOWED, TEXT, "read-only\n".into())
            }
            "/" => (
                StatusCode::OK,
                "text/html; charset=utf-8",
                include_str!("page.html").into(),
            ),
            "/healthz" => (StatusCode::OK, TEXT, "ok\n".into()),
            "/readyz" => match self.role.readiness() {
                Ok(()) => (StatusCode::OK, TEXT, "ready\n".into()),
                Err(why) => (
                    StatusCode::SERVICE_UNAVAILABLE,
                    TEXT,
                    format!("not ready: {why}\n"),
                ),
            },
            "/metrics" => (
                StatusCode::OK,
                prometheus_text::CONTENT_TYPE,
                self.metrics(),
            ),
            "/status" => json(serde_json::json!({
                "role": R::KIND,
                "ready": self.role.readiness().is_ok(),
                "traffic": self.meter.traffic(),
                "cluster": self.role.status().await,
            })),
            "/locate" => match query_parameter(uri, "name")
                .unwrap_or_default()
                .trim()
                .parse()
            {
                Ok(name) => json(serde_json::json!(self.role.locate(&name))),
                Err(error) => (
                    StatusCode::BAD_REQUEST,
                    TEXT,
                    format!("not a domain name: {error}\n"),
                ),
            },
            _ => (StatusCode::NOT_FOUND, TEXT, "not found\n".into()),
        };
        let mut response = Response::new(Full::from(body));
        *response.status_mut() = status;
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::CACHE_CONTROL, "no-store"),
        ];
        response
            .headers_mut()
            .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }

    fn metrics(&self) -> String {
        let mut metrics = Metrics::default();
        metrics.gauge(
            "build_info",
            "The role and version",
            &[("role", R::KIND), ("version", env!("CARGO_PKG_VERSION"))],
            1.0,
        );
        metrics.gauge(
            "ready",
            "Whether /readyz says ready",
            &[],
            self.role.readiness().is_ok().into(),
        );
        metrics.gauge(
            "tcp_connections",
            "Open client connections",
            &[],
            self.gate.connections.open() as f64,
        );
        metrics.gauge(
            "batch_memory_bytes",
            "Memory held for batches",
            &[],
            self.gate.batch_memory.used() as f64,
        );
        self.role.metrics(&mut metrics);
        metrics.encode().unwrap_or_default()
    }
}

pub(crate) fn query_parameter(uri: &Uri, name: &str) -> Option<String> {
    form_urlencoded::parse(uri.query()?.as_bytes())
        .find(|(key, _)| key == name)
        .map(|(_, value)| value.into_owned())
}
