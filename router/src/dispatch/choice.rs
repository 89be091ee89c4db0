//! The choice of node for a name.

use shardns_cluster::Table;

/// The index of the node to ask for the name with this hash.
///
/// A node without a link counts as dead, whatever the table says. If no live node has a link, a
/// dead one that has is better than none.
#[inline]
pub(super) fn choose_node(
    table: &Table,
    hash: u64,
    has_link: impl Fn(usize) -> bool,
) -> Option<usize> {
    if let Some(owner) = table.owner(hash)
        && has_link(owner)
    {
        return Some(owner);
    }
    let is_live_with_link = |node: usize| table.nodes()[node].is_live() && has_link(node);
    table
        .owner_among(hash, is_live_with_link)
        .or_else(|| table.owner_among(hash, &has_link))
}

#[cfg(test)]
mod tests {
    use shardns_cluster::State::{Dead, Live};

    use super::super::fakes::table;
    use super::*;

    fn hashes() -> impl Iterator<Item = u64> {
        (0..500u64).map(|number| number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    #[test]
    fn the_owner_is_asked_and_without_its_link_the_standby() {
        let table = table(&[Live; 4]);
        for hash in hashes() {
            let place = table.place(hash);
            assert_eq!(choose_node(&table, hash, |_| true), place.owner);
            let all_but_owner = |node| Some(node) != place.owner;
            assert_eq!(choose_node(&table, hash, all_but_owner), place.standby);
        }
    }

    #[test]
    fn a_dead_node_is_the_last_resort() {
        let table = table(&[Live, Live, Dead]);
        for hash in hashes() {
            assert_eq!(choose_node(&table, hash, |node| node != 0), Some(1));
            assert_eq!(choose_node(&table, hash, |node| node == 2), Some(2));
            assert_eq!(choose_node(&table, hash, |_| false), None);
        }
    }
}
