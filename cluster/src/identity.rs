//! Mutual TLS for gRPC and the link. A certificate's role is one of its DNS names.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

const HANDSHAKE: Duration = Duration::from_secs(5);

/// What a certificate may do. Each role may do all that the ones before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Watch the table and send queries.
    Router,
    /// Inspect, flush, drain and remove.
    Admin,
    /// Join, and write entries.
    Node,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Node, Self::Admin, Self::Router];

    /// The DNS name that gives a certificate this role.
    pub fn certified_name(self) -> &'static str {
        match self {
            Self::Router => "router.shardns",
            Self::Admin => "admin.shardns",
            Self::Node => "node.shardns",
        }
    }

    fn server_name(self) -> Option<ServerName<'static>> {
        self.certified_name().try_into().ok()
    }

    fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let parsed = ParsedCertificate::try_from(certificate).ok()?;
        let holds = |name| rustls::client::verify_server_name(&parsed, &name).is_ok();
        Self::ALL
            .into_iter()
            .find(|role| role.server_name().is_some_and(holds))
    }
}

/// A TCP or TLS stream.
pub trait Connection: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Connection for S {}

/// PEM files.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    pub ca: PathBuf,
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl From<[PathBuf; 3]> for TlsFiles {
    fn from([ca, cert, key]: [PathBuf; 3]) -> Self {
        Self { ca, cert, key }
    }
}

/// A file that cannot serve as part of an identity.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", .path.display())]
pub struct IdentityError {
    path: PathBuf,
    problem: String,
}

struct Configs {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

/// How this process connects to nodes and is connected to. The default uses no TLS and trusts everyone.
#[derive(Clone, Default)]
pub struct Identity(Option<Arc<(TlsFiles, Role, ArcSwap<Configs>)>>);

impl Identity {
    /// Loads an identity whose certificate has at least `role`.
    pub fn load(files: TlsFiles, role: Role) -> Result<Self, IdentityError> {
        let configs = ArcSwap::from_pointee(read(&files, role)?);
        Ok(Self(Some(Arc::new((files, role, configs)))))
    }

    /// Reads the files again, for new connections. On an error the old identity stays.
    pub fn reload(&self) -> Result<(), IdentityError> {
        let Some((files, role, configs)) = self.0.as_deref() else {
            return Ok(());
        };
        read(files, *role).map(|new| configs.store(Arc::new(new)))
    }

    /// Connects to a node, and checks that it is one.
    pub async fn connect(&self, address: SocketAddr) -> io::Result<Box<dyn Connection>> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let (Some((_, _, configs)), Some(name)) = (self.0.as_deref(), Role::Node.server_name())
        else {
            return Ok(Box::new(stream));
        };
        let connector = TlsConnector::from(configs.load().client.clone());
        Ok(Box::new(connector.connect(name, stream).await?))
    }

    /// Completes an incoming connection, and says what its other end may do.
    pub async fn accept(&self, stream: TcpStream) -> io::Result<(Box<dyn Connection>, Role)> {
        let Some((_, _, configs)) = self.0.as_deref() else {
            return Ok((Box::new(stream), Role::Node));
        };
        let acceptor = TlsAcceptor::from(configs.load().server.clone());
        let stream = tokio::time::timeout(HANDSHAKE, acceptor.accept(stream)).await??;
        let role = stream
            .get_ref()
            .1
            .peer_certificates()
            .and_then(|chain| Role::of(chain.first()?));
        Ok((
            Box::new(stream),
            role.ok_or_else(|| io::Error::other("the certificate names no role"))?,
        ))
    }
}

fn blame<E: std::fmt::Display>(path: &Path) -> impl Fn(E) -> IdentityError {
    move |problem| IdentityError {
        path: path.into(),
        problem: problem.to_string(),
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, IdentityError> {
    let all: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(blame(path))?;
    if all.is_empty() {
        Err(blame(path)("it holds no PEM certificate"))
    } else {
        Ok(all)
    }
}

fn read(TlsFiles { ca, cert, key }: &TlsFiles, role: Role) -> Result<Configs, IdentityError> {
    let mut roots = RootCertStore::empty();
    certificates(ca)?
        .into_iter()
        .try_for_each(|root| roots.add(root))
        .map_err(blame(ca))?;
    let (roots, chain) = (Arc::new(roots), certificates(cert)?);
    let private = PrivateKeyDer::from_pem_file(key).map_err(blame(key))?;
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
        .build()
        .map_err(blame(ca))?;
    let verified = verifier.verify_client_cert(&chain[0], &chain[1..], UnixTime::now());
    verified
        .map_err(|error| blame(cert)(format!("it is not valid under {}: {error}", ca.display())))?;
    if Role::of(&chain[0]) < Some(role) {
        return Err(blame(cert)(format!(
            "it is not a certificate for {}",
            role.certified_name()
        )));
    }
    let mismatch = |error| blame(key)(format!("it is not the key of {}: {error}", cert.display()));
    let versions = &[&rustls::version::TLS13];
    let server = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(versions)
        .map_err(blame(cert))?;
    let mut server = server
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain.clone(), private.clone_key())
        .map_err(mismatch)?;
    let client = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(versions)
        .map_err(blame(cert))?;
    let client = client
        .with_root_certificates(roots)
        .with_client_auth_cert(chain, private)
        .map_err(mismatch)?;
    // Other gRPC clients insist on it. Without tickets, every connection shows its certificate.
    (server.alpn_protocols, server.send_tls13_tickets) = (vec![b"h2".to_vec()], 0);
    Ok(Configs {
        server: Arc::new(server),
        client: Arc::new(client),
    })
}
