//! How far the hand-off has come, and what it must do next.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use shardns_cluster::Table;
use shardns_server::clock::Now;

/// How soon what a node missed is sent again, at first and at most.
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// Entries that have moved stay this long, for routers that still have the old table and for changes that
/// are undone.
const TIDY_AFTER: Duration = Duration::from_secs(10);

/// The names of the nodes that did not get all that they were sent.
pub(super) type Missed = BTreeSet<String>;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Task {
    /// Go through the whole cache, and send what the table asks for. Entries that were fetched before
    /// `sent_before` are with their owners already.
    Settle { sent_before: Option<Now> },
    /// Send the copies of the popular entries that have changed.
    Copy,
    /// There is no other node to send anything to.
    Nothing,
}

#[derive(Clone, Copy)]
struct Retry {
    at: Now,
    wait: Duration,
}

/// A coming table, to whose owners the entries that were fetched before `since` have been sent.
struct Prepared {
    table: Arc<Table>,
    since: Now,
}

#[derive(Default)]
pub(super) struct Progress {
    /// The table by which entries were last placed.
    pub(super) settled: Arc<Table>,
    pub(super) missed: Missed,
    retry: Option<Retry>,
    prepared: Option<Prepared>,
    tidy_at: Option<Now>,
}

impl Progress {
    pub(super) fn next(&self, table: &Table, now: Now) -> Task {
        let is_retry_due = self.retry.is_some_and(|retry| retry.at <= now);
        if is_retry_due || !is_same(table, &self.settled) {
            let prepared = self
                .prepared
                .as_ref()
                .filter(|prepared| is_same(&prepared.table, table));
            return Task::Settle {
                sent_before: prepared.map(|prepared| prepared.since),
            };
        }
        if table.live_count() > 1 {
            Task::Copy
        } else {
            Task::Nothing
        }
    }

    /// Notes the end of a [`Task::Settle`] for `table`.
    pub(super) fn note_settled(&mut self, table: Arc<Table>, missed: Missed, now: Now) {
        let has_changed = !is_same(&table, &self.settled);
        let wait = match self.retry {
            Some(retry) if !has_changed => LONGEST_RETRY.min(retry.wait * 2),
            _ => FIRST_RETRY,
        };
        self.retry = (!missed.is_empty()).then_some(Retry {
            at: now + wait,
            wait,
        });
        if has_changed {
            self.tidy_at = Some(now + TIDY_AFTER);
        }
        self.settled = table;
        self.missed = missed;
        self.prepared = None;
    }

    /// Notes the end of a [`Task::Copy`].
    pub(super) fn note_copied(&mut self, missed: Missed, now: Now) {
        self.missed.extend(missed);
        if !self.missed.is_empty() && self.retry.is_none() {
            self.retry = Some(Retry {
                at: now + FIRST_RETRY,
                wait: FIRST_RETRY,
            });
        }
    }

    /// Keeps every entry through a planned change that may take as long as `grace`.
    pub(super) fn expect_change(&mut self, grace: Duration, now: Now) {
        self.tidy_at = Some(now + grace + TIDY_AFTER);
    }

    /// Notes that all entries fetched before `since` are with their owners under the coming `table`.
    pub(super) fn note_prepared(&mut self, table: Arc<Table>, since: Now) {
        self.prepared = Some(Prepared { table, since });
    }

    /// Whether it is time to drop the entries that belong elsewhere. It says so once for each change.
    pub(super) fn claim_tidy(&mut self, now: Now) -> bool {
        self.missed.is_empty() && self.tidy_at.take_if(|at| *at <= now).is_some()
    }
}

/// Whether two tables place names alike, on the same processes.
fn is_same(a: &Table, b: &Table) -> bool {
    fn holders(table: &Table) -> impl Iterator<Item = (&str, Option<u64>)> {
        let nodes = table.nodes().iter();
        nodes.map(|node| (&*node.name, node.is_live().then_some(node.instance)))
    }
    holders(a).eq(holders(b))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::table;

    const SETTLE: Task = Task::Settle { sent_before: None };

    fn at(millis: u64) -> Now {
        Now::from_millis(millis)
    }

    #[test]
    fn a_new_table_is_settled_once_and_tidied_after_later() {
        let mut progress = Progress::default();
        let table = table("ab", "");
        assert_eq!(progress.next(&table, at(0)), SETTLE);
        progress.note_settled(table.clone(), Missed::new(), at(0));
        assert_eq!(progress.next(&table, at(1)), Task::Copy);
        assert!(!progress.claim_tidy(at(9999)));
        assert!(progress.claim_tidy(at(10_000)));
        assert!(!progress.claim_tidy(at(20_000)));
    }

    #[test]
    fn a_node_that_missed_entries_is_tried_ever_more_seldom_and_nothing_is_dropped() {
        let mut progress = Progress::default();
        let table = table("ab", "");
        let mut now = 0;
        for wait in [500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000] {
            progress.note_settled(table.clone(), ["b".into()].into(), at(now));
            now += wait;
            assert_eq!(progress.next(&table, at(now - 1)), Task::Copy);
            assert_eq!(progress.next(&table, at(now)), SETTLE);
            assert!(!progress.claim_tidy(at(now)));
        }
    }

    #[test]
    fn what_was_sent_ahead_counts_only_for_the_table_that_it_was_sent_for() {
        let mut progress = Progress::default();
        progress.note_settled(table("abc", ""), Missed::new(), at(0));
        progress.note_prepared(table("ab", "c"), at(5));
        assert_eq!(
            progress.next(&table("ab", "c"), at(9)),
            Task::Settle {
                sent_before: Some(at(5))
            }
        );
        assert_eq!(progress.next(&table("ac", "b"), at(9)), SETTLE);
    }
}
