//! The state directory: the cache's snapshot, and the base table with the flush log.
//!
//! Nothing that is wrong with these files stops a node. The log says what happened, and the cache starts colder.

use std::fs::{self, File, TryLockError};
use std::io::{self, BufReader, BufWriter};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::bail;
use parking_lot::Mutex;
use prost::Message;
use shardns_cache::snapshot::{self, Header};
use shardns_cache::{Cache, Loader, Millis, Record, Sizing};
use shardns_cluster::FlushLog;
use shardns_proto::grpc::{Shared, SnapshotNotes, StoredCluster};
use shardns_proto::sealed::{self, ReadError};
use shardns_server::clock::{Now, unix_millis};
use shardns_server::observe::Counter;

use crate::node::Node;
use crate::settings::Settings;
use crate::upstream::Source;

const SNAPSHOT: &str = "snapshot";
const CLUSTER: &str = "cluster";
const CLUSTER_MAGIC: &[u8; 8] = b"SDNSCLUS";
const CLUSTER_VERSION: u32 = 1;

pub(crate) struct StateDir {
    path: PathBuf,
    _lock: Option<File>,
    /// One save of each file at a time.
    saving_snapshot: Mutex<()>,
    saving_cluster: Mutex<()>,
}

impl StateDir {
    /// Fails only if another node is using the directory.
    pub(crate) fn open(path: &Path) -> anyhow::Result<Self> {
        let lock = fs::create_dir_all(path).and_then(|()| File::create(path.join("lock")));
        let lock = lock
            .inspect_err(|error| tracing::error!(%error, "cannot write to {}; nothing will be saved", path.display()))
            .ok();
        if let Some(Err(TryLockError::WouldBlock)) = lock.as_ref().map(File::try_lock) {
            bail!(
                "another node is using the state directory {}; give each its own with --state-dir",
                path.display()
            );
        }
        Ok(Self {
            path: path.into(),
            _lock: lock,
            saving_snapshot: Mutex::default(),
            saving_cluster: Mutex::default(),
        })
    }

    /// The cache, and the flushes that it has had.
    pub(crate) fn load_snapshot(&self, sizing: Sizing, settings: &Settings) -> (Cache, FlushLog) {
        let (started, mut loader, mut flushed) =
            (Instant::now(), Loader::new(sizing), FlushLog::default());
        let (mut loaded, mut dropped) = (0u64, 0u64);
        let is_whole = self.read(SNAPSHOT, |file| {
            let reader = snapshot::Reader::open(file)?;
            let notes =
                SnapshotNotes::decode(&reader.header.extra[..]).map_err(|_| ReadError::Damaged)?;
            flushed = FlushLog::from_wire(&notes.flushes.clone().unwrap_or_default());
            let (now, away) = (
                Now::read().millis(),
                time_away(reader.header.saved_unix_ms, &notes),
            );
            if away.is_none() {
                tracing::warn!(
                    "the clock is earlier than the snapshot, so its entries count as expired"
                );
            }
            let views = reader
                .header
                .views
                .iter()
                .map(|name| settings.view_named(name))
                .collect::<Vec<_>>();
            reader.records(now - away.unwrap_or(0), |record, source| {
                let expires = if away.is_some() {
                    record.expires
                } else {
                    record.expires.min(now - 1000)
                };
                let is_usable = expires > now - Millis::from(settings.max_stale) * 1000;
                let view = views
                    .get(record.view.index())
                    .copied()
                    .flatten()
                    .filter(|_| is_usable);
                let record = view.map(|view| Record {
                    view,
                    expires,
                    ..record
                });
                let is_loaded = record.is_some_and(|record| {
                    settings.accepts(&record, Source::from_wire(source)) && loader.add(&record, now)
                });
                *(if is_loaded { &mut loaded } else { &mut dropped }) += 1;
            })
        });
        let cache = loader.finish();
        if is_whole.is_some() || loaded > 0 {
            tracing::info!(
                entries = loaded,
                dropped,
                seconds = started.elapsed().as_secs_f32(),
                "loaded the snapshot"
            );
        }
        (cache, flushed)
    }

