//! The files that a release has written are read whole by every later one.

use std::fs;

use cluster_tests::dns::{RecordType, ResponseCode, names};
use cluster_tests::{Client, Query, Spec, Transport, address_of};
use serde_json::Value;

use crate::stored;
use crate::support::{dump, fixture};

/// An entry is loaded only while its upstreams are the ones that gave it. Nothing listens here.
const UPSTREAM: &str = "127.53.0.1:5300";

fn node() -> Spec {
    let views =
        format!("views: [{{name: office, clients: [127.8.0.0/24], upstreams: ['{UPSTREAM}']}}]");
    Spec::bare_node()
        .upstream(UPSTREAM)
        .config(views)
        .set("cache.rotate", false)
        .name("kept")
        .state_dir()
}

#[test]
fn version_1_is_read_whole() {
    let (spec, mut snapshot) = (node(), fixture("v1/snapshot"));
    stored::saved_ago(&mut snapshot, 100);
    fs::create_dir(spec.path("state")).unwrap();
    spec.write("state/snapshot", snapshot);
    spec.write("state/cluster", fixture("v1/cluster"));
    let node = spec.start();
    assert!(
        node.log().contains("entries=28 dropped=0") && !node.log().contains("cannot use"),
        "{}",
        node.log()
    );

    let status: Value = serde_json::from_str(&node.cli(&["status", "--json"]).success()).unwrap();
    let members = status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|node| [&node["name"], &node["state"]]);
    assert_eq!(
        members.collect::<Vec<_>>(),
        [["kept", "live"], ["lost", "dead"]]
    );

    // `plain.example` was flushed before its names were fetched, and `flushed.example` after the snapshot was saved.
    let entries = dump(&node);
    assert_eq!(entries.len(), 27);
    assert!(
        entries
            .iter()
            .all(|entry| entry["name"] != "flushed.example")
    );
    assert!(
        entries
            .iter()
            .any(|entry| entry["name"] == "n0.plain.example" && entry["uses"] == 3)
    );
    let client = node.udp();
    for name in names(20, "plain.example") {
        let reply = client.ask(&Query::a(&name));
        assert_eq!(reply.address(), address_of(&name));
        assert!((3460..=3500).contains(&reply.ttl()), "{reply:?}");
    }
    let data = |query: Query| {
        client
            .ask(&query)
            .answers
            .iter()
            .map(|record| record.data.to_string())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        data(Query::a("alias.example")),
        ["target.example.", "192.0.2.9", "192.0.2.1", "198.51.100.7"]
    );
    assert_eq!(
        data(Query::new("six.example", RecordType::AAAA)),
        ["2001:db8::6"]
    );
    assert!(
        client
            .ask(&Query::new("opaque.example", 65_280.into()))
            .bytes
            .ends_with(b"\0\xc0\x0c\xff")
    );
    assert_eq!(
        client.ask(&Query::a("do.example").dnssec_ok()).address(),
        address_of("do.example")
    );
    assert_eq!(
        client
            .ask(&Query::a("cd.example").flags(Query::RD | Query::CD))
            .address(),
        address_of("cd.example")
    );
    let denial = client.ask(&Query::a("nowhere.example"));
    assert_eq!(
        (denial.code(), denial.authorities.len()),
        (ResponseCode::NXDomain, 1)
    );
    let office = Client::connect_from([127, 8, 0, 1].into(), Transport::Udp, node.dns_addr());
    assert_eq!(
        office.resolve("office.example"),
        address_of("office.example")
    );
    assert_eq!(node.metric("shardns_cache_misses_total"), 0.0);
}
