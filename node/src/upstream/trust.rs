//! Connections to upstreams, and the certificate authorities that vouch for the encrypted ones.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use shardns_server::config::{Host, Protocol, Upstream};
use shardns_server::stream::Stream;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

#[derive(Clone)]
pub(crate) struct Trust {
    tls: Arc<ClientConfig>,
    https: Arc<ClientConfig>,
}

impl Trust {
    /// Trusts `ca` alone if it is given; else the system's authorities, or Mozilla's where the system has none.
    pub(crate) fn load(ca: Option<&Path>, is_needed: bool) -> anyhow::Result<Self> {
        let mut roots = RootCertStore::empty();
        if let Some(ca) = ca {
            let certificates =
                CertificateDer::pem_file_iter(ca).and_then(Iterator::collect::<Result<Vec<_>, _>>);
            roots.add_parsable_certificates(
                certificates
                    .with_context(|| format!("upstream_ca: cannot read {}", ca.display()))?,
            );
            ensure!(
                !roots.is_empty(),
                "upstream_ca: {} holds no PEM certificate",
                ca.display()
            );
        } else if is_needed
            && roots
                .add_parsable_certificates(rustls_native_certs::load_native_certs().certs)
                .0
                == 0
        {
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
        let builder = ClientConfig::builder_with_provider(shardns_server::listen::crypto())
            .with_safe_default_protocol_versions()?;
        let tls = builder.with_root_certificates(roots).with_no_client_auth();
        let mut https = tls.clone();
        https.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Self {
            tls: Arc::new(tls),
            https: Arc::new(https),
        })
    }

    /// Connects, and says whether HTTP/2 was agreed on.
    pub(super) async fn connect(&self, upstream: &Upstream) -> io::Result<(Box<dyn Stream>, bool)> {
        let stream = match &upstream.host {
            Host::Address(address) => TcpStream::connect(address).await?,
            Host::Name(name, port) => TcpStream::connect((name.as_str(), *port)).await?,
        };
        stream.set_nodelay(true)?;
        let (config, name) = match &upstream.protocol {
            Protocol::Udp | Protocol::Tcp => return Ok((Box::new(stream), false)),
            Protocol::Tls { name } => (&self.tls, name),
            Protocol::Https { name, .. } => (&self.https, name),
        };
        let name = ServerName::try_from(name.clone()).map_err(io::Error::other)?;
        let stream = TlsConnector::from(config.clone())
            .connect(name, stream)
            .await?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok((Box::new(stream), is_http2))
    }
}
