//! The flushes that each node has applied, and so which nodes may still hold flushed answers.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use shardns_cluster::{FlushLog, Scope, Table};
use shardns_proto::grpc::Shared;
use shardns_server::clock::Now;

/// The time that a flush has to reach all nodes before those without it are passed over.
const GRACE: Duration = Duration::from_millis(200);
/// With more notices than this in their grace, the oldest loses the rest of it.
const MAX_RECENT: usize = 1024;

#[derive(Default)]
pub(super) struct Flushes {
    /// The log of each process in the table, by its instance number. It outlasts the process's link.
    applied: BTreeMap<u64, FlushLog>,
    /// The notices that are in their grace, the oldest first.
    recent: VecDeque<Notice>,
    /// The flushes that every node must have applied.
    required: FlushLog,
    generation: u64,
    /// What has become required while some process lacked it. The links take it after each change.
    pub(super) doubted: Vec<Scope>,
}

struct Notice {
    instance: u64,
    log: Shared,
    due: Now,
}

impl Flushes {
    /// Takes the log that follows a node's hello. Its flushes may be old, so they get no grace.
    pub(super) fn heard_all(&mut self, instance: u64, log: &Shared) {
        self.applied.entry(instance).or_default().merge(log);
        self.require(log);
    }

    /// Takes flushes that a node has just applied, and returns what they cover.
    pub(super) fn heard_new(&mut self, instance: u64, log: Shared, now: Now) -> Vec<Scope> {
        let applied = self.applied.entry(instance).or_default();
        let before = applied.clone();
        applied.merge(&log);
        self.recent.push_back(Notice {
            instance,
            log,
            due: now + GRACE,
        });
        applied.since(&before)
    }

    /// Requires the flushes whose grace is over.
    pub(super) fn settle(&mut self, now: Now) {
        while let Some(oldest) = self.recent.front()
            && (oldest.due <= now || self.recent.len() > MAX_RECENT)
            && let Some(notice) = self.recent.pop_front()
        {
            self.require(&notice.log);
        }
    }

    /// Forgets the flushes that only processes which have left the table had applied. A cluster that
    /// starts afresh has no log, and would otherwise be passed over for good.
    pub(super) fn set_table(&mut self, table: &Table) {
        let is_listed = |instance: u64| table.nodes().iter().any(|node| node.instance == instance);
        let processes = self.applied.len();
        self.applied.retain(|&instance, _| is_listed(instance));
        if self.applied.len() == processes {
            return;
        }
        self.recent.retain(|notice| is_listed(notice.instance));
        self.required = FlushLog::default();
        for log in self.applied.values() {
            self.required.merge(&log.to_wire());
        }
    }

    /// What a process has yet to flush.
    pub(super) fn missed_by(&self, instance: u64) -> Vec<Scope> {
        match self.applied.get(&instance) {
            Some(applied) => self.required.since(applied),
            None => Vec::new(),
        }
    }

    /// A number that changes whenever a flush becomes required.
    pub(super) fn generation(&self) -> u64 {
        self.generation
    }

    fn require(&mut self, log: &Shared) {
        let before = self.required.clone();
        self.required.merge(log);
        if self.required.digest() == before.digest() {
            return;
        }
        self.generation += 1;
        let lags = |applied: &FlushLog| !self.required.since(applied).is_empty();
        if self.applied.values().any(lags) {
            self.doubted.extend(self.required.since(&before));
        }
    }
}
