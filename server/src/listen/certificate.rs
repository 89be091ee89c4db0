//! The certificate that DNS over TLS and HTTPS clients see. Renewed files are picked up.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use arc_swap::ArcSwap;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use super::Protocol;
use crate::config::{DnsTls, renew};

/// For DNS over TLS, and for DNS over HTTPS.
pub(super) struct Certificate(ArcSwap<[Arc<ServerConfig>; 2]>);

/// The cryptography behind encrypted DNS.
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
)]
pub fn crypto() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Loads the files as a listener would.
pub fn check(files: &DnsTls) -> anyhow::Result<()> {
    files
        .cert
        .as_ref()
        .zip(files.key.as_ref())
        .map_or(Ok(()), |(cert, key)| read(cert, key).map(drop))
}

impl Certificate {
    pub(super) fn load(files: &DnsTls) -> anyhow::Result<Option<Arc<Self>>> {
        let (Some(cert), Some(key)) = (files.cert.clone(), files.key.clone()) else {
            return Ok(None);
        };
        let certificate = Arc::new(Self(ArcSwap::from_pointee(read(&cert, &key)?)));
        let (files, renewed) = (vec![cert.clone(), key.clone()], certificate.clone());
        tokio::spawn(renew(files, move || {
            read(&cert, &key).map(|configs| renewed.0.store(Arc::new(configs)))
        })?);
        Ok(Some(certificate))
    }

    pub(super) fn acceptor(&self, protocol: Protocol) -> Option<TlsAcceptor> {
        let index = [Protocol::Dot, Protocol::Doh]
            .iter()
            .position(|&known| known == protocol)?;
        Some(self.0.load()[index].clone().into())
    }
}

fn read(cert: &Path, key: &Path) -> anyhow::Result<[Arc<ServerConfig>; 2]> {
    let chain = CertificateDer::pem_file_iter(cert).and_then(Iterator::collect);
    let chain = chain.with_context(|| format!("dns_tls.cert: cannot read {}", cert.display()))?;
    let private = PrivateKeyDer::from_pem_file(key)
        .with_context(|| format!("dns_tls.key: cannot read {}", key.display()))?;
    let config = ServerConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, private);
    let dot = config.with_context(|| {
        format!(
            "dns_tls: {} and {} are no pair",
            cert.display(),
            key.display()
        )
    })?;
    let mut doh = dot.clone();
    doh.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok([dot, doh].map(Arc::new))
}
