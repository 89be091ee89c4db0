//! The certificate that DNS over TLS and HTTPS clients see. Renewed files are picked up.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Context;
use arc_swap::ArcSwap;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use super::protocol::Protocol;
use crate::config::{DnsTls, PemFiles, renew};
use crate::validity::Validity;

/// The certificate as it was last loaded.
pub(super) struct Certificate(ArcSwap<ServerConfigs>);

/// The TLS settings of the two protocols, which differ only in what they offer through ALPN.
struct ServerConfigs {
    dot: Arc<ServerConfig>,
    doh: Arc<ServerConfig>,
    /// The dates of the first certificate of the chain, if they can be read.
    validity: Option<Validity>,
}

/// Returns the cryptography behind encrypted DNS.
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
)]
pub fn crypto() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Loads the files as a listener would.
pub fn check(files: &DnsTls) -> anyhow::Result<()> {
    if let (Some(cert), Some(key)) = (&files.cert, &files.key) {
        read(cert, key)?;
    }
    Ok(())
}

impl Certificate {
    pub(super) fn load(files: &DnsTls) -> anyhow::Result<Option<Arc<Self>>> {
        let (Some(cert), Some(key)) = (files.cert.clone(), files.key.clone()) else {
            return Ok(None);
        };
        let certificate = Arc::new(Self(ArcSwap::from_pointee(read(&cert, &key)?)));
        let files = PemFiles {
            certificates: vec![("dns_tls.cert", cert.clone())],
            private_key: Some(key.clone()),
        };
        let renewed = certificate.clone();
        let reload = move || renewed.replace(read(&cert, &key)?, SystemTime::now());
        tokio::spawn(renew(files, reload)?);
        Ok(Some(certificate))
    }

    pub(super) fn acceptor(&self, protocol: Protocol) -> Option<TlsAcceptor> {
        match protocol {
            Protocol::Dot => Some(self.0.load().dot.clone().into()),
            Protocol::Doh => Some(self.0.load().doh.clone().into()),
            Protocol::Dns | Protocol::Batch => None,
        }
    }

    /// Puts `new` to use, unless clients would refuse its dates while they accept those of the present certificate.
    fn replace(&self, new: ServerConfigs, now: SystemTime) -> anyhow::Result<()> {
        let is_present_valid = self
            .0
            .load()
            .validity
            .is_some_and(|dates| dates.contains(now));
        if let Some(dates) = new.validity
            && is_present_valid
        {
            anyhow::ensure!(
                dates.contains(now),
                "dns_tls.cert is valid only from {} to {}",
                humantime::format_rfc3339_seconds(dates.start),
                humantime::format_rfc3339_seconds(dates.end)
            );
        }
        self.0.store(Arc::new(new));
        Ok(())
    }
}

fn read(cert: &Path, key: &Path) -> anyhow::Result<ServerConfigs> {
    let chain = CertificateDer::pem_file_iter(cert).and_then(Iterator::collect);
    let chain: Vec<_> =
        chain.with_context(|| format!("dns_tls.cert: cannot read {}", cert.display()))?;
    let validity = chain.first().and_then(|first| Validity::of(first));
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
    Ok(ServerConfigs {
        dot: Arc::new(dot),
        doh: Arc::new(doh),
        validity,
    })
}
