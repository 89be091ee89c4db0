//! Makes one table out of those of several nodes, which may be on different sides of a partition.

use std::collections::BTreeMap;

use crate::{BaseTable, Member, State};

/// Rows by node name.
pub(super) type Rows<'a> = BTreeMap<&'a str, &'a Member>;

/// The newest row of each node, except that a node is live if one table says so and the others have only hearsay
/// against it.
pub(super) fn merge<'a>(tables: &[&'a BaseTable]) -> Rows<'a> {
    let mut claims = BTreeMap::<&str, Vec<&Member>>::new();
    for table in tables {
        if is_lone_successor(table, tables) {
            continue;
        }
        for row in table.iter() {
            claims.entry(&row.name).or_default().push(row);
        }
    }
    claims
        .into_iter()
        .filter_map(|(name, rows)| Some((name, decide(&rows)?)))
        .collect()
}

/// Whether `claim` says that the node of the row `live` is gone, on the word of other nodes alone. A node that says so
/// itself raises its version.
pub(super) fn is_hearsay(claim: &Member, live: &Member) -> bool {
    is_same_life(claim, live)
        && match claim.state {
            State::Dead | State::Abandoned => claim.version <= live.version,
            State::Expired => true,
            State::Joining | State::Live | State::Removed => false,
        }
}

/// Whether two rows of one name are about the same process.
pub(super) fn is_same_life(one: &Member, other: &Member) -> bool {
    one.boot == other.boot && one.instance == other.instance
}

/// Picks one of the rows that the tables hold for a node.
fn decide<'a>(rows: &[&'a Member]) -> Option<&'a Member> {
    let overall = newest(rows.iter().copied())?;
    match newest(rows.iter().copied().filter(|row| row.is_live())) {
        Some(live) if is_hearsay(overall, live) => Some(live),
        _ => Some(overall),
    }
}

fn newest<'a>(rows: impl Iterator<Item = &'a Member>) -> Option<&'a Member> {
    rows.reduce(|best, row| if row.outranks(best) { row } else { best })
}

/// Whether `table` is from a node that has restarted alone while a cluster holds its share. That cluster will find it
/// and give it its entries, and until then it is cold.
fn is_lone_successor(table: &BaseTable, tables: &[&BaseTable]) -> bool {
    let mut rows = table.iter();
    let Some(own) = rows.next().filter(|_| rows.next().is_none()) else {
        return false;
    };
    tables.iter().any(|other| {
        let holds_share = other
            .get(&own.name)
            .is_some_and(|held| held.has_share() && held.instance != own.instance);
        holds_share
            && other
                .iter()
                .any(|row| row.is_live() && row.name != own.name)
    })
}
