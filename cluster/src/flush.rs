//! The log of flushes. It travels with the base table, so a node that was away applies what it missed.
//!
//! A node applies each flush once, when it first learns of it, to all that it then holds. No clocks are compared.

use std::collections::BTreeMap;

use shardns_proto::dns::Name;
use shardns_proto::grpc::{self, flush};
use xxhash_rust::xxh3::Xxh3;

/// A node that missed more flushes than this drops its whole cache.
const MAX_FLUSHES: usize = 1024;
/// The longest name in wire format. A flush with a longer one is ignored.
const MAX_NAME: usize = 255;

/// What a flush removes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The zone's own name and every name below it.
    Zone(Name),
    /// This name alone.
    Name(Name),
}

impl Scope {
    /// Every name.
    pub const ALL: Self = Self::Zone(Name::ROOT);

    /// Whether the flush removes `name`.
    pub fn covers(&self, name: &Name) -> bool {
        match self {
            Self::Zone(zone) => name.is_in(zone),
            Self::Name(own) => name == own,
        }
    }
}

/// What identifies a flush. Flushes are ordered by sequence number, and then by origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Id {
    sequence: u64,
    origin: u64,
}

impl Id {
    fn of(flush: &grpc::Flush) -> Self {
        Self {
            sequence: flush.sequence,
            origin: flush.origin,
        }
    }
}

/// The newest flushes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FlushLog {
    flushes: BTreeMap<Id, grpc::Flush>,
    /// The newest flush that has been dropped from the log.
    forgotten: Option<Id>,
}

impl FlushLog {
    /// Adds a flush. The wall clock only keeps the numbers of cut-off parts of a cluster roughly in step.
    pub fn add(&mut self, scope: &Scope, origin: u64, unix_ms: u64) -> grpc::Flush {
        let sequence = self
            .flushes
            .last_key_value()
            .map_or(0, |(id, _)| id.sequence.saturating_add(1))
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
        let len_before = self.flushes.len();
        let forgotten_before = self.forgotten;
        self.forgotten = self.forgotten.max(shared.forgotten.as_ref().map(Id::of));
        for flush in &shared.flushes {
            if flush.name.len() <= MAX_NAME {
                self.flushes
                    .entry(Id::of(flush))
                    .or_insert_with(|| flush.clone());
            }
        }
        while let Some(&oldest) = self.flushes.keys().next() {
            let is_forgotten = Some(oldest) <= self.forgotten;
            if !is_forgotten && self.flushes.len() <= MAX_FLUSHES {
                break;
            }
            self.flushes.remove(&oldest);
            self.forgotten = self.forgotten.max(Some(oldest));
        }
        self.flushes.len() != len_before || self.forgotten != forgotten_before
    }

    /// The log that `shared` carries.
    pub fn from_wire(shared: &grpc::Shared) -> Self {
        let mut log = Self::default();
        log.merge(shared);
        log
    }

    /// The log as a `Shared` without members.
    pub fn to_wire(&self) -> grpc::Shared {
        let forgotten = self.forgotten.map(|Id { sequence, origin }| grpc::Flush {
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

    /// A hash that is the same for logs that hold the same flushes.
    pub fn digest(&self) -> u64 {
        let mut hasher = Xxh3::new();
        for Id { sequence, origin } in self.forgotten.iter().chain(self.flushes.keys()) {
            hasher.update([sequence.to_be_bytes(), origin.to_be_bytes()].as_flattened());
        }
        hasher.digest()
    }
}
