//! Keeps a set of certificate files loaded as they are renewed.

use std::fmt::Display;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use tokio::time::timeout;

use super::retry::{Report, Retry};
use super::watch::Watcher;
use crate::clock::Now;
use crate::observe::expiry;
use crate::validity::Validity;

/// How often the certificates' ends are compared with the clock.
const CHECK_EXPIRY_EVERY: Duration = Duration::from_secs(60);

/// Files that are loaded together.
#[derive(Default)]
pub(crate) struct PemFiles {
    /// The files of certificates, each with the config key that names it.
    pub(crate) certificates: Vec<(&'static str, PathBuf)>,
    pub(crate) private_key: Option<PathBuf>,
}

/// Returns a task that calls `reload` whenever `files` have changed, and again until it accepts them.
pub(crate) fn renew<E: Display, F: Fn() -> Result<(), E>>(
    files: PemFiles,
    reload: F,
) -> io::Result<impl Future<Output = ()> + use<E, F>> {
    let mut watcher = Watcher::new()?;
    let certificates = files.certificates.iter().map(|(_, path)| path);
    watcher.watch(certificates.chain(&files.private_key).cloned());
    let mut renewal = Renewal {
        files,
        reload,
        retry: Retry::default(),
    };
    // The files may have changed since the caller read them, and their dates are not recorded yet.
    renewal.load();
    Ok(renewal.run(watcher))
}

struct Renewal<F> {
    files: PemFiles,
    reload: F,
    retry: Retry,
}

impl<E: Display, F: Fn() -> Result<(), E>> Renewal<F> {
    async fn run(mut self, mut watcher: Watcher) {
        if self.files.certificates.is_empty() {
            return;
        }
        loop {
            expiry::warn(SystemTime::now());
            let retry_at = self.retry.due();
            let wait = retry_at.map_or(CHECK_EXPIRY_EVERY, Now::remaining);
            let has_changed = timeout(wait, watcher.changed()).await.is_ok();
            if has_changed {
                self.retry = Retry::default();
            } else if retry_at.is_none() {
                continue;
            }
            self.load();
            if self.retry.due().is_none() {
                tracing::info!("loaded the certificates again");
            }
        }
    }

    /// Loads the files and records their dates, or else plans the next attempt.
    fn load(&mut self) {
        // The dates are read first, so that a write in between never makes the certificate in use look newer than it is.
        let mut dates = Vec::new();
        for (key, path) in &self.files.certificates {
            dates.push((*key, Validity::first_to_end(path)));
        }
        if let Err(error) = (self.reload)() {
            if self.retry.rejected(Now::read()) == Report::Log {
                tracing::warn!("keeping the old certificates, and trying again: {error:#}");
            }
            return;
        }
        self.retry = Retry::default();
        for (key, validity) in dates {
            match validity {
                Ok(validity) => expiry::record(key, validity),
                Err(error) => tracing::warn!("the expiry of {key} is unknown: {error:#}"),
            }
        }
    }
}
