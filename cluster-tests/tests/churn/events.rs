//! Four nodes under steady load, with default settings and no state directory.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Signal, Spec, Upstream};

use crate::support::{DEAD, ENTRIES, PER_SECOND, Trial, assert_agreement};

#[test]
fn a_node_is_killed() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start_uncached(4, 2, &upstream);
    let trial = Trial::start(&cluster, &upstream);
    let death = Instant::now();
    cluster.nodes[0].kill();
    assert_agreement(&cluster.routers, 3, death, 5);
    trial.finish("kill -9", 5.0);
}

#[test]
fn every_node_restarts_in_turn() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start_uncached(4, 1, &upstream);
    let trial = Trial::start(&cluster, &upstream);
    for node in &mut cluster.nodes {
        let began = Instant::now();
        node.terminate();
        node.restart();
        trial.run_for(((4.0 - began.elapsed().as_secs_f64()) * PER_SECOND as f64) as usize);
    }
    cluster.wait_for_live(4);
    trial.finish("rolling restart", 2.0);
}

#[test]
fn a_seed_that_joins_nobody_fetches_its_entries_before_it_is_routed_to() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start_uncached(4, 1, &upstream);
    let trial = Trial::start(&cluster, &upstream);
    let mut seed = cluster.nodes.remove(0);
    seed.terminate();
    cluster.wait_for_live(3);
    let successor = Spec::node(&upstream).name("node-0").bind(seed.ip()).start();
    cluster.wait_for_live(4);
    assert!(successor.metric(ENTRIES) > 0.0);
    trial.finish("the seed restarts", 0.0);
}

#[test]
fn a_fifth_node_joins() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start_uncached(4, 1, &upstream);
    let trial = Trial::start(&cluster, &upstream);
    assert!(
        cluster.add_node(Spec::node(&upstream)).metric(ENTRIES) > 0.0,
        "it went live empty"
    );
    cluster.wait_for_live(5);
    trial.finish("a fifth node joins", 2.0);
    assert!(cluster.nodes[4].metric("shardns_cache_hits_total") > 0.0);
}

#[test]
fn a_live_node_is_removed() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start_uncached(4, 1, &upstream);
    let trial = Trial::start(&cluster, &upstream);
    cluster.nodes[0].cli(&["remove", "node-2"]).success();
    cluster.nodes[2].wait_exit().success();
    cluster.wait_for_live(3);
    assert_eq!(cluster.router().metric(DEAD), 0.0);
    trial.finish("a live node is removed", 2.0);
}

#[test]
fn a_dead_node_is_removed() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start_uncached(4, 1, &upstream);
    let trial = Trial::start(&cluster, &upstream);
    cluster.nodes[2].kill();
    cluster.wait_for_live(3);
    cluster.nodes[0].cli(&["remove", "node-2"]).success();
    cluster.router().wait_for_metric(DEAD, 0);
    trial.finish("a dead node is removed", 2.0);
}

#[test]
fn a_node_freezes_and_thaws() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start_uncached(4, 2, &upstream);
    let trial = Trial::start(&cluster, &upstream);
    let frozen = Instant::now();
    cluster.nodes[1].signal(Signal::STOP);
    assert_agreement(&cluster.routers, 3, frozen, 5);
    trial.run_for(PER_SECOND);
    cluster.nodes[1].signal(Signal::CONT);
    cluster.wait_for_live(4);
    assert!(
        trial.finish("SIGSTOP", 5.0) <= Duration::from_secs(1),
        "a query waited too long"
    );
}
