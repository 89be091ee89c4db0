//! The flushes and reloads that void entries.
//!
//! No entry is looked for when one comes. Each entry carries the epoch up to which it is known to be
//! good, and is checked against what has come since when it is next asked for.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::RwLock;
use shardns_cluster::Scope;
use shardns_proto::dns::Name;

/// An entry that has not been asked for through so many flushes of different names is void.
const MAX_RECENT: usize = 1024;

/// The number of times that something has been voided.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(u32);

#[derive(Default)]
pub(super) struct Voids {
    /// It changes only while `recent` is locked for writing.
    epoch: AtomicU32,
    recent: RwLock<Recent>,
}

#[derive(Default)]
struct Recent {
    /// Everything from before this epoch is void.
    floor: Epoch,
    /// Oldest first, each with the epoch that it began.
    scopes: VecDeque<(Epoch, Scope)>,
}

impl Voids {
    #[inline]
    pub(super) fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Ordering::Acquire))
    }

    /// The present epoch, if what was good for `name` in the epoch `since` still is.
    #[inline]
    pub(super) fn check(&self, name: &Name, since: Epoch) -> Option<Epoch> {
        if since == self.epoch() {
            return Some(since);
        }
        let recent = self.recent.read();
        let mut later = recent
            .scopes
            .iter()
            .rev()
            .take_while(|(epoch, _)| *epoch > since);
        let is_void = since < recent.floor || later.any(|(_, scope)| scope.covers(name));
        (!is_void).then(|| self.epoch())
    }

    pub(super) fn add(&self, scope: &Scope) {
        let mut recent = self.recent.write();
        let epoch = Epoch(self.epoch.fetch_add(1, Ordering::Release) + 1);
        if *scope == Scope::ALL {
            *recent = Recent {
                floor: epoch,
                scopes: VecDeque::new(),
            };
            return;
        }
        // Every link tells of the same flush.
        recent.scopes.retain(|(_, earlier)| earlier != scope);
        recent.scopes.push_back((epoch, scope.clone()));
        if recent.scopes.len() > MAX_RECENT
            && let Some((forgotten, _)) = recent.scopes.pop_front()
        {
            recent.floor = forgotten;
        }
    }
}
