//! The state directory: the cache's snapshot, and the base table with the flush log.
//!
//! Nothing that is wrong with these files stops a node. The log says what happened, and the cache starts colder.

use std::fs::{self, File, TryLockError};
use std::io::{self, BufReader, BufWriter};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::bail;
use parking_lot::Mutex;
use prost::Message;
use shardns_cache::snapshot::{self, Header};
use shardns_cache::{Cache, Loader, Millis, Record, Sizing};
use shardns_cluster::FlushLog;
use shardns_cluster::gossip::Gossip;
use shardns_proto::grpc::{Shared, SnapshotNotes, StoredCluster};
use shardns_proto::sealed::{self, ReadError};
use shardns_server::clock::{Now, unix_millis};
use shardns_server::observe::Counter;

use crate::resolve::Store;
use crate::settings::Settings;
use crate::upstream::Source;

const SNAPSHOT: &str = "snapshot";
const CLUSTER: &str = "cluster";
const CLUSTER_MAGIC: &[u8; 8] = b"SDNSCLUS";
const CLUSTER_VERSION: u32 = 1;
/// The names that a network has asked for are nobody else's business.
const OWNER_ONLY: u32 = 0o600;

pub(crate) struct StateDir {
    path: PathBuf,
    _lock: Option<File>,
    /// These allow one save of each file at a time.
    saving_snapshot: Mutex<()>,
    saving_cluster: Mutex<()>,
}

/// What a snapshot held.
pub(crate) struct Restored {
    pub(crate) cache: Cache,
    /// The flushes that the cache has had.
    pub(crate) flushed: FlushLog,
}

/// A snapshot on its way into a cache.
struct Restoring {
    loader: Loader,
    flushed: FlushLog,
    loaded: u64,
    dropped: u64,
}

impl StateDir {
    /// Fails only if another node is using the directory.
    pub(crate) fn open(path: &Path) -> anyhow::Result<Self> {
        let lock = match fs::create_dir_all(path).and_then(|()| File::create(path.join("lock"))) {
            Ok(lock) => Some(lock),
            Err(error) => {
                tracing::error!(%error, "cannot write to {}; nothing will be saved", path.display());
                None
            }
        };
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

    pub(crate) fn load_snapshot(&self, sizing: Sizing, settings: &Settings) -> Restored {
        let started = Instant::now();
        let mut restoring = Restoring {
            loader: Loader::new(sizing),
            flushed: FlushLog::default(),
            loaded: 0,
            dropped: 0,
        };
        let is_whole = self
            .read(SNAPSHOT, |file| restoring.read(file, settings))
            .is_some();
        let Restoring {
            loader,
            flushed,
            loaded,
            dropped,
        } = restoring;
        let cache = loader.finish();
        if is_whole || loaded > 0 {
            let seconds = started.elapsed().as_secs_f32();
            tracing::info!(entries = loaded, dropped, seconds, "loaded the snapshot");
        }
        Restored { cache, flushed }
    }

    pub(crate) fn save_snapshot(&self, store: &Store) {
        let _one_at_a_time = self.saving_snapshot.lock();
        let started = Instant::now();
        let settings = store.settings.load_full();
        let boot = Boot::read().unwrap_or_default();
        // A flush that comes during the save is missing from the notes, and so is applied again after a load.
        let notes = SnapshotNotes {
            flushes: Some(store.flushed.blocking_read().log().to_wire()),
            boot_id: boot.id,
            uptime_ms: boot.uptime_ms,
        };
        let header = Header {
            saved_unix_ms: unix_millis(),
            views: settings.view_names.clone(),
            extra: notes.encode_to_vec(),
        };
        let now = Now::read().millis();
        let source = |record: &Record<'_>| settings.source(record).to_wire();
        match self.write(SNAPSHOT, |file| {
            snapshot::save(file, &header, &store.cache, now, source)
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
            let block = reader.block()?.ok_or(ReadError::Damaged)?;
            StoredCluster::decode(block).map_err(|_| ReadError::Damaged)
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

    pub(crate) fn save_cluster(&self, gossip: &Gossip) {
        let _one_at_a_time = self.saving_cluster.lock();
        let stored = StoredCluster {
            cluster: gossip.cluster().into(),
            shared: gossip.introduce().shared,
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
        let file = File::open(&path).map_err(ReadError::Io);
        match file.and_then(|file| read(BufReader::new(file))) {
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
        let path = self.path.join(name);
        let draft = path.with_extension("tmp");
        let replace = || -> io::Result<T> {
            let file = File::options()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(OWNER_ONLY)
                .open(&draft)?;
            let result = write(BufWriter::new(&file))?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            File::open(&self.path)?.sync_all()?;
            Ok(result)
        };
        match replace() {
            Ok(result) => Some(result),
            Err(error) => {
                // On a full disk, the draft is what there is to give back.
                let _ = fs::remove_file(&draft);
                tracing::error!(%error, "cannot save {}; the last one stays", path.display());
                None
            }
        }
    }
}

impl Restoring {
    fn read(&mut self, file: BufReader<File>, settings: &Settings) -> Result<(), ReadError> {
        let reader = snapshot::Reader::open(file)?;
        let notes =
            SnapshotNotes::decode(&reader.header.extra[..]).map_err(|_| ReadError::Damaged)?;
        self.flushed = FlushLog::from_wire(&notes.flushes.clone().unwrap_or_default());
        let now = Now::read().millis();
        let away = time_away(reader.header.saved_unix_ms, &notes);
        let latest_expiry = if away.is_some() {
            Millis::MAX
        } else {
            tracing::warn!(
                "the clock is earlier than the snapshot, so its entries count as expired"
            );
            now - 1000
        };
        let usable_since = now - Millis::from(settings.max_stale) * 1000;
        let views = Vec::from_iter(
            reader
                .header
                .views
                .iter()
                .map(|name| settings.view_named(name)),
        );
        reader.records(now - away.unwrap_or(0), |record, source| {
            let Some(&Some(view)) = views.get(record.view.index()) else {
                self.dropped += 1;
                return;
            };
            let record = Record {
                view,
                expires: record.expires.min(latest_expiry),
                ..record
            };
            let is_usable = record.expires > usable_since
                && settings.accepts(&record, Source::from_wire(source));
            if is_usable
                && settings.within_bounds(&record, now, |record| self.loader.add(record, now))
            {
                self.loaded += 1;
            } else {
                self.dropped += 1;
            }
        })
    }
}

/// The kernel's present boot.
#[derive(Default)]
struct Boot {
    id: String,
    uptime_ms: u64,
}

impl Boot {
    /// Only Linux tells it.
    fn read() -> Option<Self> {
        let id = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        let uptime = fs::read_to_string("/proc/uptime").ok()?;
        let seconds = uptime.split(' ').next()?.parse::<f64>().ok()?;
        Some(Self {
            id: id.trim().into(),
            uptime_ms: (seconds * 1000.0) as u64,
        })
    }
}

/// The longer of what the wall clock and the uptime say, or `None` if neither can be right.
fn time_away(saved_unix_ms: u64, notes: &SnapshotNotes) -> Option<Millis> {
    let same_boot = Boot::read().filter(|boot| boot.id == notes.boot_id);
    let by_uptime = same_boot.and_then(|boot| boot.uptime_ms.checked_sub(notes.uptime_ms));
    let by_wall_clock = unix_millis().checked_sub(saved_unix_ms);
    by_wall_clock.max(by_uptime)?.try_into().ok()
}
