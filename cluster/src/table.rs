//! The two-level distribution table of Shilov, Kurgalin and Krylovetsky (2013).
//!
//! Every member must place every name alike, so `tests/table.rs` pins all of this with golden vectors.

use std::collections::HashMap;

use shardns_proto::dns::Name;
use shardns_proto::grpc::{ClusterStatus, Location, NodeStatus};
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

use crate::base::{BaseTable, Member};

/// The number of orders in which the nodes are listed. Many orders spread a dead node's names over all others.
const VARIANTS: usize = 512;

/// Where a name belongs. Nodes are indexes into [`Table::nodes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    /// The upper half of the name's hash.
    pub chunk: u32,
    /// The row of the table that the chunk picks.
    pub variant: u32,
    /// The node that level 1 gives, whether it is live or dead.
    pub home: Option<usize>,
    /// The live node that serves the name.
    pub owner: Option<usize>,
    /// The node that would own the name if its owner died.
    pub standby: Option<usize>,
}

/// Maps the hashes of names to nodes.
#[derive(Debug, Default)]
pub struct Table {
    nodes: Vec<Member>,
    /// One row for each variant: all nodes in its order.
    level1: Vec<u16>,
    /// The rows of level 1 without the dead nodes.
    level2: Vec<u16>,
}

/// A live node that holds names for a dead one. Both are indexes into [`Table::nodes`].
#[derive(PartialEq, Eq, Hash)]
struct Inheritance {
    heir: usize,
    dead: usize,
}

/// The upper half of a name's hash, which picks its variant.
#[inline]
fn chunk(hash: u64) -> u32 {
    (hash >> u32::BITS) as u32
}

#[inline]
fn variant(hash: u64) -> usize {
    chunk(hash) as usize % VARIANTS
}

/// The place that the lower half of `hash` picks in a row of `nodes` nodes.
#[inline]
fn position(hash: u64, nodes: usize) -> usize {
    let lower_half = u64::from(hash as u32);
    ((lower_half * nodes as u64) >> u32::BITS) as usize
}

#[inline]
fn row(level: &[u16], variant: usize) -> &[u16] {
    let width = level.len() / VARIANTS;
    &level[variant * width..][..width]
}

/// The node that one level of the table gives for `hash`.
#[inline]
fn pick(level: &[u16], hash: u64) -> Option<usize> {
    let row = row(level, variant(hash));
    row.get(position(hash, row.len())).map(|&node| node.into())
}

impl Table {
    /// Builds both levels from the nodes of `base` that have a share.
    pub fn new(base: &BaseTable) -> Self {
        let nodes = base
            .iter()
            .filter(|row| row.has_share())
            .cloned()
            .collect::<Vec<_>>();
        let mut level1 = Vec::with_capacity(VARIANTS * nodes.len());
        for variant in 0..VARIANTS as u64 {
            let hash = |node: &Member| xxh3_64_with_seed(node.name.as_bytes(), variant);
            let mut order = nodes
                .iter()
                .zip(0u16..)
                .map(|(node, index)| (hash(node), node.grpc, index))
                .collect::<Vec<_>>();
            order.sort_unstable();
            level1.extend(order.iter().map(|&(_, _, index)| index));
        }
        let level2 = level1
            .iter()
            .copied()
            .filter(|&node| nodes[usize::from(node)].is_live())
            .collect();
        Self {
            nodes,
            level1,
            level2,
        }
    }

    /// The live and the dead nodes, in order of name.
    pub fn nodes(&self) -> &[Member] {
        &self.nodes
    }

