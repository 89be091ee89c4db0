//! The bounds on a router's cache, and what stays within them.

use cluster_tests::dns::names;
use cluster_tests::{Cluster, Spec, Upstream};

use crate::support::{ENTRIES, HITS, MEMORY};

const POPULAR: usize = 50;

#[test]
fn max_memory_holds_and_one_off_names_do_not_push_popular_ones_out() {
    const BYTES: usize = 1 << 20;
    // The names alone would fill it, at 200 bytes each.
    let zone = ["x".repeat(63).as_str(); 3].join(".");
    scan(
        "hot_answers.max_memory",
        MEMORY,
        BYTES,
        &names(BYTES / 200, &zone),
    );
}

#[test]
fn entries_holds_and_one_off_names_do_not_push_popular_ones_out() {
    const LIMIT: usize = 500;
    scan(
        "hot_answers.entries",
        ENTRIES,
        LIMIT,
        &names(6 * LIMIT, "once.example"),
    );
}

/// Asks once for each of more names than fit, while the popular ones are not asked at all.
fn scan(key: &str, gauge: &str, limit: usize, one_offs: &[String]) {
    let upstream = Upstream::start();
    let cluster = Cluster::of([Spec::node(&upstream)], [Spec::router().set(key, limit)]);
    let router = cluster.router();
    let popular = names(POPULAR, "popular.example");
    for _ in 0..8 {
        router.resolve_all(&popular);
    }
    for part in one_offs.chunks(250) {
        router.resolve_all(part);
        let used = router.metric(gauge) as usize;
        assert!(used <= limit, "{gauge} is {used}, and {key} is {limit}");
    }
    let used = router.metric(gauge) as usize;
    assert!(used > limit / 2, "{gauge} is only {used} of {limit}");

    let before = router.metric(HITS);
    router.resolve_all(&popular);
    assert_eq!(router.metric(HITS) - before, POPULAR as f64);
}
