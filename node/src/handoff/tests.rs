//! [`Progress`] between two nodes. The simulation covers whole clusters.

use std::sync::Arc;
use std::time::Duration;

use shardns_cache::{Found, Key, ViewId};
use shardns_cluster::{FlushLog, Member, Scope, State, Table};
use shardns_proto::grpc::Entries;
use shardns_proto::grpc::prepare_reply::Readiness;
use shardns_server::clock::Now;
use shardns_server::config::Config;

use super::progress::{Next, Progress, Situation};
use crate::phase::Phase;
use crate::resolve::Store;
use crate::testing::{address_answer, config, member, pipeline, question, table};

struct Node {
    store: Arc<Store>,
    progress: Progress,
    me: Member,
    table: Arc<Table>,
    phase: Phase,
    now: Now,
}

impl Node {
    fn new(name: char, config: &Config) -> Self {
        Self {
            store: pipeline(config).store,
            progress: Progress::new(&config.cluster),
            me: member(name, State::Live),
            table: table("ab", ""),
            phase: Phase::Serving,
            now: Now::from_millis(100_000),
        }
    }

    fn with<R>(&mut self, act: impl FnOnce(&mut Progress, &Situation<'_>) -> R) -> R {
        let Self {
            store,
            progress,
            me,
            table,
            phase,
            now,
        } = self;
        act(
            progress,
            &Situation {
                store,
                table,
                me,
                phase: *phase,
                now: *now,
            },
        )
    }

    /// Caches `count` names under `zone`, as fetched at the time 0.
    fn fill(&self, zone: &str, count: usize, ttl: u32, uses: usize) {
        for number in 0..count {
            let question = question(&format!("{number}.{zone}"));
            let key = Key::new(ViewId::default(), &question);
            self.store
                .cache
                .insert(&key, &address_answer(&question, ttl).bytes, ttl, uses, 0);
        }
    }

    /// The next message within `seconds`, and its number.
    fn next_within(&mut self, seconds: u64) -> Option<(u64, Entries)> {
        let end = self.now + Duration::from_secs(seconds);
        loop {
            match self.with(Progress::poll) {
                Next::Send {
                    number, message, ..
                } => return Some((number, message)),
                Next::Continue => {}
                Next::Wait(until) if until > end => return None,
                Next::Wait(until) => self.now = until,
            }
        }
    }

    /// Delivers messages until none comes for 5 seconds, and returns the zone of each entry sent.
    fn send_all(&mut self, to: &mut Self) -> Vec<String> {
        let mut zones = Vec::new();
        while let Some((number, message)) = self.next_within(5) {
            for entry in &message.entries {
                let label = usize::from(entry.name[0]) + 2;
                zones
                    .push(String::from_utf8_lossy(&entry.name[label..entry.name.len() - 1]).into());
            }
            let result = to.with(|progress, situation| progress.receive(&message, situation));
            self.progress.sent(
                number,
                result.map_err(|status| status.to_string()),
                self.now,
            );
        }
        zones
    }

    fn entries(&self) -> usize {
        self.store.cache.stats().entries
    }
}

#[test]
fn the_most_used_go_first_and_the_expired_last() {
    let mut config = config();
    config.cluster.handoff_per_second = 100;
    let mut leaver = Node::new('a', &config);
    leaver.fill("expired", 30, 10, 50);
    leaver.fill("once", 30, 1000, 1);
    leaver.fill("often", 30, 1000, 50);
    leaver.progress.leave();
    let mut zones = leaver.send_all(&mut Node::new('b', &config));
    assert_eq!(zones.len(), 90);
    zones.dedup();
    assert_eq!(zones, ["often", "once", "expired"]);
}

#[test]
fn a_failure_or_a_new_table_resends_only_what_has_not_arrived() {
    let mut config = config();
    config.cluster.handoff_per_second = 200;
    let mut leaver = Node::new('a', &config);
    leaver.fill("once", 50, 1000, 1);
    leaver.progress.leave();
    let mut heir = Node::new('b', &config);
    let (first, message) = leaver.next_within(1).unwrap();
    let receipt = heir.with(|progress, situation| progress.receive(&message, situation));
    leaver
        .progress
        .sent(first, Ok(receipt.unwrap()), leaver.now);
    let (second, _) = leaver.next_within(1).unwrap();
    leaver
        .progress
        .sent(second, Err("reset".into()), leaver.now);
    leaver.table = table("b", "a");
    assert_eq!(leaver.send_all(&mut heir).len(), 40);
}

#[test]
fn a_flush_refuses_only_its_own_names() {
    let mut leaver = Node::new('a', &config());
    let mut heir = Node::new('b', &config());
    leaver.fill("gone", 20, 1000, 1);
    leaver.fill("kept", 30, 1000, 1);
    let mut log = FlushLog::default();
    log.add(&Scope::Zone("gone".parse().unwrap()), 1, 1);
    heir.store.catch_up(&log, heir.now);
    leaver.progress.leave();
    leaver.send_all(&mut heir);
    assert_eq!(heir.entries(), 30);
}

#[test]
fn a_lower_bound_shortens_an_entry_and_keeps_it() {
    let mut lowered = config();
    lowered.cache.max_ttl = "60s".parse().unwrap();
    let mut leaver = Node::new('a', &config());
    let mut heir = Node::new('b', &lowered);
    leaver.fill("long", 1, 1000, 1);
    leaver.progress.leave();
    leaver.send_all(&mut heir);
    let key = Key::new(ViewId::default(), &question("0.long"));
    heir.store.cache.peek(&key, heir.now.millis(), |found| {
        assert!(
            matches!(
                found,
                Found::Fresh {
                    age: 100,
                    left: 59,
                    ..
                }
            ),
            "{found:?}"
        );
    });
}

#[test]
fn nothing_goes_to_a_node_that_is_leaving_or_from_one_that_is_returning() {
    let mut leaver = Node::new('a', &config());
    let mut other = Node::new('b', &config());
    leaver.fill("once", 50, 1000, 1);
    other.phase = Phase::Draining;
    leaver.progress.leave();
    leaver.send_all(&mut other);
    assert_eq!(other.entries(), 0);
    assert!(leaver.with(|progress, situation| progress.has_no_heirs(situation)));

    let mut returning = Node::new('a', &config());
    returning.me.state = State::Dead;
    returning.table = table("b", "a");
    returning.fill("once", 50, 1000, 1);
    assert!(returning.next_within(60).is_none());
    assert_eq!(returning.entries(), 50);
}

#[test]
fn one_change_is_prepared_at_a_time() {
    let mut node = Node::new('a', &config());
    let ask = |node: &mut Node, name| {
        node.with(|progress, situation| {
            progress.prepare(&member(name, State::Live), None, situation)
        })
    };
    assert_eq!(ask(&mut node, 'x'), Readiness::Working);
    assert_eq!(ask(&mut node, 'y'), Readiness::Busy);
    assert!(node.next_within(1).is_none());
    assert_eq!(ask(&mut node, 'x'), Readiness::Ready);
    node.table = table("abx", "");
    assert_eq!(ask(&mut node, 'y'), Readiness::Working);
    // The second proposer has gone without a word.
    assert!(node.next_within(3).is_none());
    assert_eq!(ask(&mut node, 'z'), Readiness::Working);
}
