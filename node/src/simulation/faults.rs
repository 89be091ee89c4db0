//! What a seed makes happen, and when.

use std::fmt;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::network::{HOSTS, Host, NODE_HOSTS};
use super::upstream::{BUSY, Path};

/// Faults begin within this many milliseconds, and each lasts at most the second figure.
const FAULTS_WITHIN: u64 = 10_000;
pub(super) const LONGEST_FAULT: u64 = 8000;

/// Nodes are named by their host. A fault that does not apply at its time is skipped.
#[derive(Clone, Debug)]
pub(super) enum Fault {
    Crash(Host),
    Drain(Host),
    Remove(Host),
    /// Starts a node that has stopped, at its old address or at another node's.
    Restart {
        at: Host,
    },
    Join {
        at: Host,
    },
    /// Connections from any of the first hosts to any of the second carry nothing.
    Cut {
        from: Vec<Host>,
        to: Vec<Host>,
        millis: u64,
    },
    /// Parts a node from the other nodes in both directions, and not from the routers.
    Isolate {
        host: Host,
        millis: u64,
    },
    Throttle {
        host: Host,
        millis: u64,
    },
    LoseUpstream {
        host: Host,
        path: Path,
        millis: u64,
    },
    /// Lowers `cache.max_ttl` on one node.
    LowerMaxTtl(Host),
    /// Gives one of the busy zones other upstreams on one node.
    Reroute(Host),
    FlushZone {
        at: Host,
        zone: &'static str,
    },
    FlushName {
        at: Host,
        rank: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Anything goes, so only the answers are judged until the cluster is calm again.
    Storm,
    /// Planned changes overlap with flushes, reloads and one crash. The caches are full, and no popular
    /// name may be lost.
    Maintenance,
    /// The same with room in the caches, where a name that was asked for once may not be lost either.
    RoomyMaintenance,
}

pub(super) struct Scenario {
    pub(super) seed: u64,
    pub(super) kind: Kind,
    pub(super) nodes: usize,
    pub(super) handoff_per_second: u32,
    /// In the order of their times, in milliseconds after the warm-up.
    pub(super) faults: Vec<(u64, Fault)>,
}

impl Scenario {
    pub(super) fn draw(seed: u64) -> Self {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let kinds = [
            Kind::Storm,
            Kind::Maintenance,
            Kind::Storm,
            Kind::RoomyMaintenance,
        ];
        let kind = kinds[seed as usize % kinds.len()];
        let nodes = rng.random_range(3..=5);
        let mut faults = Vec::new();
        let mut at = 0;
        if kind != Kind::Storm && rng.random_bool(0.5) {
            faults.push((0, Fault::Crash(rng.random_range(0..nodes))));
        }
        for _ in 0..rng.random_range(3..=10) {
            // Half of the faults come right after the one before.
            at = if rng.random() {
                at + rng.random_range(0..400)
            } else {
                rng.random_range(0..FAULTS_WITHIN)
            };
            let is_unplanned = kind == Kind::Storm && rng.random_bool(0.6);
            faults.push((
                at,
                if is_unplanned {
                    unplanned(nodes, rng)
                } else {
                    planned(nodes, rng)
                },
            ));
        }
        faults.sort_by_key(|(at, _)| *at);
        let handoff_per_second = *[150, 200_000].choose(rng).unwrap();
        Self {
            seed,
            kind,
            nodes,
            handoff_per_second,
            faults,
        }
    }
}

fn planned(nodes: usize, rng: &mut SmallRng) -> Fault {
    let host = rng.random_range(0..nodes);
    let at = rng.random_range(0..NODE_HOSTS);
    match rng.random_range(0..14) {
        0..3 => Fault::Drain(host),
        3..5 => Fault::Restart { at: host },
        5 => Fault::Restart { at },
        6..8 => Fault::Join { at },
        8 => Fault::Remove(host),
        9 => Fault::LowerMaxTtl(host),
        10 => Fault::Reroute(host),
        11 => Fault::FlushName {
            at: host,
            rank: rng.random_range(0..10),
        },
        _ => Fault::FlushZone {
            at: host,
            zone: BUSY.choose(rng).unwrap(),
        },
    }
}

fn unplanned(nodes: usize, rng: &mut SmallRng) -> Fault {
    let host = rng.random_range(0..nodes);
    let millis = rng.random_range(100..LONGEST_FAULT);
    let all_nodes = Vec::from_iter(0..NODE_HOSTS);
    let others = Vec::from_iter((0..NODE_HOSTS).filter(|&other| other != host));
    let router = vec![rng.random_range(NODE_HOSTS..HOSTS)];
    let cut = |from, to| Fault::Cut { from, to, millis };
    match rng.random_range(0..12) {
        0..2 => Fault::Crash(host),
        2 => cut(vec![host], others),
        3 => cut(others, vec![host]),
        4 | 5 => Fault::Isolate { host, millis },
        6 => cut(router, all_nodes),
        7 => cut(router, vec![host]),
        8 => Fault::Throttle { host, millis },
        9 => cut(vec![host], vec![rng.random_range(0..nodes)]),
        _ => Fault::LoseUpstream {
            host,
            path: *[Path::Refuses, Path::Drops].choose(rng).unwrap(),
            millis,
        },
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            kind,
            nodes,
            handoff_per_second,
            ..
        } = self;
        writeln!(
            f,
            "  {kind:?}, {nodes} nodes, {handoff_per_second} entries a second"
        )?;
        for (at, fault) in &self.faults {
            writeln!(f, "  {at:>6} ms  {fault:?}")?;
        }
        Ok(())
    }
}
