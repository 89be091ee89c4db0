//! Certificates, as `shardns certs` makes them.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::{Spec, shardns};

/// A CA of its own, with the pairs `node`, `router`, `admin`, and `dns` for [`Certs::DNS_NAME`].
#[derive(Debug)]
pub struct Certs(TempDir);

impl Certs {
    pub const DNS_NAME: &str = "dns.example";

    pub fn make() -> Self {
        let certs = Self(TempDir::new().expect("a temporary folder"));
        certs.renew();
        certs
    }

    /// Replaces every pair, and keeps the CA.
    pub fn renew(&self) {
        shardns(["certs", self.folder(), "--dns-name", Self::DNS_NAME]).success();
    }

    pub fn folder(&self) -> &str {
        self.0.path().to_str().expect("a path that is text")
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).expect("a PEM file")
    }

    /// Gives `spec` the cluster identity of `role`.
    pub fn identify(&self, role: &str, spec: Spec) -> Spec {
        spec.set("tls.ca", self.path("ca.pem").display())
            .set("tls.cert", self.path(&format!("{role}.pem")).display())
            .set("tls.key", self.path(&format!("{role}.key")).display())
    }
}
