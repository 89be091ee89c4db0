//! What is wrong with a node, in the words that `shardns status` and the status page show.

use std::collections::BTreeMap;

use shardns_proto::grpc::{NodeStatus, UpstreamStatus};

/// Says why a node cannot resolve, if none of the upstreams of its default route is healthy.
pub(crate) fn not_resolving(default_upstreams: &[UpstreamStatus]) -> Option<String> {
    let mut failing = Vec::new();
    for upstream in default_upstreams {
        match upstream.state.as_str() {
            "healthy" => return None,
            "looping" => failing.push(format!("{} (a loop)", upstream.address)),
            _ => failing.push(upstream.address.clone()),
        }
    }
    Some(format!(
        "is not resolving: all its default upstreams are failing: {}",
        failing.join(", ")
    ))
}

/// Marks each node unless its settings are more common than any others. A node that gives no hash is left out.
pub(crate) fn mark_differing_settings(nodes: &mut [NodeStatus]) {
    let mut counts = BTreeMap::<String, usize>::new();
    for node in nodes.iter().filter(|node| !node.settings.is_empty()) {
        *counts.entry(node.settings.clone()).or_default() += 1;
    }
    let total: usize = counts.values().sum();
    for node in nodes {
        let Some(&alike) = counts.get(&node.settings) else {
            continue;
        };
        node.settings_differ = counts
            .iter()
            .any(|(settings, &count)| *settings != node.settings && count >= alike);
        if node.settings_differ {
            node.problems.push(format!(
                "has settings that differ from those of {} of the other nodes (hash {})",
                total - alike,
                node.settings
            ));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn differing(hashes: &[&str]) -> Vec<bool> {
        let node = |hash: &&str| NodeStatus {
            settings: hash.to_string(),
            ..NodeStatus::default()
        };
        let mut nodes: Vec<_> = hashes.iter().map(node).collect();
        mark_differing_settings(&mut nodes);
        nodes.iter().map(|node| node.settings_differ).collect()
    }

    #[test]
    fn the_minority_differs_and_in_a_tie_all_do() {
        assert_eq!(differing(&["a", "b", "a"]), [false, true, false]);
        assert_eq!(differing(&["a", "b"]), [true, true]);
    }

    #[test]
    fn a_node_without_a_hash_neither_differs_nor_makes_others_differ() {
        assert_eq!(differing(&["", "a", ""]), [false; 3]);
    }
}
