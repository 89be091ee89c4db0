//! The schedule against scripted nodes, on a virtual clock.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::StdRng;
use shardns_proto::grpc::{Shared, TableUpdate};

use super::event::{StreamId, WatchAction, WatchEvent};
use super::schedule::WatchSchedule;
use crate::State::{Dead, Expired, Live, Removed};
use crate::{Member, State};

const STEP: Duration = Duration::from_millis(10);

#[test]
fn an_idle_router_keeps_one_stream_and_makes_no_calls() {
    let mut rig = Rig::watching_first(5);
    let calls = rig.calls;
    rig.run(10_000);
    assert_eq!(rig.streams.len(), 1);
    assert_eq!(rig.calls, calls);
}

#[test]
fn a_cut_off_node_buries_nobody_and_is_not_buried() {
    for verdict in [Dead, Expired] {
        let mut rig = Rig::watching_first(4);
        rig.serve(0..1, &rows(&[Live, verdict, verdict, verdict]));
        rig.serve(1..4, &rows(&[verdict, Live, Live, Live]));
        rig.run(5000);
        assert_eq!(rig.live_counts, [4]);
        assert_eq!(rig.streams.len(), 2, "one stream for each side");
        rig.serve(0..4, &rows(&[Live; 4]));
        rig.run(100);
        assert_eq!(rig.streams.len(), 1);
    }
}

#[test]
fn a_router_that_starts_during_a_partition_sees_both_sides() {
    let mut rig = Rig::new(&["0"]);
    rig.serve(0..2, &rows(&[Live, Live, Dead, Dead]));
    rig.serve(2..4, &rows(&[Dead, Dead, Live, Live]));
    rig.run(5000);
    assert_eq!(rig.live_counts, [4]);
}

#[test]
fn a_death_is_adopted_at_a_refusal_or_after_a_short_silence_and_checked_again() {
    for (host, millis) in [(Host::Refusing, 30), (Host::Silent, 530)] {
        let mut rig = Rig::watching_first(2);
        rig.serve(0..1, &rows(&[Live, Dead]));
        rig.hosts.insert(1, host);
        rig.run(millis);
        assert_eq!(rig.live_counts, [2, 1]);
        rig.run(5000);
        rig.serve(1..2, &rows(&[Dead, Live]));
        rig.run(4000);
        assert_eq!(rig.live_counts, [2, 1, 2]);
    }
}

#[test]
fn a_removal_and_a_nodes_own_word_count_at_once() {
    let own_word = Member {
        version: 2,
        ..row(1, Dead)
    };
    for last_row in [own_word, row(1, Removed)] {
        let mut rig = Rig::watching_first(2);
        rig.hosts.insert(1, Host::Silent);
        rig.serve(0..1, &[row(0, Live), last_row]);
        rig.run(10);
        assert_eq!(rig.live_counts, [2, 1]);
    }
}

#[test]
fn a_table_that_lags_does_not_bring_a_drained_node_back() {
    let mut rig = Rig::watching_first(2);
    let own_word = Member {
        version: 2,
        ..row(0, Dead)
    };
    rig.serve(0..1, &[own_word, row(1, Live)]);
    rig.run(1000);
    assert_eq!(rig.live_counts, [2, 1]);
    assert!(rig.schedule.sources().eq([address(1)]));
}

#[test]
fn a_node_that_restarts_alone_does_not_replace_the_cluster() {
    let mut rig = Rig::watching_first(3);
    let successor = Member {
        boot: 2,
        instance: 2,
        ..row(0, Live)
    };
    rig.serve(0..1, &[successor]);
    rig.serve(1..3, &rows(&[Dead, Live, Live]));
    rig.run(10_000);
    assert_eq!(rig.live_counts, [3, 3, 2]);
}

#[test]
fn a_stranger_at_a_known_address_is_not_taken_for_the_node() {
    let mut rig = Rig::watching_first(2);
    let stranger = Member {
        name: "stranger".into(),
        ..row(1, Live)
    };
    rig.serve(0..1, &rows(&[Live, Dead]));
    rig.serve(1..2, &[stranger]);
    rig.run(5000);
    rig.hosts.remove(&0);
    rig.run(5000);
    assert_eq!(rig.schedule.table().nodes(), rows(&[Live, Dead]));
}

#[test]
fn a_dead_node_that_returns_is_found_among_many_silent_ones() {
    let mut rig = Rig::watching_first(100);
    let mut states = [Dead; 100];
    states[0] = Live;
    rig.hosts.extend((1..100).map(|port| (port, Host::Silent)));
    rig.serve(0..1, &rows(&states));
    rig.run(1000);
    rig.hosts.insert(0, Host::Silent);
    rig.run(10_000);
    assert_eq!(rig.most_streams, 65, "64 calls and the watched node");
    rig.serve(77..78, &[row(77, Live)]);
    rig.run(4000);
    assert!(rig.schedule.sources().eq([address(77)]));
    assert_eq!(rig.schedule.table().nodes(), [row(77, Live)]);
}

