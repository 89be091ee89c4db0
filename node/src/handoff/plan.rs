//! Decides where an entry must be sent when one table gives way to another.

use shardns_cache::{POPULAR, Record, Verdict};
use shardns_cluster::{Member, Table};

use super::progress::Missed;

/// An entry's next holder, as an index into the new table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Move {
    ToOwner(usize),
    ToStandby(usize),
}

pub(super) struct Plan<'a> {
    from: &'a Table,
    pub(super) to: &'a Table,
    me: Option<usize>,
    /// For each node of the new table, its index in the old one, if it holds what it held then.
    before: Vec<Option<usize>>,
    /// For each node of the old table, whether the same process is live in the new one.
    survives: Vec<bool>,
}

impl<'a> Plan<'a> {
    /// The plan of the node named `me`. The `missed` nodes are taken to hold nothing.
    pub(super) fn new(from: &'a Table, to: &'a Table, me: &str, missed: &Missed) -> Self {
        let before = |node: &Member| live_in(from, node).filter(|_| !missed.contains(&node.name));
        let survives = |node: &Member| live_in(to, node).is_some();
        Self {
            from,
            to,
            me: to.index_of(me),
            before: to.nodes().iter().map(before).collect(),
            survives: from.nodes().iter().map(survives).collect(),
        }
    }

    pub(super) fn owns(&self, record: &Record<'_>) -> bool {
        self.me.is_some() && self.to.owner(record.question.name.placement()) == self.me
    }

    /// What the change of table asks for.
    pub(super) fn step(&self, record: &Record<'_>) -> Option<Move> {
        let hash = record.question.name.placement();
        let owner = self.to.owner(hash)?;
        let old_owner = self.from.owner(hash);
        let owner_is_new = self.before[owner].is_none();
        let has_moved = owner_is_new || self.before[owner] != old_owner;
        if Some(owner) != self.me {
            // A copy's owner sends the entry itself, unless it has died or the next owner has lost it.
            let is_orphan = old_owner.is_some_and(|old| !self.survives[old]);
            let is_due = if record.standby {
                owner_is_new || is_orphan
            } else {
                has_moved
            };
            return is_due.then_some(Move::ToOwner(owner));
        }
        if record.uses < POPULAR {
            return None;
        }
        let standby = self.to.standby(hash, owner)?;
        let old_standby = old_owner.and_then(|owner| self.from.standby(hash, owner));
        let has_copy = old_standby.is_some() && self.before[standby] == old_standby;
        (has_moved || !has_copy).then_some(Move::ToStandby(standby))
    }

    /// The node that gets the copy of an entry that has changed.
    pub(super) fn standby(&self, record: &Record<'_>) -> Option<usize> {
        let me = self.me.filter(|_| self.owns(record))?;
        self.to.standby(record.question.name.placement(), me)
    }

    /// What stays here once all has been sent.
    pub(super) fn verdict(&self, record: &Record<'_>) -> Verdict {
        let placement = self.to.place(record.question.name.placement());
        if self.me == placement.owner {
            Verdict::Own
        } else if self.me == placement.standby && record.uses >= POPULAR {
            Verdict::Standby
        } else {
            Verdict::Remove
        }
    }
}

/// The index of `node` in `table`, if the same process is live there.
fn live_in(table: &Table, node: &Member) -> Option<usize> {
    let index = table.index_of(&node.name)?;
    let row = &table.nodes()[index];
    (row.is_live() && row.instance == node.instance).then_some(index)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use shardns_cache::ViewId;

    use super::*;
    use crate::testing::{question, table};

    fn record(number: usize, uses: u8) -> Record<'static> {
        Record {
            view: ViewId::default(),
            question: question(&format!("{number}.example")),
            answer: &[],
            ttl: 60,
            expires: 60_000,
            uses,
            hot: true,
            standby: false,
        }
    }

    /// The names of the owner and the standby of `record`.
    fn holders<'a>(table: &'a Table, record: &Record<'_>) -> [&'a str; 2] {
        let placement = table.place(record.question.name.placement());
        [placement.owner, placement.standby].map(|node| &*table.nodes()[node.unwrap()].name)
    }

    #[test]
    fn an_unchanged_table_moves_nothing_but_what_a_node_missed() {
        let table = table("abc", "");
        for number in 0..200 {
            let record = record(number, POPULAR);
            let [owner, standby] = holders(&table, &record);
            assert_eq!(
                Plan::new(&table, &table, owner, &Missed::new()).step(&record),
                None
            );
            let again = Plan::new(&table, &table, owner, &[standby.into()].into()).step(&record);
            assert_eq!(again, table.index_of(standby).map(Move::ToStandby));
        }
    }

    #[test]
    fn after_a_death_a_join_or_a_removal_the_new_owner_has_every_popular_entry() {
        let from = table("abcd", "");
        for to in [table("abc", "d"), table("abcde", ""), table("abc", "")] {
            for number in 0..500 {
                let own = record(number, POPULAR);
                let copy = Record {
                    standby: true,
                    ..own.clone()
                };
                let mut holding = BTreeSet::new();
                for (node, record) in holders(&from, &own).into_iter().zip([&own, &copy]) {
                    if !to
                        .nodes()
                        .iter()
                        .any(|row| row.name == node && row.is_live())
                    {
                        continue;
                    }
                    holding.insert(node);
                    if let Some(Move::ToOwner(next)) =
                        Plan::new(&from, &to, node, &Missed::new()).step(record)
                    {
                        holding.insert(&to.nodes()[next].name);
                    }
                }
                assert!(
                    holding.contains(holders(&to, &own)[0]),
                    "name {number} is only on {holding:?}"
                );
            }
        }
    }

    #[test]
    fn only_the_owner_keeps_a_one_off_name_and_the_standby_too_a_popular_one() {
        let table = table("abc", "");
        for (uses, on_standby) in [(1, Verdict::Remove), (POPULAR, Verdict::Standby)] {
            let record = record(0, uses);
            let [owner, standby] = holders(&table, &record);
            for node in ["a", "b", "c"] {
                let expected = match node {
                    _ if node == owner => Verdict::Own,
                    _ if node == standby => on_standby,
                    _ => Verdict::Remove,
                };
                assert_eq!(
                    Plan::new(&table, &table, node, &Missed::new()).verdict(&record),
                    expected
                );
            }
        }
    }
}
