//! The two-level distribution table of Shilov, Kurgalin and Krylovetsky (2013).
//!
//! Every member must place every name alike, so `tests/table.rs` pins all of this with golden vectors.

use std::collections::HashMap;

use shardns_proto::dns::Name;
use shardns_proto::grpc::{ClusterStatus, Location, NodeStatus};
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

use crate::{BaseTable, Member};

const VARIANTS: usize = 512;

/// Where a name belongs. Nodes are indexes into [`Table::nodes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    pub chunk: u32,
    pub variant: u32,
    /// The node in level 1.
    pub home: Option<usize>,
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
    /// The same without the dead.
    level2: Vec<u16>,
}

fn variant(hash: u64) -> usize {
    (hash >> 32) as usize % VARIANTS
}

fn position(hash: u64, nodes: usize) -> usize {
    (((hash & 0xffff_ffff) * nodes as u64) >> 32) as usize
}

#[inline]
fn row(level: &[u16], variant: usize) -> &[u16] {
    let width = level.len() / VARIANTS;
    &level[variant * width..][..width]
}

#[inline]
fn pick(level: &[u16], hash: u64) -> Option<usize> {
    let row = row(level, variant(hash));
    row.get(position(hash, row.len())).map(|&node| node.into())
}

impl Table {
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

    /// The live and the dead, in order of name.
    pub fn nodes(&self) -> &[Member] {
        &self.nodes
    }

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

    pub fn place(&self, hash: u64) -> Placement {
        let (home, owner) = (pick(&self.level1, hash), self.owner(hash));
        let standby = owner.and_then(|owner| self.standby(hash, owner));
        Placement {
            chunk: (hash >> 32) as u32,
            variant: variant(hash) as u32,
            home,
            owner,
            standby,
        }
    }

    /// The same on members that place all names alike.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = Xxh3::new();
        for node in &self.nodes {
            hasher.update(node.name.as_bytes());
            hasher.update(&[node.is_live().into()]);
        }
        hasher.digest()
    }

    /// [`Self::place`] with names for indexes.
    pub fn locate(&self, name: &Name) -> Location {
        let Placement {
            chunk,
            variant,
            home,
            owner,
            standby,
        } = self.place(name.placement());
        let level = owner.map_or(0, |_| if owner == home { 1 } else { 2 });
        let [home, owner, standby] = [home, owner, standby]
            .map(|node| node.map_or_else(String::new, |node| self.nodes[node].name.clone()));
        Location {
            name: name.to_string(),
            chunk,
            variant,
            level,
            home,
            owner,
            standby,
            cached: Vec::new(),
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
        for ((heir, dead), share) in self.inheritances() {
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
    fn inheritances(&self) -> HashMap<(usize, usize), f64> {
        let (all, live) = (self.nodes.len(), self.live_count());
        let mut shares = HashMap::new();
        for variant in (0..VARIANTS).filter(|_| live > 0) {
            let homes = row(&self.level1, variant)
                .iter()
                .map(|&node| usize::from(node))
                .enumerate();
            for (place, dead) in homes.filter(|&(_, node)| !self.nodes[node].is_live()) {
                // In units of 1 / (all * live) of the row.
                let (start, end) = (place * live, (place + 1) * live);
                for heir in start / all..end.div_ceil(all) {
                    let overlap = end.min((heir + 1) * all) - start.max(heir * all);
                    let heir = usize::from(row(&self.level2, variant)[heir]);
                    *shares.entry((heir, dead)).or_default() +=
                        overlap as f64 / (all * live * VARIANTS) as f64;
                }
            }
        }
        shares
    }
}
