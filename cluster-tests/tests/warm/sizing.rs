//! `cache.max_memory`, `cache.max_entries` and `cache.policy`.

use cluster_tests::dns::{RecordType, names, opaque};
use cluster_tests::{Query, Spec, Upstream};

use crate::support::{ENTRIES, fetched};

const BOUND: &str = "shardns_cache_max_memory_bytes";

#[test]
fn max_memory_is_read_as_people_write_it() {
    let upstream = Upstream::start();
    assert_eq!(
        Spec::node(&upstream).start().metric(BOUND),
        f64::from(256 << 20)
    );
    for (text, bytes) in [
        ("64MiB", 64 << 20),
        ("512Mi", 512 << 20),
        ("1G", 1_000_000_000),
        ("1 GB", 1_000_000_000),
        ("1.5gib", 3 << 29),
        ("2000000", 2_000_000),
    ] {
        let node = Spec::node(&upstream).set("cache.max_memory", text).start();
        assert_eq!(node.metric(BOUND), f64::from(bytes), "{text}");
        assert!(
            node.metric("shardns_cache_memory_bytes") < f64::from(bytes) / 10.0,
            "memory is taken as it is needed"
        );
    }
}

#[test]
fn a_size_or_policy_that_makes_no_sense_is_refused_by_its_key() {
    let upstream = Upstream::start();
    for (key, value) in [
        ("cache.max_memory", "lots"),
        ("cache.max_memory", "256"),
        ("cache.max_memory", "-1G"),
        ("cache.max_entries", "0"),
        ("cache.policy", "fifo"),
    ] {
        let error = Spec::node(&upstream).set(key, value).refusal();
        assert!(error.contains(key), "{value} gave {error}");
    }
}

#[test]
fn max_memory_holds_under_a_stream_of_new_names() {
    let upstream = Upstream::scripted(|request| {
        request.answer([request.record(3600, opaque(65_280, [7; 900]))])
    });
    let node = Spec::node(&upstream)
        .set("cache.max_memory", "1MiB")
        .start();
    for names in names(3000, "stream.example").chunks(500) {
        let replies = node.tcp().ask_all(
            names
                .iter()
                .map(|name| Query::new(name, RecordType::from(65_280))),
        );
        assert!(replies.iter().all(|reply| reply.answers.len() == 1));
        assert!(node.metric("shardns_cache_memory_bytes") <= node.metric(BOUND));
    }
    let held = node.metric(ENTRIES) * 900.0 / node.metric(BOUND);
    assert!(
        (0.5..1.0).contains(&held),
        "the answers take {held} of the bound"
    );
}

#[test]
fn max_entries_holds_under_every_policy_and_a_scan_empties_lru_but_not_lirs() {
    let upstream = Upstream::start();
    let (popular, scan) = (names(40, "popular.example"), names(400, "scan.example"));
    let lost_to_a_scan = |spec: Spec| {
        let node = spec.set("cache.max_entries", 100).start();
        assert_eq!(
            [(); 3].map(|()| fetched(&node, &upstream, &popular)),
            [40, 0, 0]
        );
        fetched(&node, &upstream, &scan);
        assert_eq!(
            [ENTRIES, "shardns_cache_evictions_total"].map(|metric| node.metric(metric)),
            [100.0, 340.0]
        );
        fetched(&node, &upstream, &popular)
    };
    assert_eq!(lost_to_a_scan(Spec::node(&upstream)), 0);
    let [lirs, lru, _depends_on_timing] = ["lirs", "lru", "heat"]
        .map(|policy| lost_to_a_scan(Spec::node(&upstream).set("cache.policy", policy)));
    assert_eq!((lirs, lru), (0, 40));
}