    /// The index in [`Self::nodes`] of the node called `name`.
    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.nodes
            .binary_search_by(|node| node.name.as_str().cmp(name))
            .ok()
    }

    /// The owner of the name with this [`Name::placement`] hash.
    #[inline]
    pub fn owner(&self, hash: u64) -> Option<usize> {
        pick(&self.level1, hash)
            .filter(|&home| self.nodes[home].is_live())
            .or_else(|| pick(&self.level2, hash))
    }

    /// The level-2 owner if exactly the nodes that pass `is_live` were live.
    pub fn owner_among(&self, hash: u64, is_live: impl Fn(usize) -> bool) -> Option<usize> {
        let mut live = row(&self.level1, variant(hash))
            .iter()
            .map(|&node| usize::from(node))
            .filter(|&node| is_live(node));
        let count = live.clone().count();
        live.nth(position(hash, count))
    }

    /// The node that would own the name if `owner`, its owner, died.
    pub fn standby(&self, hash: u64, owner: usize) -> Option<usize> {
        let row = row(&self.level2, variant(hash));
        let at = position(hash, row.len().checked_sub(1)?);
        let past_owner = row[..=at].contains(&(owner as u16));
        row.get(at + usize::from(past_owner))
            .map(|&node| node.into())
    }

    /// Where the name with this [`Name::placement`] hash belongs.
    pub fn place(&self, hash: u64) -> Placement {
        let home = pick(&self.level1, hash);
        let owner = self.owner(hash);
        let standby = owner.and_then(|owner| self.standby(hash, owner));
        Placement {
            chunk: chunk(hash),
            variant: variant(hash) as u32,
            home,
            owner,
            standby,
        }
    }

    /// A hash that is the same on members that place all names alike.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = Xxh3::new();
        for node in &self.nodes {
            hasher.update(node.name.as_bytes());
            hasher.update(&[node.is_live().into()]);
        }
        hasher.digest()
    }

    /// Like [`Self::place`], but gives the names of the nodes in place of their indexes.
    pub fn locate(&self, name: &Name) -> Location {
        let Placement {
            chunk,
            variant,
            home,
            owner,
            standby,
        } = self.place(name.placement());
        let level = match owner {
            None => 0,
            Some(_) if owner == home => 1,
            Some(_) => 2,
        };
        let name_of = |node: Option<usize>| match node {
            Some(node) => self.nodes[node].name.clone(),
            None => String::new(),
        };
        Location {
            name: name.to_string(),
            chunk,
            variant,
            level,
            home: name_of(home),
            owner: name_of(owner),
            standby: name_of(standby),
            ..Location::default()
        }
    }

    /// Each node's state and exact share of all names, without the figures that only the node itself has.
    pub fn status(&self, cluster: &str) -> ClusterStatus {
        let describe = |node: &Member| NodeStatus {
            name: node.name.clone(),
            address: node.grpc.to_string(),
            state: if node.is_live() { "live" } else { "dead" }.into(),
            share: if node.is_live() {
                1.0 / self.nodes.len() as f64
            } else {
                0.0
            },
            ..NodeStatus::default()
        };
        let mut nodes = self.nodes.iter().map(describe).collect::<Vec<_>>();
        for (Inheritance { heir, dead }, share) in self.inheritances() {
            nodes[heir].share += share;
            nodes[heir]
                .inherited
                .insert(self.nodes[dead].name.clone(), share);
        }
        ClusterStatus {
            cluster: cluster.into(),
            table: format!("{:016x}", self.fingerprint()),
            nodes,
            routers: Vec::new(),
        }
    }

    /// The number of live nodes.
    pub fn live_count(&self) -> usize {
        self.nodes.iter().filter(|node| node.is_live()).count()
    }

    /// The number of dead nodes that still have a place in level 1.
    pub fn dead_count(&self) -> usize {
        self.nodes.len() - self.live_count()
    }

    /// The part of all names that each live node holds for each dead one: the overlap of their places in the levels.
    fn inheritances(&self) -> HashMap<Inheritance, f64> {
        let all = self.nodes.len();
        let live = self.live_count();
        let mut shares = HashMap::new();
        if live == 0 {
            return shares;
        }
        for variant in 0..VARIANTS {
            let homes = row(&self.level1, variant)
                .iter()
                .map(|&node| usize::from(node))
                .enumerate();
            for (place, dead) in homes.filter(|&(_, node)| !self.nodes[node].is_live()) {
                // These positions are in units of 1 / (all * live) of the row.
                let start = place * live;
                let end = start + live;
                for heir in start / all..end.div_ceil(all) {
                    let overlap = end.min((heir + 1) * all) - start.max(heir * all);
                    let heir = usize::from(row(&self.level2, variant)[heir]);
                    *shares.entry(Inheritance { heir, dead }).or_default() +=
                        overlap as f64 / (all * live * VARIANTS) as f64;
                }
            }
        }
        shares
    }
}
