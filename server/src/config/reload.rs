//! Gives a role its configuration again, on SIGHUP or when a file that it is made from has changed.

use std::path::PathBuf;

use super::watch::Watcher;
use super::{Config, Source};
use crate::observe::Counter;

/// Waits for new configurations.
pub struct Reloader {
    source: Source,
    started_with: Config,
    watcher: Watcher,
}

impl Reloader {
    /// `files` are those that the role reads besides the config file. From here on SIGHUP no longer ends the process.
    pub fn new(
        source: Source,
        config: &Config,
        files: impl IntoIterator<Item = PathBuf>,
    ) -> std::io::Result<Self> {
        let mut watcher = Watcher::new()?;
        watcher.watch(files.into_iter().chain(source.path().map(Into::into)));
        Ok(Self {
            source,
            started_with: config.clone(),
            watcher,
        })
    }

    /// The next configuration that loads. The role applies it, and passes the outcome to [`Self::report`].
    pub async fn next(&mut self, files: impl Fn(&Config) -> Vec<PathBuf>) -> Config {
        loop {
            self.watcher.changed().await;
            let Ok(config) = self
                .source
                .load()
                .map_err(|error| Self::report(Err(error.into())))
            else {
                continue;
            };
            self.watcher.watch(
                files(&config)
                    .into_iter()
                    .chain(self.source.path().map(Into::into)),
            );
            let keys = self.started_with.needs_restart(&config);
            if !keys.is_empty() {
                tracing::warn!(
                    "changes under {} take effect at the next restart",
                    keys.join(", ")
                );
            }
            return config;
        }
    }

    /// Logs and counts a reload.
    pub fn report(outcome: anyhow::Result<()>) {
        match outcome {
            Ok(()) => {
                Counter::Reloaded.add();
                tracing::info!("reloaded the configuration");
            }
            Err(error) => {
                Counter::ReloadFailed.add();
                tracing::error!("keeping the old configuration: {error:#}");
            }
        }
    }
}
