//! Says when to load the configuration again.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use tokio::signal::unix::{Signal, SignalKind, signal};

/// Files are polled, since notifications miss the swapped links of a Kubernetes ConfigMap.
const POLL: Duration = Duration::from_millis(400);

type Stamp = Option<(u64, u64, SystemTime)>;

/// A task that calls `reload` whenever a certificate's `files` have changed.
pub(crate) fn renew<E: std::fmt::Display, F: Fn() -> Result<(), E>>(
    files: Vec<PathBuf>,
    reload: F,
) -> io::Result<impl Future<Output = ()> + use<E, F>> {
    let mut watcher = Watcher::new()?;
    watcher.watch(files);
    Ok(async move {
        while !watcher.files.is_empty() {
            watcher.changed().await;
            match reload() {
                Ok(()) => tracing::info!("loaded the certificates again"),
                Err(error) => tracing::warn!("keeping the old certificates: {error:#}"),
            }
        }
    })
}

/// Watches for SIGHUP and for changes to files.
pub(super) struct Watcher {
    hangup: Signal,
    files: Vec<(PathBuf, Stamp)>,
}

fn stamp(path: &Path) -> Stamp {
    let metadata = path.metadata().ok()?;
    Some((metadata.ino(), metadata.len(), metadata.modified().ok()?))
}

impl Watcher {
    /// From here on SIGHUP no longer ends the process.
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            hangup: signal(SignalKind::hangup())?,
            files: Vec::new(),
        })
    }

    /// Watches `files` in place of the ones before. Call it before they are read, so that no change is missed.
    pub(super) fn watch(&mut self, files: impl IntoIterator<Item = PathBuf>) {
        let known = |path: &Path| {
            self.files
                .iter()
                .find(|file| file.0 == path)
                .map_or_else(|| stamp(path), |file| file.1)
        };
        self.files = files
            .into_iter()
            .map(|path| (known(&path), path))
            .map(|(stamp, path)| (path, stamp))
            .collect();
    }

    /// Waits for SIGHUP, or for a change that has lasted a whole poll, so that a half-written file is not loaded.
    pub(super) async fn changed(&mut self) {
        let mut last = Vec::new();
        loop {
            let hangup = tokio::time::timeout(POLL, self.hangup.recv()).await.is_ok();
            let now = self
                .files
                .iter()
                .map(|(path, _)| stamp(path))
                .collect::<Vec<_>>();
            if hangup || now == last && !self.files.iter().map(|file| &file.1).eq(&now) {
                return self
                    .files
                    .iter_mut()
                    .zip(now)
                    .for_each(|(file, stamp)| file.1 = stamp);
            }
            last = now;
        }
    }
}
