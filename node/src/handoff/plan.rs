//! Decides where an entry must be sent when one table gives way to another.

use shardns_cache::{POPULAR, Record, Verdict};
use shardns_cluster::{Member, Table};

/// An entry's next holder, as an index into the new table.
#[derive(Debug, PartialEq, Eq)]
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
    /// `missed` says which nodes did not get all that they were last sent.
    pub(super) fn new(
        from: &'a Table,
        to: &'a Table,
        me: &str,
        missed: impl Fn(&Member) -> bool,
    ) -> Self {
        let live_in = |table: &Table, node: &Member| {
            let is_same = |index: &usize| {
                table.nodes()[*index].is_live() && table.nodes()[*index].instance == node.instance
            };
            table.index_of(&node.name).filter(is_same)
        };
        let before = to
            .nodes()
            .iter()
            .map(|node| live_in(from, node).filter(|_| !missed(node)))
            .collect();
        let survives = from
            .nodes()
            .iter()
            .map(|node| live_in(to, node).is_some())
            .collect();
        Self {
            from,
            to,
            me: to.index_of(me),
            before,
            survives,
        }
    }

    pub(super) fn owns(&self, record: &Record<'_>) -> bool {
        self.me.is_some() && self.to.owner(record.question.name.placement()) == self.me
    }

    /// What the change of table asks for.
    pub(super) fn step(&self, record: &Record<'_>) -> Option<Move> {
        let hash = record.question.name.placement();
        let (owner, old_owner) = (self.to.owner(hash)?, self.from.owner(hash));
        let is_new = self.before[owner].is_none();
        let has_moved = is_new || self.before[owner] != old_owner;
        if Some(owner) != self.me {
            // A copy's owner sends the entry itself, unless it has died or the next one has lost it.
            let is_orphan = old_owner.is_some_and(|old| !self.survives[old]);
            return (if record.standby {
                is_new || is_orphan
            } else {
                has_moved
            })
            .then_some(Move::ToOwner(owner));
        }
        let standby = self
            .to
            .standby(hash, owner)
            .filter(|_| record.uses >= POPULAR)?;
        let has_copy = self.before[standby].is_some_and(|old| {
            old_owner.and_then(|owner| self.from.standby(hash, owner)) == Some(old)
        });
        (has_moved || !has_copy).then_some(Move::ToStandby(standby))
    }

    /// Where the copy of an entry that has changed goes.
    pub(super) fn copy(&self, record: &Record<'_>) -> Option<Move> {
        let owner = self.me.filter(|_| self.owns(record))?;
        self.to
            .standby(record.question.name.placement(), owner)
            .map(Move::ToStandby)
    }

    /// What stays here once all has been sent.
    pub(super) fn verdict(&self, record: &Record<'_>) -> Verdict {
        let placement = self.to.place(record.question.name.placement());
        match self.me {
            me if me == placement.owner => Verdict::Own,
            me if me == placement.standby && record.uses >= POPULAR => Verdict::Standby,
            _ => Verdict::Remove,
        }
    }
}
