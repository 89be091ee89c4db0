//! `cache.hot_names`.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use cluster_tests::dns::{RecordType, ResponseCode, names};
use cluster_tests::{Cluster, Spec, Upstream, wait_for};

use crate::support::{ENTRIES, dump, fetched};

pub(crate) const DONE: &str = "resolved the hot names";

pub(crate) fn node(upstream: &Upstream, list: impl AsRef<[u8]>) -> Spec {
    let spec = Spec::node(upstream);
    let path = spec.write("hot", list);
    spec.set("cache.hot_names", path.display())
}

#[test]
fn the_first_names_are_cached_before_anyone_asks() {
    let (upstream, names) = (Upstream::start(), names(300, "hot.example"));
    let node = node(&upstream, names.join("\n"))
        .set("cache.hot_names_limit", 200)
        .start();
    node.wait_for_log(DONE);
    assert_eq!(upstream.total(), 200);
    assert_eq!(
        [&names[..200], &names[200..]].map(|names| fetched(&node, &upstream, names)),
        [0, 100]
    );
}

#[test]
fn the_rate_is_bounded_and_progress_is_shown() {
    let (upstream, names) = (Upstream::start(), names(200, "hot.example"));
    let start = Instant::now();
    let node = node(&upstream, names.join("\n"))
        .set("cache.hot_names_per_second", 100)
        .start();
    node.wait_for_log("resolving the hot names names=200 per_second=100");
    wait_for("some progress", || {
        node.metric("shardns_hot_names_done") > 0.0
    });
    assert_eq!(node.metric("shardns_hot_names"), 200.0);
    node.wait_for_log(&format!("{DONE} names=200 failed=0"));
    assert!(node.cli(&["status"]).success().contains("200 of 200"));
    for (index, request) in upstream.requests().iter().enumerate().skip(2) {
        assert!(
            request.at - start >= Duration::from_millis(10) * (index as u32 - 2),
            "query {index} came early"
        );
    }
}

#[test]
fn each_node_resolves_only_the_names_that_it_owns() {
    let (upstreams, names) = (
        [(); 3].map(|()| Upstream::start()),
        names(150, "hot.example"),
    );
    let plain = upstreams[..2].iter().map(Spec::node);
    let cluster = Cluster::of(
        plain.chain([node(&upstreams[2], names.join("\n"))]),
        [Spec::router()],
    );
    cluster.nodes[2].wait_for_log(DONE);
    for name in &names {
        assert_eq!(
            upstreams[2].count(name),
            usize::from(cluster.owner_of(name) == 2),
            "{name}"
        );
    }
}

#[test]
fn nodes_that_start_one_after_another_cover_the_list_between_them() {
    let (upstream, names) = (Upstream::start(), names(300, "hot.example"));
    let node = || node(&upstream, names.join("\n")).set("cache.hot_names_per_second", 200);
    let cluster = Cluster::of([node(), node(), node()], [Spec::router()]);
    wait_for("each owner to hold its names", || {
        let dump = dump(&cluster.nodes[0]);
        let held: HashSet<_> = dump
            .iter()
            .map(|entry| (entry["name"].as_str(), entry["node"].as_str()))
            .collect();
        names.iter().all(|name| {
            held.contains(&(
                Some(name),
                cluster.nodes[cluster.owner_of(name)].given_name(),
            ))
        })
    });
    assert_eq!(fetched(cluster.router(), &upstream, &names), 0);
    assert!(
        upstream.total() < names.len() * 3 / 2,
        "{} queries for {} names",
        upstream.total(),
        names.len()
    );
}

#[test]
fn types_are_heeded_and_failures_counted() {
    let upstream = Upstream::scripted(|request| match &*request.label() {
        "broken" => request.reply(ResponseCode::ServFail),
        _ => request.usual(),
    });
    let node = node(
        &upstream,
        "six.example AAAA\nbroken.example A\nzone.example AXFR\n",
    )
    .start();
    node.wait_for_log(&format!("{DONE} names=2 failed=1"));
    let requests = upstream.requests();
    let asked: HashSet<_> = requests
        .iter()
        .map(|request| (request.label(), request.rtype()))
        .collect();
    assert_eq!(
        asked,
        [
            ("six".into(), RecordType::AAAA),
            ("broken".into(), RecordType::A)
        ]
        .into()
    );
}

#[test]
fn a_list_longer_than_the_cache_keeps_its_start_and_a_snapshot_spares_the_upstream() {
    let (upstream, names) = (Upstream::start(), names(300, "hot.example"));
    let mut node = node(&upstream, names.join("\n"))
        .set("cache.max_entries", 100)
        .state_dir()
        .start();
    node.wait_for_log(DONE);
    assert!(node.log().contains("no room for the rest"));
    node.terminate();
    node.restart();
    node.wait_for_log(DONE);
    assert_eq!((upstream.total(), node.metric(ENTRIES)), (100, 100.0));
    assert_eq!(fetched(&node, &upstream, &names[..100]), 0);
}

#[test]
fn a_missing_list_is_named() {
    let error = Spec::node(&Upstream::start())
        .set("cache.hot_names", "no-such-list")
        .refusal();
    assert!(
        error.contains("cache.hot_names") && error.contains("no-such-list"),
        "{error}"
    );
}