#[test]
fn a_look_up_that_hangs_holds_up_no_other_target() {
    let mut rig = Rig::new(&["hangs", "1"]);
    rig.run(1000);
    assert!(rig.lookups > 4, "the other name is resolved again");
    rig.serve(1..2, &[row(1, Live)]);
    rig.run(250);
    assert_eq!(rig.live_counts, [1]);
}

#[derive(Clone)]
enum Host {
    Refusing,
    Silent,
    Serving(Vec<Member>),
}

/// A schedule and the hosts around it, which are known by their ports. A target's name is the port that it resolves to.
struct Rig {
    schedule: WatchSchedule,
    hosts: BTreeMap<u16, Host>,
    streams: BTreeMap<StreamId, u16>,
    /// The streams that have been sent their host's present table.
    informed: BTreeSet<StreamId>,
    now: Duration,
    rng: StdRng,
    /// The number of live nodes in each table that was published.
    live_counts: Vec<usize>,
    calls: usize,
    lookups: usize,
    most_streams: usize,
}

impl Rig {
    fn new(targets: &[&str]) -> Self {
        Self {
            schedule: WatchSchedule::new(targets.iter().map(ToString::to_string).collect()),
            hosts: BTreeMap::new(),
            streams: BTreeMap::new(),
            informed: BTreeSet::new(),
            now: Duration::ZERO,
            rng: StdRng::seed_from_u64(1),
            live_counts: Vec::new(),
            calls: 0,
            lookups: 0,
            most_streams: 0,
        }
    }

    fn watching_first(nodes: u16) -> Self {
        let mut rig = Self::new(&["0"]);
        rig.serve(0..nodes, &rows(&vec![Live; nodes.into()]));
        rig.run(100);
        rig
    }

    fn serve(&mut self, ports: std::ops::Range<u16>, table: &[Member]) {
        self.hosts
            .extend(ports.map(|port| (port, Host::Serving(table.to_vec()))));
        self.informed.clear();
    }

    /// Polls only after events and at the deadline, as the real loop does.
    fn run(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        while self.now < end {
            self.now += STEP;
            for (id, port) in self.streams.clone() {
                if let Some(event) = self.next_event(id, port) {
                    self.schedule.handle(event, self.now);
                    self.poll();
                }
            }
            if self.schedule.deadline().is_some_and(|due| due <= self.now) {
                self.poll();
            }
        }
    }

    fn next_event(&mut self, id: StreamId, port: u16) -> Option<WatchEvent> {
        let mut update = TableUpdate::default();
        match self.hosts.get(&port).unwrap_or(&Host::Refusing) {
            Host::Refusing => return Some(WatchEvent::Failed(id, "refused".into())),
            Host::Silent => return None,
            Host::Serving(rows) if !self.informed.contains(&id) => {
                self.informed.insert(id);
                update.table = Some(Shared {
                    members: rows.iter().map(Member::to_wire).collect(),
                    ..Shared::default()
                });
            }
            Host::Serving(_) if !self.now.as_millis().is_multiple_of(500) => return None,
            Host::Serving(_) => {}
        }
        Some(WatchEvent::Received(id, update))
    }

    fn poll(&mut self) {
        let mut resolved = Vec::new();
        for action in self.schedule.poll(self.now, &mut self.rng) {
            match action {
                WatchAction::Open(id, address) => {
                    self.calls += 1;
                    self.streams.insert(id, address.port());
                }
                WatchAction::Close(id, ..) => assert!(self.streams.remove(&id).is_some()),
                WatchAction::Publish(table) => self.live_counts.push(table.live_count()),
                WatchAction::Resolve(target) => {
                    self.lookups += 1;
                    if let Ok(port) = target.parse() {
                        let addresses = vec![address(port)];
                        resolved.push(WatchEvent::Resolved { target, addresses });
                    }
                }
            }
        }
        self.most_streams = self.most_streams.max(self.streams.len());
        for event in resolved {
            self.schedule.handle(event, self.now);
            self.poll();
        }
    }
}

fn address(port: u16) -> SocketAddr {
    SocketAddr::from(([127, 0, 0, 1], port))
}

fn row(port: u16, state: State) -> Member {
    Member {
        name: format!("node-{port}"),
        grpc: address(port),
        link: address(port),
        boot: 1,
        version: 1,
        state,
        instance: 1,
    }
}

fn rows(states: &[State]) -> Vec<Member> {
    (0..)
        .zip(states)
        .map(|(port, &state)| row(port, state))
        .collect()
}
