//! A scripted upstream for TCP, TLS and HTTPS, whose connections can go wrong.

use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cluster_tests::dns::{Message, encode, framed};
use cluster_tests::{Address, Certs, Request, Spec, Transport};
use h2::server::SendResponse;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use socket2::SockRef;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;

pub(crate) const PORT: u16 = 5300;
/// The streams that an HTTP/2 connection allows.
const MAX_STREAMS: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Tcp,
    Tls,
    Http1,
    Http2,
}

impl Protocol {
    pub(crate) const ALL: [Self; 4] = [Self::Tcp, Self::Tls, Self::Http1, Self::Http2];
    pub(crate) const HTTP: [Self; 2] = [Self::Http1, Self::Http2];

    pub(crate) fn scheme(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Tls => "tls",
            Self::Http1 | Self::Http2 => "https",
        }
    }
}

/// What the upstream does about a query. Its answer is always [`Request::usual`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Act {
    Answer,
    Delay(Duration),
    /// Never answers this query.
    Ignore,
    /// Leaves the connection open, and never reads or writes on it again.
    Freeze,
    Close,
    Reset,
    /// Sends half of the answer, and then ends the connection or the HTTP/2 stream.
    Cut,
    AnswerAndReset,
    /// Answers, and on HTTP/2 sends GOAWAY.
    AnswerAndGoAway,
    /// Resets the HTTP/2 stream as not processed.
    Refuse,
    /// Answers with this HTTP status and header.
    Http(u16, &'static str, &'static str),
}

/// The server. Dropping it closes its port and its connections.
pub(crate) struct StreamUpstream {
    shared: Arc<Shared>,
    address: Address,
    pub(crate) certs: Certs,
    _stop: oneshot::Sender<()>,
}

type Script = Box<dyn FnMut(&Request) -> Act + Send>;

struct Shared {
    protocol: Protocol,
    tls: TlsAcceptor,
    script: Mutex<Script>,
    requests: Mutex<Vec<Arc<Request>>>,
}

/// One accepted connection.
struct Connection {
    shared: Arc<Shared>,
    number: usize,
    source: SocketAddr,
    socket: socket2::Socket,
}

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

impl StreamUpstream {
    pub(crate) fn start(
        protocol: Protocol,
        script: impl FnMut(&Request) -> Act + Send + 'static,
    ) -> Self {
        let address = Address::claim();
        let certs = Certs::make();
        let shared = Arc::new(Shared {
            protocol,
            tls: acceptor(&certs, protocol),
            script: Mutex::new(Box::new(script)),
            requests: Mutex::default(),
        });
        let listener = std::net::TcpListener::bind(address.port(PORT)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let (stop, stopped) = oneshot::channel();
        let serving = shared.clone();
        thread::spawn(move || {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            runtime.enable_all().build().unwrap().block_on(async {
                tokio::spawn(accept(TcpListener::from_std(listener).unwrap(), serving));
                let _ = stopped.await;
            });
        });
        Self {
            shared,
            address,
            certs,
            _stop: stop,
        }
    }

    /// Replaces the script.
    pub(crate) fn script(&self, script: impl FnMut(&Request) -> Act + Send + 'static) {
        *self.shared.script.lock().unwrap() = Box::new(script);
    }

    pub(crate) fn addr(&self) -> SocketAddr {
        self.address.port(PORT)
    }

    /// A node with one worker that forwards to this upstream.
    pub(crate) fn node(&self) -> Spec {
        let mut url = format!("{}://{}", self.shared.protocol.scheme(), self.addr());
        if self.shared.protocol != Protocol::Tcp {
            url = format!("{url}#{}", Certs::DNS_NAME);
        }
        Spec::bare_node()
            .threads(1)
            .upstream(url)
            .set("upstream_ca", self.certs.path("ca.pem").display())
    }

    /// The queries so far whose first label is `label`.
    pub(crate) fn requests(&self, label: &str) -> Vec<Arc<Request>> {
        let mut requests = self.shared.requests.lock().unwrap().clone();
        requests.retain(|request| request.label() == label);
        requests
    }
}

/// Runs `case` for each protocol, side by side since the cases mostly wait.
pub(crate) fn for_each(protocols: &[Protocol], case: impl Fn(Protocol) + Sync) {
    // Several callers at once would run dozens of processes, and starve their handshakes.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    thread::scope(|scope| {
        for &protocol in protocols {
            let case = &case;
            let named = thread::Builder::new().name(format!("{protocol:?}"));
            named.spawn_scoped(scope, move || case(protocol)).unwrap();
        }
    });
}

