//! What the roles do with the `tls` section.

use std::path::PathBuf;

use super::renew::{PemFiles, renew};
use super::schema::{Config, Tls};

impl Tls {
    fn files(&self) -> Option<[PathBuf; 3]> {
        Some([self.ca.clone()?, self.cert.clone()?, self.key.clone()?])
    }

    /// Returns a task that calls `reload` whenever the files have changed, and again until it accepts them.
    pub fn renew<E: std::fmt::Display, F: Fn() -> Result<(), E>>(
        &self,
        reload: F,
    ) -> std::io::Result<impl Future<Output = ()> + use<E, F>> {
        let files = match self.files() {
            Some([ca, cert, key]) => PemFiles {
                certificates: vec![("tls.ca", ca), ("tls.cert", cert)],
                private_key: Some(key),
            },
            None => PemFiles::default(),
        };
        renew(files, reload)
    }
}

impl Config {
    /// Returns the CA, certificate and key for gRPC and the link. Doing without is an error if that traffic is `exposed` beyond
    /// loopback, unless the operator has said so.
    pub fn cluster_tls(
        &self,
        exposed: Option<impl std::fmt::Display>,
    ) -> anyhow::Result<Option<[PathBuf; 3]>> {
        match (self.tls.files(), exposed) {
            (None, Some(address)) if !self.cluster.insecure => anyhow::bail!(
                "cluster traffic would use {address} without TLS; set tls.ca, tls.cert and tls.key (`shardns certs` makes \
                 them), or set cluster.insecure: true on a network that you trust"
            ),
            (files, _) => Ok(files),
        }
    }
}
