//! The choice of watch: which node to follow next, when to give up on it, and how long to back off.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use rand::Rng;
use rand::seq::SliceRandom;

use crate::Table;

/// How often a node speaks on a watch whose table has not changed.
pub const HEARTBEAT: Duration = Duration::from_millis(500);
/// A node is given up once it has missed 3 heartbeats.
const SILENCE: Duration = Duration::from_millis(1600);
/// The pause after a round in which no node gave a table.
const RETRY: Duration = Duration::from_millis(200);
/// The pause after losing a node. It is short, because another node is likely to be there.
const RETRY_AFTER_LOSS: Duration = Duration::from_millis(20);
/// A round tries so many of the known nodes and of each target's addresses. Each may take
/// `SILENCE`, so a long list of stale addresses would keep the next target waiting.
const TRIES_PER_SOURCE: usize = 3;

/// What a router does next about its watch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WatchStep {
    /// Watch the node with this gRPC address, and call [`WatchSchedule::ended`] when that is over.
    Follow(SocketAddr),
    /// Look up this `HOST:PORT`, and give its addresses, if any, to [`WatchSchedule::resolved`].
    Resolve(String),
    /// Do nothing until this time.
    WaitUntil(Duration),
}

/// How a watch of one node ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WatchEnd {
    /// The node had given a table.
    Lost,
    /// The node never gave a table.
    NoTable,
}

/// Decides which node a router follows. It works in rounds, each of which tries some of the known
/// nodes and then the targets, and ends with the loss of the first node that gave a table.
///
/// Times count from any fixed start.
#[derive(Debug)]
pub struct WatchSchedule {
    targets: Vec<String>,
    phase: Phase,
    /// The addresses to try before the next target.
    candidates: VecDeque<SocketAddr>,
    /// The node that is being tried or followed.
    current: Option<Attempt>,
    /// When that node last spoke, or was called.
    heard_at: Duration,
    /// The node whose loss ended the last round.
    lost: Option<SocketAddr>,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    Paused { until: Duration },
    InRound { next_target: usize },
}

#[derive(Debug)]
struct Attempt {
    address: SocketAddr,
    has_table: bool,
}

impl WatchSchedule {
    /// Makes a schedule that falls back on `targets`, which are `HOST:PORT`s.
    pub fn new(targets: Vec<String>) -> Self {
        Self {
            targets,
            phase: Phase::Paused {
                until: Duration::ZERO,
            },
            candidates: VecDeque::new(),
            current: None,
            heard_at: Duration::ZERO,
            lost: None,
        }
    }

    /// What to do once the last step is over. `table` is the latest that the router has.
    pub fn next_step(&mut self, table: &Table, now: Duration, rng: &mut impl Rng) -> WatchStep {
        let next_target = match self.phase {
            Phase::Paused { until } if now < until => return WatchStep::WaitUntil(until),
            Phase::Paused { .. } => {
                self.start_round(table, rng);
                0
            }
            Phase::InRound { next_target } => next_target,
        };
        if let Some(address) = self.candidates.pop_front() {
            self.current = Some(Attempt {
                address,
                has_table: false,
            });
            self.heard_at = now;
            return WatchStep::Follow(address);
        }
        if let Some(target) = self.targets.get(next_target) {
            self.phase = Phase::InRound {
                next_target: next_target + 1,
            };
            return WatchStep::Resolve(target.clone());
        }
        let until = now + RETRY;
        self.phase = Phase::Paused { until };
        WatchStep::WaitUntil(until)
    }

    /// Takes the addresses of the target that was to be resolved.
    pub fn resolved(&mut self, mut addresses: Vec<SocketAddr>, rng: &mut impl Rng) {
        addresses.shuffle(rng);
        self.set_candidates(addresses);
    }

    /// Notes that the node has taken the call, or has sent a heartbeat.
    pub fn heard(&mut self, now: Duration) {
        self.heard_at = now;
    }

    /// Notes that the node has sent a table.
    pub fn heard_table(&mut self, now: Duration) {
        self.heard(now);
        if let Some(attempt) = &mut self.current {
            attempt.has_table = true;
        }
    }

    /// When to give up on the node, unless it is heard before then.
    pub fn deadline(&self) -> Duration {
        self.heard_at + SILENCE
    }

    /// Notes that the node has failed, left or reached its deadline.
    pub fn ended(&mut self, now: Duration) -> WatchEnd {
        let Some(attempt) = self.current.take().filter(|attempt| attempt.has_table) else {
            return WatchEnd::NoTable;
        };
        self.lost = Some(attempt.address);
        self.phase = Phase::Paused {
            until: now + RETRY_AFTER_LOSS,
        };
        WatchEnd::Lost
    }