fn acceptor(certs: &Certs, protocol: Protocol) -> TlsAcceptor {
    let chain = vec![CertificateDer::from_pem_file(certs.path("dns.pem")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(certs.path("dns.key")).unwrap();
    #[allow(deprecated, reason = "the product uses ring too")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .unwrap();
    if protocol == Protocol::Http2 {
        config.alpn_protocols = vec![b"h2".to_vec()];
    }
    Arc::new(config).into()
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    for number in 0.. {
        let (stream, source) = listener.accept().await.unwrap();
        let connection = Connection {
            shared: shared.clone(),
            number,
            source,
            socket: SockRef::from(&stream).try_clone().unwrap(),
        };
        // The node may have gone, so errors mean nothing.
        tokio::spawn(Arc::new(connection).serve(stream));
    }
}

impl Connection {
    async fn serve(self: Arc<Self>, stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let stream: Box<dyn Stream> = match self.shared.protocol {
            Protocol::Tcp => Box::new(stream),
            _ => Box::new(self.shared.tls.accept(stream).await?),
        };
        match self.shared.protocol {
            Protocol::Http2 => self.serve_http2(stream).await.map_err(io::Error::other),
            _ => self.serve_in_turn(stream).await,
        }
    }

    /// Serves the protocols whose messages follow one another whole.
    async fn serve_in_turn(&self, stream: Box<dyn Stream>) -> io::Result<()> {
        let (reader, mut writer) = tokio::io::split(stream);
        let (sender, mut due) = mpsc::unbounded_channel();
        let read = async {
            let mut reader = BufReader::new(reader);
            loop {
                let query = self.read_query(&mut reader).await?;
                let (act, answer) = self.decide(&query);
                let bytes = self.frame(act, &answer);
                let sender = sender.clone();
                if let Act::Delay(delay) = act {
                    tokio::spawn(async move {
                        sleep(delay).await;
                        sender.send((act, bytes))
                    });
                    continue;
                }
                let _ = sender.send((act, bytes));
                if !matches!(
                    act,
                    Act::Answer | Act::Ignore | Act::AnswerAndGoAway | Act::Http(..)
                ) {
                    return pending().await;
                }
            }
        };
        let write = async {
            while let Some((act, bytes)) = due.recv().await {
                match act {
                    Act::Ignore => {}
                    Act::Freeze => pending().await,
                    Act::Close => return writer.shutdown().await,
                    Act::Reset => return self.reset_on_close(),
                    Act::Cut => return writer.write_all(&bytes[..bytes.len() - 20]).await,
                    Act::AnswerAndReset => {
                        writer.write_all(&bytes).await?;
                        return self.reset_on_close();
                    }
                    _ => writer.write_all(&bytes).await?,
                }
            }
            Ok(())
        };
        tokio::select! {
            result = read => result,
            result = write => result,
        }
    }

    async fn read_query(
        &self,
        reader: &mut BufReader<impl AsyncRead + Unpin>,
    ) -> io::Result<Vec<u8>> {
        let mut length = 0;
        if self.shared.protocol == Protocol::Http1 {
            let mut line = String::new();
            while line != "\r\n" {
                line.clear();
                if reader.read_line(&mut line).await? == 0 {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                if let Some(value) = line.strip_prefix("content-length:") {
                    length = value.trim().parse().unwrap();
                }
            }
        } else {
            length = reader.read_u16().await?;
        }
        let mut query = vec![0; length.into()];
        reader.read_exact(&mut query).await?;
        Ok(query)
    }

    fn frame(&self, act: Act, answer: &[u8]) -> Vec<u8> {
        if self.shared.protocol != Protocol::Http1 {
            return framed(answer);
        }
        let (status, name, value) = http_head(act);
        let length = answer.len();
        let head =
            format!("HTTP/1.1 {status} X\r\n{name}: {value}\r\ncontent-length: {length}\r\n\r\n");
        [head.as_bytes(), answer].concat()
    }

    async fn serve_http2(self: Arc<Self>, stream: Box<dyn Stream>) -> Result<(), h2::Error> {
        let mut builder = h2::server::Builder::new();
        let mut http = builder
            .max_concurrent_streams(MAX_STREAMS)
            .handshake(stream)
            .await?;
        let (sender, mut acts) = mpsc::unbounded_channel();
        loop {
            tokio::select! {
                accepted = http.accept() => {
                    let Some((request, respond)) = accepted.transpose()? else {
                        return Ok(());
                    };
                    tokio::spawn(self.clone().respond(request.into_body(), respond, sender.clone()));
                }
                Some(act) = acts.recv() => match act {
                    Act::Freeze => pending().await,
                    Act::Close => return Ok(()),
                    Act::Reset | Act::AnswerAndReset => {
                        self.reset_on_close().unwrap();
                        return Ok(());
                    }
                    Act::AnswerAndGoAway => http.graceful_shutdown(),
                    _ => {}
                },
            }
        }
    }

    /// Serves one HTTP/2 stream, and leaves to `connection` what concerns them all.
    async fn respond(
        self: Arc<Self>,
        mut body: h2::RecvStream,
        mut respond: SendResponse<Bytes>,
        connection: mpsc::UnboundedSender<Act>,
    ) -> Result<(), h2::Error> {
        let mut query = Vec::new();
        while let Some(chunk) = body.data().await.transpose()? {
            body.flow_control().release_capacity(chunk.len())?;
            query.extend(chunk);
        }
        let (act, mut answer) = self.decide(&query);
        match act {
            Act::Delay(delay) => sleep(delay).await,
            Act::Refuse => {
                respond.send_reset(h2::Reason::REFUSED_STREAM);
                return Ok(());
            }
            Act::Cut => answer.truncate(answer.len() - 20),
            Act::Ignore | Act::Freeze | Act::Close | Act::Reset => {
                let _ = connection.send(act);
                return std::future::poll_fn(|context| respond.poll_reset(context))
                    .await
                    .map(drop);
            }
            _ => {}
        }
        let (status, name, value) = http_head(act);
        let head = hyper::Response::builder()
            .status(status)
            .header(name, value);
        let mut stream = respond.send_response(head.body(()).unwrap(), false)?;
        stream.send_data(answer.into(), true)?;
        // The connection's task writes the answer meanwhile.
        tokio::task::yield_now().await;
        let _ = connection.send(act);
        Ok(())
    }

    /// Records the query, and returns what the script says and the answer.
    fn decide(&self, query: &[u8]) -> (Act, Vec<u8>) {
        let request = Arc::new(Request {
            message: Message::from_vec(query).unwrap(),
            source: self.source,
            transport: Transport::Tcp,
            connection: Some(self.number),
            at: Instant::now(),
        });
        self.shared.requests.lock().unwrap().push(request.clone());
        let act = self.shared.script.lock().unwrap()(&request);
        (act, encode(&request.usual()))
    }

    fn reset_on_close(&self) -> io::Result<()> {
        self.socket.set_linger(Some(Duration::ZERO))
    }
}

fn http_head(act: Act) -> (u16, &'static str, &'static str) {
    match act {
        Act::Http(status, name, value) => (status, name, value),
        _ => (200, "content-type", "application/dns-message"),
    }
}
