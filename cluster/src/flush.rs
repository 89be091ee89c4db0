//! The log of flushes. It travels with the base table, so a node that was away applies what it missed.
//!
//! A node applies each flush once, when it first learns of it, to all that it then holds. No clocks are compared.

use std::collections::BTreeMap;

use shardns_proto::dns::Name;
use shardns_proto::grpc::{self, flush};
use xxhash_rust::xxh3::Xxh3;

/// A node that missed more flushes than this drops its whole cache.
const MAX_FLUSHES: usize = 1024;

/// What a flush removes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    Zone(Name),
    Name(Name),
}

impl Scope {
    pub const ALL: Self = Self::Zone(Name::ROOT);

    pub fn covers(&self, name: &Name) -> bool {
        match self {
            Self::Zone(zone) => name.is_in(zone),
            Self::Name(own) => name == own,
        }
    }
}

/// A sequence number and an origin.
type Id = (u64, u64);

/// The newest flushes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FlushLog {
    flushes: BTreeMap<Id, grpc::Flush>,
    forgotten: Option<Id>,
}

impl FlushLog {
    /// Adds a flush. The wall clock only keeps the numbers of cut-off parts of a cluster roughly in step.
    pub fn add(&mut self, scope: &Scope, origin: u64, unix_ms: u64) -> grpc::Flush {
        let sequence = self
            .flushes
            .last_key_value()
            .map_or(0, |(id, _)| id.0.saturating_add(1))
            .max(unix_ms);
        let (kind, name) = match scope {
            Scope::Zone(zone) => (flush::Scope::Zone, zone),
            Scope::Name(name) => (flush::Scope::Name, name),
        };
        let flush = grpc::Flush {
            sequence,
            origin,
            scope: kind.into(),
            name: name.wire().into(),
        };
        self.merge(&grpc::Shared {
            flushes: vec![flush.clone()],
            ..Default::default()
        });
        flush
    }

    /// Takes the flushes of `shared`, and says whether the log changed.
    pub fn merge(&mut self, shared: &grpc::Shared) -> bool {
        let id = |flush: &grpc::Flush| (flush.sequence, flush.origin);
        let before = (self.flushes.len(), self.forgotten);
        self.forgotten = self.forgotten.max(shared.forgotten.as_ref().map(id));
        for flush in shared
            .flushes
            .iter()
            .filter(|flush| flush.name.len() <= 255)
        {
            self.flushes
                .entry(id(flush))
                .or_insert_with(|| flush.clone());
        }
        while self.flushes.len() > MAX_FLUSHES
            || self
                .flushes
                .keys()
                .next()
                .is_some_and(|&id| Some(id) <= self.forgotten)
        {
            self.forgotten = self
                .forgotten
                .max(self.flushes.pop_first().map(|(id, _)| id));
        }
        before != (self.flushes.len(), self.forgotten)
    }

    pub fn from_wire(shared: &grpc::Shared) -> Self {
        let mut log = Self::default();
        log.merge(shared);
        log
    }

    /// The log as a `Shared` without members.
    pub fn to_wire(&self) -> grpc::Shared {
        let forgotten = self.forgotten.map(|(sequence, origin)| grpc::Flush {
            sequence,
            origin,
            ..Default::default()
        });
        grpc::Shared {
            members: Vec::new(),
            flushes: self.flushes.values().cloned().collect(),
            forgotten,
        }
    }

    /// What must be removed from a cache that has had only the flushes of `applied`.
    pub fn since(&self, applied: &Self) -> Vec<Scope> {
        if self
            .forgotten
            .is_some_and(|id| Some(id) > applied.forgotten && !applied.flushes.contains_key(&id))
        {
            return vec![Scope::ALL];
        }
        let missed = self
            .flushes
            .iter()
            .filter(|(id, _)| !applied.flushes.contains_key(id));
        // A kind of flush that this release does not know removes everything: too much is safe.
        let scope = |flush: &grpc::Flush| match (flush.scope(), Name::from_wire(&flush.name)) {
            (flush::Scope::Zone, Some(zone)) => Scope::Zone(zone),
            (flush::Scope::Name, Some(name)) => Scope::Name(name),
            _ => Scope::ALL,
        };
        missed.map(|(_, flush)| scope(flush)).collect()
    }

    /// The same for logs that hold the same flushes.
    pub fn digest(&self) -> u64 {
        let mut hasher = Xxh3::new();
        for (sequence, origin) in self.forgotten.iter().chain(self.flushes.keys()) {
            hasher.update([sequence.to_be_bytes(), origin.to_be_bytes()].as_flattened());
        }
        hasher.digest()
    }
}
