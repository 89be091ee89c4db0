//! `bench`, whose counts are checked against the server's.

use cluster_tests::dns::names;
use cluster_tests::{Output, Process, Spec, Upstream, shardns};

use crate::support::{json, mark};

#[test]
fn both_protocols_report_what_the_server_saw() {
    let upstream = Upstream::start();
    for protocol in ["batch", "dns"] {
        let node = Spec::node(&upstream).start();
        let report = json(
            &bench(
                &node,
                protocol,
                &["--json", "--reference", &upstream.addr().to_string()],
            )
            .success(),
        );
        let count = |key: &str| report[key].as_f64().unwrap();
        assert_eq!(
            [count("wrong"), count("failed"), count("lost")],
            [0.0; 3],
            "{report}"
        );
        let seen = node.metric(&format!(
            r#"shardns_queries_total{{protocol="{protocol}"}}"#
        ));
        assert!(
            count("right") > 0.0 && seen == count("right") + 20.0,
            "{seen} with the first pass: {report}"
        );
        let latencies = ["p50", "p90", "p99", "p999", "max"]
            .map(|key| report["latency_ms"][key].as_f64().unwrap());
        assert!(latencies[0] > 0.0 && latencies.is_sorted(), "{report}");
    }
}

#[test]
fn one_wrong_name_is_caught_by_a_reference() {
    let reference = Upstream::start();
    let liar = Upstream::scripted(|request| match &*request.label() {
        "n0" => request.answer([request.record(300, mark(66))]),
        _ => request.usual(),
    });
    let node = Spec::node(&liar).start();
    for protocol in ["batch", "dns"] {
        assert!(bench(&node, protocol, &[]).success().contains(" 0 wrong"));
        let error = bench(
            &node,
            protocol,
            &["--reference", &reference.addr().to_string()],
        )
        .failure();
        assert!(
            error.contains("differ from the reference"),
            "{protocol}: {error}"
        );
    }
}

#[test]
fn addresses_are_compared_as_sets() {
    let pool = |count: u8| {
        Upstream::scripted(move |request| {
            request.answer(
                (0..count)
                    .map(|index| request.record(300, std::net::Ipv4Addr::new(192, 0, 2, index))),
            )
        })
    };
    // The larger pool does not fit a datagram.
    for count in [4, 100] {
        let upstream = pool(count);
        let node = Spec::node(&upstream).start();
        for protocol in ["dns", "batch"] {
            bench(
                &node,
                protocol,
                &["--reference", &upstream.addr().to_string()],
            )
            .success();
        }
    }
    let smaller = pool(4);
    let larger = pool(5);
    let node = Spec::node(&smaller).start();
    let error = bench(&node, "dns", &["--reference", &larger.addr().to_string()]).failure();
    assert!(error.contains("differ from the reference"), "{error}");
}

fn bench(node: &Process, protocol: &str, more: &[&str]) -> Output {
    let list = node.write("names", names(20, "example").join("\n"));
    let target = match protocol {
        "dns" => format!("--dns --server {}", node.dns_addr()),
        _ => format!("--batch 10 --server {}", node.batch_addr()),
    };
    let fixed = [
        "bench",
        "--duration",
        "300ms",
        "--concurrency",
        "2",
        "--file",
        list.to_str().unwrap(),
    ];
    shardns(
        fixed
            .into_iter()
            .chain(target.split(' '))
            .chain(more.iter().copied()),
    )
}