    pub(crate) fn save_snapshot(&self, node: &Node) {
        let _one_at_a_time = self.saving_snapshot.lock();
        let (started, settings, (boot_id, uptime_ms)) = (
            Instant::now(),
            node.settings.load_full(),
            boot().unwrap_or_default(),
        );
        // A flush that comes during the save is missing from the notes, and so is applied again after a load.
        let notes = SnapshotNotes {
            flushes: Some(node.flushed.blocking_read().to_wire()),
            boot_id,
            uptime_ms,
        };
        let header = Header {
            saved_unix_ms: unix_millis(),
            views: settings.view_names.clone(),
            extra: notes.encode_to_vec(),
        };
        let now = Now::read().millis();
        match self.write(SNAPSHOT, |file| {
            snapshot::save(file, &header, &node.cache, now, |record| {
                settings.source(record).to_wire()
            })
        }) {
            Some(entries) => {
                Counter::SnapshotSaved.add();
                tracing::info!(
                    entries,
                    seconds = started.elapsed().as_secs_f32(),
                    "saved the snapshot"
                );
            }
            None => Counter::SnapshotFailed.add(),
        }
    }

    pub(crate) fn load_cluster(&self, cluster: &str) -> Option<Shared> {
        let stored = self.read(CLUSTER, |file| {
            let mut reader = sealed::Reader::new(file, CLUSTER_MAGIC, CLUSTER_VERSION)?;
            reader
                .block()?
                .and_then(|block| StoredCluster::decode(block).ok())
                .ok_or(ReadError::Damaged)
        })?;
        if stored.cluster != cluster {
            tracing::warn!(stored = ?stored.cluster, "ignoring the stored members, which are of another cluster");
            return stored.shared.map(|shared| Shared {
                members: Vec::new(),
                ..shared
            });
        }
        stored.shared
    }

    pub(crate) fn save_cluster(&self, node: &Node) {
        let _one_at_a_time = self.saving_cluster.lock();
        let stored = StoredCluster {
            cluster: node.gossip.cluster().into(),
            shared: node.gossip.introduce().shared,
        };
        self.write(CLUSTER, |file| {
            let mut writer = sealed::Writer::new(file, CLUSTER_MAGIC, CLUSTER_VERSION)?;
            writer.block(&stored.encode_to_vec())?;
            writer.finish()
        });
    }

    fn read<T>(
        &self,
        name: &str,
        read: impl FnOnce(BufReader<File>) -> Result<T, ReadError>,
    ) -> Option<T> {
        let path = self.path.join(name);
        match File::open(&path)
            .map_err(ReadError::Io)
            .and_then(|file| read(BufReader::new(file)))
        {
            Ok(result) => return Some(result),
            Err(ReadError::Io(error)) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error @ ReadError::Version { found, .. }) => {
                // The release that wrote it may come back.
                let kept = fs::rename(&path, path.with_extension(format!("v{found}"))).is_ok();
                tracing::warn!(kept, "cannot use {}: {error}", path.display());
            }
            Err(error) => tracing::warn!("cannot use all of {}: {error}", path.display()),
        }
        None
    }

    /// Replaces a file in one step, or leaves it as it was.
    fn write<T>(
        &self,
        name: &str,
        write: impl FnOnce(BufWriter<&File>) -> io::Result<T>,
    ) -> Option<T> {
        let (path, draft) = (
            self.path.join(name),
            self.path.join(name).with_extension("tmp"),
        );
        // The names that a network has asked for are nobody else's business.
        let mut options = File::options();
        std::os::unix::fs::OpenOptionsExt::mode(
            options.write(true).create(true).truncate(true),
            0o600,
        );
        let written = options.open(&draft).and_then(|file| {
            let result = write(BufWriter::new(&file))?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            File::open(&self.path)?.sync_all().map(|()| result)
        });
        let report = |error: &io::Error| {
            // On a full disk, the draft is what there is to give back.
            let _ = fs::remove_file(&draft);
            tracing::error!(%error, "cannot save {}; the last one stays", path.display());
        };
        written.inspect_err(report).ok()
    }
}

/// The kernel's boot ID and its uptime in milliseconds, on Linux.
fn boot() -> Option<(String, u64)> {
    let id = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let seconds = fs::read_to_string("/proc/uptime")
        .ok()?
        .split(' ')
        .next()?
        .parse::<f64>()
        .ok()?;
    Some((id.trim().into(), (seconds * 1000.0) as u64))
}

/// The longer of what the wall clock and the uptime say, or `None` if neither can be right.
fn time_away(saved_unix_ms: u64, notes: &SnapshotNotes) -> Option<Millis> {
    let by_uptime = boot()
        .filter(|(id, _)| *id == notes.boot_id)
        .and_then(|(_, uptime)| uptime.checked_sub(notes.uptime_ms));
    unix_millis()
        .checked_sub(saved_unix_ms)
        .max(by_uptime)?
        .try_into()
        .ok()
}
