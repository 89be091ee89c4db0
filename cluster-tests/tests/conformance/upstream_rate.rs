//! Upstreams that drop what passes a rate, and the operator's cap.

use std::time::{Duration, Instant};

use cluster_tests::dns::names;
use cluster_tests::{Action, Layout, Site, Spec, Transport, Upstream, address_of, every_layout};

every_layout!(
    a_batch_slows_down_for_an_upstream_that_drops_queries,
    the_cap_holds_and_single_queries_pass_a_batch,
);

/// Resolves `count` cold names in one batch, and returns how many failed.
fn failures_in_batch(site: &Site, count: usize) -> usize {
    let names = names(count, "example");
    let resolved = site
        .batch(Transport::Tcp)
        .resolve_within(Duration::from_secs(25), &names);
    let pairs = names.iter().zip(resolved.values);
    pairs
        .filter(|(name, value)| address_of(name) != *value)
        .count()
}

fn a_batch_slows_down_for_an_upstream_that_drops_queries(layout: Layout) {
    const PER_SECOND: usize = 1024;
    let mut second = Instant::now();
    let mut taken = 0;
    let upstream = Upstream::scripted(move |request| {
        if second.elapsed() >= Duration::from_secs(1) {
            second = Instant::now();
            taken = 0;
        }
        taken += 1;
        if taken > PER_SECOND {
            return Action::silence();
        }
        request.usual().into()
    });
    let site = layout.start(&upstream);
    let start = Instant::now();
    let failures = failures_in_batch(&site, 5000);
    let sent = upstream.total();
    println!(
        "{failures} failures and {sent} packets in {:?}",
        start.elapsed()
    );
    assert_eq!(failures, 0);
    // Each node has up to 1,024 names open before the first loss shows.
    assert!(sent < 7000 + 1024 * layout.nodes(), "{sent} packets");
}

fn the_cap_holds_and_single_queries_pass_a_batch(layout: Layout) {
    const PER_SECOND: usize = 150;
    let upstream = Upstream::start();
    let cap = PER_SECOND / layout.nodes();
    let site = layout.start_with(|| Spec::node(&upstream).set("upstream_queries_per_second", cap));
    let start = Instant::now();
    std::thread::scope(|scope| {
        let batch = scope.spawn(|| failures_in_batch(&site, 4 * PER_SECOND));
        cluster_tests::wait_for("the batch to begin", || upstream.total() > 20);
        for name in names(10, "single.example") {
            assert_eq!(site.udp().resolve(&name), address_of(&name));
        }
        assert!(
            upstream.total() < 3 * PER_SECOND,
            "they waited for the batch"
        );
        assert_eq!(batch.join().unwrap(), 0);
    });
    assert!(start.elapsed() > Duration::from_millis(3800));
}
