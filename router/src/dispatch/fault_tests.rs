//! Nodes and paths that fail in part, with DNS queries and with batches.

use std::time::Duration;

use shardns_cluster::Scope;

use super::fake_cluster::{FakeCluster, Protocol, Upstream};
use super::health::TICK;
use super::requests::QUERY_DEADLINE;

const WARM: &[&str] = &["warm.test"];
const COLD: &[&str] = &["cold.test"];
const MOSTLY_BROKEN: &[&str] = &["broken.test", "broken.test", "broken.test", "cold.test"];
/// 100 kbit/s, in bytes a step.
const THROTTLE: usize = 25;

fn clusters() -> [FakeCluster; 2] {
    Protocol::BOTH.map(FakeCluster::new)
}

fn cut_all(cluster: &mut FakeCluster, millis: u128) {
    for node in &mut cluster.nodes {
        node.is_cut = true;
    }
    cluster.load(WARM, millis);
    for node in &mut cluster.nodes {
        node.is_cut = false;
    }
}

fn fetches(cluster: &FakeCluster) -> usize {
    cluster.nodes.iter().map(|node| node.fetches).sum()
}

/// The hits that node 0 serves during a load of these zones.
fn hits_of_first(cluster: &mut FakeCluster, zones: &[&str]) -> usize {
    cluster.nodes[0].hits = 0;
    cluster.load(zones, 600);
    cluster.nodes[0].hits
}

#[test]
fn an_outage_of_the_path_fails_nothing() {
    for millis in [100, 800, 3500] {
        for mut cluster in clusters() {
            cut_all(&mut cluster, millis);
            cluster.load(WARM, 1000);
            assert_eq!(cluster.finish().failed, 0, "after {millis} ms");
        }
    }
}

#[test]
fn after_a_long_outage_of_the_path_nothing_fails_for_long() {
    for mut cluster in clusters() {
        cut_all(&mut cluster, 12_000);
        cluster.wait(1000);
        assert!(cluster.finish().failed > 0);
        cluster.load(WARM, 1000);
        assert_eq!(cluster.finish().failed, 0);
    }
}

#[test]
fn a_query_has_a_deadline() {
    let mut cluster = FakeCluster::new(Protocol::Dns);
    for node in &mut cluster.nodes {
        node.is_cut = true;
    }
    cluster.load(WARM, 100);
    let tally = cluster.finish();
    assert_eq!(tally.failed, 50);
    assert!(tally.worst <= QUERY_DEADLINE + TICK, "{tally:?}");
}

#[test]
fn a_silent_node_is_given_up_but_not_for_a_pause_of_the_router() {
    for mut cluster in clusters() {
        cluster.load(WARM, 200);
        cluster.now = cluster.now + Duration::from_secs(60);
        cluster.load(WARM, 1000);
        cluster.finish();
        assert_eq!(cluster.closed_links, 0);

        cluster.nodes[0].is_cut = true;
        cluster.load(WARM, 2000);
        let tally = cluster.finish();
        assert_eq!(tally.failed, 0);
        assert!(tally.worst <= Duration::from_millis(600), "{tally:?}");
    }
}

#[test]
fn a_throttled_node_is_passed_over_until_it_is_well() {
    for mut cluster in clusters() {
        cluster.nodes[0].throttle = Some(THROTTLE / 5);
        cluster.load(WARM, 1000);
        cluster.nodes[0].throttle = Some(THROTTLE);
        for _ in 0..5 {
            assert_eq!(hits_of_first(&mut cluster, WARM), 0);
        }
        let tally = cluster.finish();
        assert!(
            tally.failed == 0 && tally.worst < Duration::from_secs(1),
            "{tally:?}"
        );
        cluster.nodes[0].throttle = None;
        cluster.wait(1200);
        assert!(hits_of_first(&mut cluster, WARM) > 50);
    }
}

#[test]
fn a_slow_upstream_is_no_fault_of_its_node() {
    for mut cluster in clusters() {
        cluster.nodes[0].upstream = Upstream::Slow;
        cluster.load(COLD, 4000);
        assert_eq!(cluster.finish().failed, 0);
        assert_eq!(cluster.closed_links, 0);
        assert_eq!(fetches(&cluster), 2000);
    }
}

#[test]
fn a_node_without_an_upstream_serves_its_hits_and_others_its_misses() {
    for fault in [Upstream::Refusing, Upstream::Silent] {
        for mut cluster in clusters() {
            // This spends the budget.
            cluster.load(MOSTLY_BROKEN, 2000);
            cluster.nodes[0].upstream = fault;
            cluster.load(MOSTLY_BROKEN, 4000);
            let tally = cluster.finish();
            assert!(tally.failed < 5, "of 500 with {fault:?}: {tally:?}");

            assert!(hits_of_first(&mut cluster, &["warm.test", "cold.test"]) > 25);
            let tally = cluster.finish();
            assert!(tally.failed == 0 && tally.worst < TICK, "{tally:?}");

            cluster.nodes[0].upstream = Upstream::Working;
            cluster.load(COLD, 4500);
            cluster.nodes[0].fetches = 0;
            cluster.load(COLD, 600);
            assert!(cluster.nodes[0].fetches > 50);
        }
    }
}

#[test]
fn a_broken_domain_adds_little_load() {
    for mut cluster in clusters() {
        cluster.load(MOSTLY_BROKEN, 8000);
        assert_eq!(cluster.finish().failed, 0);
        assert!(fetches(&cluster) < 4600, "{} for 4000", fetches(&cluster));
    }
}

#[test]
fn a_common_outage_adds_little_load() {
    for fault in [Upstream::Refusing, Upstream::Silent] {
        for mut cluster in clusters() {
            cluster.load(COLD, 200);
            for node in &mut cluster.nodes {
                node.upstream = fault;
                node.fetches = 0;
            }
            cluster.load(COLD, 8000);
            cluster.finish();
            assert!(fetches(&cluster) < 4400, "{} for 4000", fetches(&cluster));
        }
    }
}

#[test]
fn another_process_at_the_address_gets_no_queries() {
    for mut cluster in clusters() {
        cluster.nodes[0].instance = 9;
        cluster.start_afresh();
        cluster.wait(10);
        assert_eq!(hits_of_first(&mut cluster, WARM), 0);
        assert_eq!(cluster.finish().failed, 0);
    }
}

#[test]
fn a_node_is_passed_over_for_the_flushes_that_it_has_missed() {
    for mut cluster in clusters() {
        let scope = Scope::Zone("old.warm.test".parse().unwrap());
        cluster.nodes[1].flushes.add(&scope, 1, 1);
        cluster.announce_flushes(1);
        cluster.wait(300);
        assert_eq!(hits_of_first(&mut cluster, &["old.warm.test"]), 0);
        assert!(hits_of_first(&mut cluster, WARM) > 50);
        assert_eq!(cluster.finish().failed, 0);

        // With no other node in reach, it fetches the flushed names for every query.
        cluster.nodes[1].is_cut = true;
        assert_eq!(hits_of_first(&mut cluster, &["old.warm.test"]), 0);
        assert_eq!(cluster.finish().failed, 0);

        cluster.nodes[0].flushes.add(&scope, 1, 1);
        cluster.announce_flushes(0);
        assert!(hits_of_first(&mut cluster, &["old.warm.test"]) > 50);

        cluster.finish();
        cluster.start_afresh();
        cluster.nodes[1].is_cut = false;
        assert!(hits_of_first(&mut cluster, &["old.warm.test"]) > 50);
    }
}
