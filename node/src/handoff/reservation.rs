//! The one planned change of table that a node prepares for at a time.
//!
//! Each change moves entries from where the one before left them, so changes must take turns.

use std::time::Duration;

use shardns_cluster::{Member, State, Table};
use shardns_server::clock::Now;

/// A proposer renews its reservation several times within this, so one that does not has gone.
pub(super) const LEASE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Reservation(Option<Held>);

struct Held {
    change: Member,
    until: Now,
}

impl Reservation {
    /// The row as it will be after the change that is reserved.
    pub(super) fn change(&self) -> Option<&Member> {
        self.0.as_ref().map(|held| &held.change)
    }

    /// Takes or renews the reservation for `change`. False means that another change has it.
    pub(super) fn claim(&mut self, change: &Member, until: Now) -> bool {
        // A node's later change replaces its earlier one, as when it is stopped while it joins.
        if self.change().is_some_and(|held| held.name != change.name) {
            return false;
        }
        self.0 = Some(Held {
            change: change.clone(),
            until,
        });
        true
    }

    /// Ends the reservation if `table` shows its change, or if its proposer has gone.
    pub(super) fn expire(&mut self, table: &Table, now: Now) {
        self.0
            .take_if(|held| held.until <= now || is_made(&held.change, table));
    }
}

/// Whether `table` already is as `change` would make it.
pub(super) fn is_made(change: &Member, table: &Table) -> bool {
    let row = table
        .index_of(&change.name)
        .map(|index| &table.nodes()[index]);
    let is_live = row.is_some_and(|row| row.is_live() && row.instance == change.instance);
    match change.state {
        State::Live => is_live,
        State::Dead => !is_live,
        _ => row.is_none(),
    }
}

/// The rows of `table` once `change` is made, in no order.
pub(super) fn rows_after(table: &Table, change: Option<&Member>) -> Vec<Member> {
    let is_kept = |row: &&Member| change.is_none_or(|change| change.name != row.name);
    let kept = table.nodes().iter().filter(is_kept);
    kept.chain(change.filter(|change| change.has_share()))
        .cloned()
        .collect()
}

/// A hash that is the same for tables which place all names alike once `change` is made.
pub(super) fn fingerprint_after(table: &Table, change: &Member) -> u64 {
    let hash = |row: &Member| {
        xxhash_rust::xxh3::xxh3_64_with_seed(row.name.as_bytes(), row.is_live().into())
    };
    rows_after(table, Some(change))
        .iter()
        .fold(0, |sum, row| sum ^ hash(row))
}
