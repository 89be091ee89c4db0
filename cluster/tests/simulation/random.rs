//! Random histories.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;
use rand::seq::IteratorRandom;
use shardns_cluster::{FlushLog, Scope, State};
use shardns_proto::grpc::Shared;

use crate::world::{TARGETS, World, name};
use crate::{DEATH, HEALING};

#[test]
fn two_hundred_nodes_converge() {
    History::new(200).round(12);
}

#[test]
fn a_small_cluster_converges_after_each_of_many_rounds() {
    let mut history = History::new(10);
    (0..12).for_each(|_| history.round(10));
}

struct History {
    world: World,
    /// What each stopped node had stored.
    stopped: BTreeMap<usize, Shared>,
    removed: BTreeSet<usize>,
    flushed: Vec<Scope>,
}

impl History {
    fn new(nodes: usize) -> Self {
        let world = World::settled(nodes, None);
        Self {
            world,
            stopped: BTreeMap::new(),
            removed: BTreeSet::new(),
            flushed: Vec::new(),
        }
    }

    /// Events on a lossy and then a divided network; the healing; and one death in the calm after it.
    fn round(&mut self, events: usize) {
        self.world.loss = 0.05;
        for event in 0..events {
            if event == events / 3 {
                let (sides, salt) = (
                    self.world.rng.random_range(2..4),
                    self.world.rng.random::<u64>(),
                );
                self.world
                    .partition(|host| (salt.rotate_left(host as u32) % sides) as u8);
                self.world.one_way = self.world.rng.random_bool(0.25);
            }
            self.event();
            let pause = self.world.rng.random_range(0..1200);
            self.world.run(pause);
        }
        self.world.loss = 0.0;
        self.world.heal();
        let healed = self
            .world
            .within(HEALING, "one table after healing", World::has_converged);
        for &host in &self.removed {
            assert!(
                self.world.all_hold(host, State::Removed),
                "{} is back",
                name(host)
            );
        }
        let flushes = self.world.node(0).flushes().since(&FlushLog::default());
        assert!(
            flushes.len() == self.flushed.len()
                && self.flushed.iter().all(|scope| flushes.contains(scope))
        );

        let Some(victim) = self.victim() else { return };
        self.world.crash(victim);
        let died = self.world.within(DEATH, "all agree on a death", |world| {
            world.all_hold(victim, State::Dead)
        });
        self.world.start(victim, name(victim), Shared::default());
        println!("healed in {healed} ms, agreed on a death in {died} ms");
    }

    fn event(&mut self) {
        let stopped = self.stopped.keys().copied().choose(&mut self.world.rng);
        // The join targets never stop, so what they alone were told is not lost.
        let target = self.world.rng.random_range(0..TARGETS);
        match (self.world.rng.random_range(0..8), self.victim(), stopped) {
            (0 | 1, Some(host), _) => _ = self.stopped.insert(host, self.world.crash(host)),
            (2, Some(host), _) => {
                self.world
                    .act(host, |node, now| node.set_state(State::Dead, now));
                self.stopped.insert(host, self.world.crash(host));
            }
            (3 | 4, _, Some(host)) => {
                let stored = self
                    .stopped
                    .remove(&host)
                    .filter(|_| self.world.rng.random());
                self.world
                    .start(host, name(host), stored.unwrap_or_default());
            }
            // A removal buries the process that the remover knows of, and no later one.
            (5, _, Some(host)) if self.knows_last_process(target, host) => {
                self.world
                    .act(target, |node, now| node.remove(&name(host), now));
                self.stopped.remove(&host);
                self.removed.insert(host);
            }
            (6, ..) => {
                let scope = Scope::Zone(
                    format!("zone{}.example", self.flushed.len())
                        .parse()
                        .unwrap(),
                );
                self.world
                    .act(target, |node, now| _ = node.flush(&scope, now as u64));
                self.flushed.push(scope);
            }
            _ => _ = self.world.join(),
        }
    }

    fn knows_last_process(&self, observer: usize, host: usize) -> bool {
        let last = self.stopped[&host]
            .members
            .iter()
            .find(|row| row.name == name(host))
            .unwrap();
        self.world
            .node(observer)
            .base()
            .get(&last.name)
            .is_some_and(|row| row.instance == last.instance)
    }

    fn victim(&mut self) -> Option<usize> {
        self.world
            .running()
            .skip(TARGETS)
            .collect::<Vec<_>>()
            .into_iter()
            .choose(&mut self.world.rng)
    }
}
