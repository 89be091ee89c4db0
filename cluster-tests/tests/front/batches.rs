//! Batches and DNS queries share the router's entries.

use cluster_tests::batch::{NO_ADDRESS, NO_SUCH_NAME, PENDING};
use cluster_tests::dns::{ResponseCode, names};
use cluster_tests::{Cluster, Transport, Upstream, address_of};

use crate::support::HITS;

#[test]
fn one_entry_serves_dns_and_batches_without_a_node() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start(3, 1, &upstream);
    let by_dns = names(20, "dns.example");
    let by_batch = names(20, "batch.example");
    cluster.router().resolve_all(&by_dns);
    cluster.router().batch(Transport::Tcp).resolve(&by_batch);
    for node in &mut cluster.nodes {
        node.kill();
    }

    let all = [by_dns, by_batch].concat();
    let expected: Vec<_> = all.iter().map(|name| address_of(name)).collect();
    cluster.router().resolve_all(&all);
    for transport in Transport::BOTH {
        assert_eq!(
            cluster.router().batch(transport).resolve(&all).first,
            expected
        );
    }
    assert_eq!(cluster.router().metric(HITS), 3.0 * all.len() as f64);
}

#[test]
fn a_batch_mixes_the_routers_entries_the_nodes_and_misses() {
    let upstream = Upstream::scripted(|request| match &*request.label() {
        "missing" => request.denial(ResponseCode::NXDomain, 300),
        "empty" => request.denial(ResponseCode::NoError, 300),
        _ => request.usual(),
    });
    let cluster = Cluster::start(2, 1, &upstream);
    let client = cluster.router().batch(Transport::Tcp);
    client.resolve(&["held.example", "missing.example", "empty.example"]);
    cluster.nodes[cluster.owner_of("far.example")]
        .udp()
        .resolve("far.example");

    let resolved = client.resolve(&[
        "cold.example",
        "HELD.example.",
        "far.example",
        "missing.example",
        "empty.example",
        "held.example",
    ]);
    let held = address_of("held.example");
    assert_eq!(
        resolved.first,
        [
            PENDING,
            held,
            address_of("far.example"),
            NO_SUCH_NAME,
            NO_ADDRESS,
            held
        ]
    );
    assert_eq!(resolved.values[0], address_of("cold.example"));
    assert_eq!(cluster.router().metric(HITS), 4.0);
}