    /// Known nodes come first, because looking a target up may depend on this very cache.
    fn start_round(&mut self, table: &Table, rng: &mut impl Rng) {
        let live = table.nodes().iter().filter(|node| node.is_live());
        let mut known = live.map(|node| node.grpc).collect::<Vec<_>>();
        known.shuffle(rng);
        // The node that was just lost goes last.
        let lost = self.lost.take();
        known.sort_by_key(|&address| Some(address) == lost);
        self.set_candidates(known);
        self.phase = Phase::InRound { next_target: 0 };
    }

    fn set_candidates(&mut self, mut addresses: Vec<SocketAddr>) {
        addresses.truncate(TRIES_PER_SOURCE);
        self.candidates = addresses.into();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;
    use crate::{Member, State};

    fn address(port: u16) -> SocketAddr {
        SocketAddr::from(([127, 0, 0, 1], port))
    }

    fn millis(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    /// A schedule with the targets `a` and `b`, and a table whose nodes' ports are their indexes.
    struct Rig {
        schedule: WatchSchedule,
        table: Table,
        rng: StdRng,
    }

    impl Rig {
        fn new(states: &[State], seed: u64) -> Self {
            let rows = (0..).zip(states).map(|(port, &state)| Member {
                name: format!("node-{port}"),
                grpc: address(port),
                link: address(port),
                boot: 1,
                version: 1,
                state,
                instance: 1,
            });
            Self {
                schedule: WatchSchedule::new(vec!["a".into(), "b".into()]),
                table: Table::new(&rows.collect()),
                rng: StdRng::seed_from_u64(seed),
            }
        }

        fn step(&mut self, at: u64) -> WatchStep {
            self.schedule
                .next_step(&self.table, millis(at), &mut self.rng)
        }

        /// Fails every node that is tried, and returns their ports and the step that follows.
        fn fail_all(&mut self, at: u64) -> (Vec<u16>, WatchStep) {
            let mut ports = Vec::new();
            loop {
                match self.step(at) {
                    WatchStep::Follow(address) => ports.push(address.port()),
                    other => return (ports, other),
                }
                assert_eq!(self.schedule.ended(millis(at)), WatchEnd::NoTable);
            }
        }
    }

    #[test]
    fn a_round_tries_known_nodes_then_each_target_then_backs_off() {
        let mut states = [State::Live; 6];
        states[0] = State::Dead;
        let mut first_choices = BTreeSet::new();
        for seed in 0..100 {
            let mut rig = Rig::new(&states, seed);
            let (known, step) = rig.fail_all(0);
            assert_eq!(known.len(), 3);
            assert_eq!(step, WatchStep::Resolve("a".into()));
            first_choices.insert(known[0]);

            let addresses = (10..20).map(address).collect();
            rig.schedule.resolved(addresses, &mut rig.rng);
            let (resolved, step) = rig.fail_all(0);
            assert_eq!(resolved.iter().filter(|&&port| port >= 10).count(), 3);
            assert_eq!(step, WatchStep::Resolve("b".into()));

            assert_eq!(rig.step(100), WatchStep::WaitUntil(millis(300)));
            assert_eq!(rig.step(299), WatchStep::WaitUntil(millis(300)));
            assert!(matches!(rig.step(300), WatchStep::Follow(_)));
        }
        assert_eq!(first_choices, (1..6).collect());
    }

    #[test]
    fn a_loss_starts_a_new_round_soon_with_the_lost_node_last() {
        for seed in 0..20 {
            let mut rig = Rig::new(&[State::Live; 3], seed);
            let followed = rig.step(0);
            rig.schedule.heard_table(millis(1));
            assert_eq!(rig.schedule.ended(millis(1000)), WatchEnd::Lost);
            assert_eq!(rig.step(1000), WatchStep::WaitUntil(millis(1020)));
            let (ports, _) = rig.fail_all(1020);
            assert_eq!(WatchStep::Follow(address(ports[2])), followed);
        }
    }

    #[test]
    fn heartbeats_put_off_the_deadline_but_are_no_table() {
        let mut rig = Rig::new(&[State::Live], 0);
        assert_eq!(rig.step(100), WatchStep::Follow(address(0)));
        assert_eq!(rig.schedule.deadline(), millis(1700));
        rig.schedule.heard(millis(600));
        assert_eq!(rig.schedule.deadline(), millis(2200));
        assert_eq!(rig.schedule.ended(millis(2200)), WatchEnd::NoTable);
    }
}
