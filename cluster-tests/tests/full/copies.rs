//! Standby copies keep the popular names through the loss of a node, however full the caches are.

use std::time::{Duration, Instant};

use cluster_tests::dns::names;
use cluster_tests::{Cluster, Process, Query, Spec, Upstream, address_of, wait_for};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

const NODES: usize = 4;
const ENTRIES: &str = "shardns_cache_entries";
const COPIES: &str = "shardns_cache_standby_entries";
const SENT: &str = r#"shardns_handoff_entries_total{direction="sent"}"#;
/// Copies are sent four times a second, so none is due when none has been sent for this long.
const QUIET: Duration = Duration::from_secs(1);
/// The entries of each node in the tests that do not measure a hit ratio.
const SMALL: usize = 1000;
/// The popular names take 18% of the room.
const POPULAR: usize = NODES * SMALL * 18 / 100;

#[test]
fn the_hit_ratio_of_zipf_traffic_survives_a_kill() {
    const CAPACITY: usize = 2000;
    const WARM_UP: usize = 50_000;
    const MEASURED: usize = 10_000;
    let queries = zipf(WARM_UP + 2 * MEASURED);
    let (warm_up, measured) = queries.split_at(WARM_UP);
    let (first, second) = measured.split_at(MEASURED);
    let upstream = Upstream::start();
    let mut cluster = start(&upstream, CAPACITY, 25);
    ask(&cluster, warm_up);
    wait_until_copied(&cluster);
    let before = 100.0 - percent_fetched(&cluster, &upstream, first);
    kill_one(&mut cluster);
    let after = 100.0 - percent_fetched(&cluster, &upstream, second);
    drop(cluster);

    let cluster = start(&upstream, CAPACITY, 0);
    ask(&cluster, warm_up);
    let without_copies = 100.0 - percent_fetched(&cluster, &upstream, first);
    println!("{without_copies:.1}% without copies, {before:.1}% with, {after:.1}% after a kill");
    assert!(before - after <= 5.0, "the hit ratio fell too far");
    assert!(without_copies - before <= 4.0, "the copies cost too much");
}

#[test]
fn popular_names_among_one_off_ones_survive_a_kill() {
    let upstream = Upstream::start();
    let mut cluster = start(&upstream, SMALL, 25);
    let popular = fill_with_popular_among_one_off(&cluster);
    kill_one(&mut cluster);
    ask(&cluster, &names(NODES * SMALL, "later.example"));
    assert_kept(&cluster, &upstream, &popular, popular.len() / NODES);
}

#[test]
fn popular_names_among_one_off_ones_survive_a_rolling_restart() {
    let upstream = Upstream::start();
    let mut cluster = start(&upstream, SMALL, 25);
    let popular = fill_with_popular_among_one_off(&cluster);
    for node in 0..NODES {
        cluster.nodes[node].terminate();
        cluster.nodes[node].restart();
        cluster.wait_for_live(NODES);
        ask(&cluster, &names(NODES * SMALL, &format!("r{node}.example")));
    }
    assert_kept(&cluster, &upstream, &popular, popular.len());
}

#[test]
fn expired_copies_give_way_to_live_ones() {
    const BRIEF_TTL: u32 = 2;
    let upstream = Upstream::scripted(|request| request.usual_for(BRIEF_TTL));
    let mut cluster = start(&upstream, SMALL, 25);
    let share = NODES * SMALL / 4;
    let brief = names(share * 5 / 4, "brief.example");
    wait_for("the standby shares to fill", || {
        ask(&cluster, &brief);
        total(&cluster.nodes, COPIES) == share
    });
    // This name is fetched last and lives a second longer, so even its early refresh comes after the others expire.
    let last = names(1, "last.example");
    upstream.script(|request| request.usual_for(BRIEF_TTL + 1));
    ask(&cluster, &last);
    upstream.script(|request| request.usual());
    wait_for("the copies to expire", || {
        ask(&cluster, &last);
        upstream.count(&last[0]) > 1
    });

    let popular = names(POPULAR, "popular.example");
    ask(&cluster, &popular);
    ask(&cluster, &popular);
    wait_until_copied(&cluster);
    kill_one(&mut cluster);
    assert_kept(&cluster, &upstream, &popular, popular.len() / NODES);
}

/// Starts the nodes and a router that keeps no answers, so that every query reaches a node.
fn start(upstream: &Upstream, entries: usize, standby_percent: u8) -> Cluster {
    let node = |_| {
        Spec::node(upstream)
            .set("cache.max_entries", entries)
            .set("cluster.standby_percent", standby_percent)
    };
    let router = Spec::uncached_router();
    Cluster::of((0..NODES).map(node), [router])
}

/// Fills the caches with one-off names before and after the popular ones, which it returns.
fn fill_with_popular_among_one_off(cluster: &Cluster) -> Vec<String> {
    ask(cluster, &names(NODES * SMALL * 5 / 4, "before.example"));
    let popular = names(POPULAR, "popular.example");
    for _ in 0..4 {
        ask(cluster, &popular);
    }
    wait_until_copied(cluster);
    ask(cluster, &names(NODES * SMALL, "after.example"));
    let held = total(&cluster.nodes, ENTRIES) + total(&cluster.nodes, COPIES);
    assert_eq!(held, NODES * SMALL, "the caches are full");
    popular
}

fn kill_one(cluster: &mut Cluster) {
    cluster.nodes[0].kill();
    cluster.wait_for_live(NODES - 1);
}

fn wait_until_copied(cluster: &Cluster) {
    let mut sent = 0;
    let mut since = Instant::now();
    wait_for("the copying to end", || {
        let latest = total(&cluster.nodes, SENT);
        if latest != sent {
            sent = latest;
            since = Instant::now();
        }
        sent > 0 && since.elapsed() >= QUIET
    });
}

/// Asks for the popular names, and requires that under 2% of the `at_risk` among them are fetched again.
#[track_caller]
fn assert_kept(cluster: &Cluster, upstream: &Upstream, popular: &[String], at_risk: usize) {
    let of_all = percent_fetched(cluster, upstream, popular);
    let percent = of_all * popular.len() as f64 / at_risk as f64;
    println!("{percent:.1}% of the popular names at risk were fetched again");
    assert!(percent < 2.0, "{percent:.1}% were fetched again");
}

fn percent_fetched(cluster: &Cluster, upstream: &Upstream, names: &[String]) -> f64 {
    let before = upstream.total();
    ask(cluster, names);
    100.0 * (upstream.total() - before) as f64 / names.len() as f64
}

fn ask(cluster: &Cluster, names: &[String]) {
    let queries = names.iter().map(|name| Query::a(name));
    for (name, reply) in names.iter().zip(cluster.router().udp().ask_all(queries)) {
        assert_eq!(reply.address(), address_of(name), "{name}");
    }
}

fn total(nodes: &[Process], metric: &str) -> usize {
    nodes.iter().map(|node| node.metric(metric) as usize).sum()
}

/// Draws from 80,000 names by Zipf's law with the exponent 0.9.
fn zipf(count: usize) -> Vec<String> {
    let names = names(80_000, "zipf.example");
    let mut total = 0.0;
    let mut bounds = Vec::new();
    for rank in 1..=names.len() {
        total += (rank as f64).powf(-0.9);
        bounds.push(total);
    }
    let mut rng = SmallRng::seed_from_u64(1);
    let draw = |_| {
        let point = rng.random_range(0.0..total);
        names[bounds.partition_point(|&bound| bound < point)].clone()
    };
    (0..count).map(draw).collect()
}
