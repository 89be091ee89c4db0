//! Decides where an entry must be sent when one table gives way to another.

use std::sync::Arc;

use shardns_cluster::{Member, Table};

/// The change from one table to another, as one node sees it. Nodes are indexes into the new table.
pub(super) struct Plan {
    from: Arc<Table>,
    to: Arc<Table>,
    me: Option<usize>,
    /// For each node of the new table, its index in the old one, if it holds what it held then.
    before: Vec<Option<usize>>,
    /// For each node of the old table, whether the same process is live in the new one.
    survives: Vec<bool>,
}

/// How this node holds an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Held {
    /// As its own, and its holders under the old table have it.
    Placed,
    /// As its own, and it may not have reached its holders under the old table.
    Unsent,
    /// As a standby copy.
    Copy,
}

impl Plan {
    /// The plan of the node named `me`. The nodes in `emptied` are taken to hold nothing.
    pub(super) fn new(from: Arc<Table>, to: Arc<Table>, me: &str, emptied: &[String]) -> Self {
        let before = |node: &Member| live_in(&from, node).filter(|_| !emptied.contains(&node.name));
        let survives = |node: &Member| live_in(&to, node).is_some();
        Self {
            me: to.index_of(me),
            before: to.nodes().iter().map(before).collect(),
            survives: from.nodes().iter().map(survives).collect(),
            from,
            to,
        }
    }

    pub(super) fn owns(&self, hash: u64) -> bool {
        self.me.is_some() && self.to.owner(hash) == self.me
    }

    /// The owner to which this node must send the entry whose name has `hash`, if there is one.
    pub(super) fn owner_to_tell(&self, hash: u64, held: Held) -> Option<usize> {
        let owner = self
            .to
            .owner(hash)
            .filter(|&owner| Some(owner) != self.me)?;
        let old_owner = self.from.owner(hash);
        let is_due = match held {
            Held::Unsent => true,
            Held::Placed => self.has_moved(owner, old_owner),
            // A copy's owner sends the entry itself, unless it has died or the next owner has lost it.
            Held::Copy => {
                self.before[owner].is_none() || old_owner.is_some_and(|old| !self.survives[old])
            }
        };
        is_due.then_some(owner)
    }

    /// The standby to which this node must send a copy of a popular entry, if there is one.
    pub(super) fn standby_to_tell(&self, hash: u64, held: Held) -> Option<usize> {
        let me = self.me.filter(|_| self.owns(hash))?;
        let standby = self.to.standby(hash, me)?;
        let old_owner = self.from.owner(hash);
        let old_standby = old_owner.and_then(|owner| self.from.standby(hash, owner));
        let has_copy = held == Held::Placed
            && !self.has_moved(me, old_owner)
            && old_standby.is_some()
            && self.before[standby] == old_standby;
        (!has_copy).then_some(standby)
    }

    fn has_moved(&self, owner: usize, old_owner: Option<usize>) -> bool {
        self.before[owner].is_none() || self.before[owner] != old_owner
    }
}

/// The index of `node` in `table`, if the same process is live there.
pub(super) fn live_in(table: &Table, node: &Member) -> Option<usize> {
    let index = table.index_of(&node.name)?;
    let row = &table.nodes()[index];
    (row.is_live() && row.instance == node.instance).then_some(index)
}

/// Whether two tables place names alike, on the same processes.
pub(super) fn is_same(a: &Table, b: &Table) -> bool {
    fn holders(table: &Table) -> impl Iterator<Item = (&str, Option<u64>)> {
        let nodes = table.nodes().iter();
        nodes.map(|node| (&*node.name, node.is_live().then_some(node.instance)))
    }
    holders(a).eq(holders(b))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::testing::{question, table};

    fn hashes() -> impl Iterator<Item = u64> {
        (0..500).map(|number| question(&format!("{number}.example")).name.placement())
    }

    /// The names of the owner and the standby.
    fn holders(table: &Table, hash: u64) -> [&str; 2] {
        let placement = table.place(hash);
        [placement.owner, placement.standby].map(|node| &*table.nodes()[node.unwrap()].name)
    }

    #[test]
    fn an_unchanged_table_moves_nothing_but_what_a_node_has_lost() {
        let table = table("abc", "");
        let plan = |me, emptied: &[String]| Plan::new(table.clone(), table.clone(), me, emptied);
        for hash in hashes() {
            let [owner, standby] = holders(&table, hash);
            assert_eq!(plan(owner, &[]).standby_to_tell(hash, Held::Placed), None);
            assert_eq!(plan(standby, &[]).owner_to_tell(hash, Held::Copy), None);
            let copy = plan(owner, &[standby.into()]).standby_to_tell(hash, Held::Placed);
            assert_eq!(copy, table.index_of(standby));
            let entry = plan(standby, &[owner.into()]).owner_to_tell(hash, Held::Copy);
            assert_eq!(entry, table.index_of(owner));
        }
    }

    #[test]
    fn after_a_death_a_join_or_a_removal_the_new_owner_and_standby_have_every_popular_entry() {
        let from = table("abcd", "");
        for to in [table("abc", "d"), table("abcde", ""), table("abc", "")] {
            let plan = |me| Plan::new(from.clone(), to.clone(), me, &[]);
            let name = |index: usize| &*to.nodes()[index].name;
            for hash in hashes() {
                let mut holding = BTreeSet::new();
                for (node, held) in holders(&from, hash)
                    .into_iter()
                    .zip([Held::Placed, Held::Copy])
                {
                    if to
                        .nodes()
                        .iter()
                        .any(|row| row.name == node && row.is_live())
                    {
                        holding.insert(node);
                        holding.extend(plan(node).owner_to_tell(hash, held).map(name));
                    }
                }
                let [owner, standby] = holders(&to, hash);
                assert!(holding.contains(owner), "it is only on {holding:?}");
                holding.extend(plan(owner).standby_to_tell(hash, Held::Placed).map(name));
                assert!(holding.contains(standby), "it is only on {holding:?}");
            }
        }
    }
}
