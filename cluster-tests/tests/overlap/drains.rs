//! A node leaves while time is short, or while something else happens.

use std::thread::sleep;
use std::time::{Duration, Instant};

use cluster_tests::dns::names;
use cluster_tests::{
    PATIENCE, Process, Query, Refetches, Running, Signal, Spec, Upstream, binary, wait_for,
};

use crate::support::{
    ENTRIES, HANDOFF_RATE, WARM_PERCENT, cluster_of, make_popular, owned_by, terminate_together,
    total, wait_for_quiet,
};

#[test]
fn a_drain_that_is_short_of_time_sends_the_live_entries_first() {
    const LIVE_NAMES: usize = 2400;
    const EXPIRED_NAMES: usize = 4 * LIVE_NAMES;
    // The hand-off gets 3 s of a grace of 5 s, and the node holds half of the names.
    // So at this rate there is time for twice its live entries.
    const PER_SECOND: usize = LIVE_NAMES / 3;

    let upstream = Upstream::scripted(|request| request.usual_for(1));
    let mut cluster = cluster_of(2, || {
        Spec::node(&upstream)
            .set(HANDOFF_RATE, PER_SECOND)
            .set("cluster.drain_grace", "5s")
    });
    let expired = names(EXPIRED_NAMES, "expired.example");
    cluster.router().resolve_all(&expired);
    upstream.script(|request| request.usual_for(1000));
    let live = names(LIVE_NAMES, "live.example");
    cluster.router().resolve_all(&live);
    wait_for("the short TTLs to end", || {
        cluster.router().udp().ask(&Query::a(&live[0])).ttl() <= 998
    });
    assert!(total(&cluster.nodes, ENTRIES) >= LIVE_NAMES + EXPIRED_NAMES);
    let refetches = Refetches::from_now(&upstream);

    cluster.nodes[0].terminate();
    cluster.wait_for_live(1);
    let percent = refetches.measure("a drain among expired entries", cluster.router(), &live);
    assert_eq!(percent, 0.0);
}

#[test]
fn unrelated_flushes_do_not_spoil_a_drain() {
    const FLUSH_EVERY: Duration = Duration::from_secs(1);
    /// Finding a name's owner takes a request, so only this many names are measured.
    const SAMPLE: usize = 1200;

    let upstream = Upstream::start();
    // A node's 2,000 entries take 4 s at this rate.
    let mut cluster = cluster_of(3, || Spec::node(&upstream).set(HANDOFF_RATE, 500));
    let names = names(6000, "kept.example");
    cluster.router().resolve_all(&names);
    let leaving_names = owned_by(&cluster, 0, &names[..SAMPLE]);
    let refetches = Refetches::from_now(&upstream);

    cluster.nodes[0].signal(Signal::TERM);
    let mut flushes = Vec::new();
    let mut due = Instant::now();
    wait_for("the drain to end", || {
        if due <= Instant::now() {
            let name = format!("n{}.unrelated.example", flushes.len());
            flushes.push(start_flush(&cluster.nodes[1], &name));
            due += FLUSH_EVERY;
        }
        !cluster.nodes[0].is_running()
    });
    cluster.nodes[0].wait_exit().success();
    cluster.wait_for_live(2);
    let event = format!("a drain with {} flushes", flushes.len());
    let percent = refetches.measure(&event, cluster.router(), &leaving_names);
    assert!(percent < WARM_PERCENT);
    assert!(
        flushes.len() >= 2,
        "the drain was too short to meet flushes"
    );
    for flush in &mut flushes {
        flush.finish(PATIENCE).success();
    }
}

#[test]
fn a_drain_just_after_a_crash_plans_again() {
    /// The others have not yet noticed the crash after this long.
    const GAP: Duration = Duration::from_millis(300);

    let upstream = Upstream::start();
    let mut cluster = cluster_of(4, || Spec::node(&upstream));
    let popular = names(600, "popular.example");
    make_popular(&cluster, &popular);
    // What the crashed node was asked only once has no copy, and is lost by design.
    let mut one_offs = names(1200, "once.example");
    one_offs.retain(|name| cluster.owner_of(name) != 0);
    cluster.router().resolve_all(&one_offs);
    let refetches = Refetches::from_now(&upstream);

    cluster.nodes[0].kill();
    sleep(GAP);
    cluster.nodes[1].terminate();
    cluster.wait_for_live(2);
    wait_for_quiet(&cluster.nodes[2..]);
    let router = cluster.router();
    let popular = refetches.measure("a drain after a crash, popular", router, &popular);
    let one_offs = refetches.measure("a drain after a crash, asked once", router, &one_offs);
    assert!(popular < WARM_PERCENT && one_offs < WARM_PERCENT);
}

#[test]
fn two_nodes_drain_at_once() {
    let upstream = Upstream::start();
    let mut cluster = cluster_of(4, || Spec::node(&upstream).set(HANDOFF_RATE, 1000));
    let names = names(6000, "pair.example");
    cluster.router().resolve_all(&names);
    let refetches = Refetches::from_now(&upstream);

    terminate_together(&mut cluster.nodes[..2]);
    cluster.wait_for_live(2);
    wait_for_quiet(&cluster.nodes[2..]);
    let percent = refetches.measure("two drains at once", cluster.router(), &names);
    assert!(percent < WARM_PERCENT);
}

fn start_flush(node: &Process, name: &str) -> Running {
    let server = node.grpc_addr().to_string();
    Running::spawn(binary("shardns").args(["flush", name, "--server", &server]))
}
