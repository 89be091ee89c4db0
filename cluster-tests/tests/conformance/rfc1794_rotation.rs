//! RFC 1794: the addresses of a name take turns at the head of the answer.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use cluster_tests::dns::{Message, RData, RecordType, cname, record};
use cluster_tests::{Layout, Query, Reply, Request, Site, Spec, Upstream, every_layout, wait_for};

use crate::support::{OLD, batch_value, many_addresses};

every_layout!(
    each_address_comes_first_equally_often,
    a_reload_turns_rotation_off,
    a_truncated_reply_has_the_addresses_that_fit,
);

const ADDRESSES: u8 = 4;
const ROUNDS: usize = 400;
/// Each address is first 100 times on average. These bounds lie more than 6 standard deviations from that.
const FAIR: std::ops::RangeInclusive<usize> = 45..=160;
const CONFIG: &str = "local: {hosts: [hosts]}\n";

fn address(rtype: RecordType, index: u8) -> RData {
    match rtype {
        RecordType::A => Ipv4Addr::new(192, 0, 2, index + 1).into(),
        _ => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, index.into()).into(),
    }
}

fn pools(request: &Request) -> Message {
    let addresses = (0..ADDRESSES).map(|index| address(request.rtype(), index));
    if request.label() == "plain" {
        return request.answer(addresses.map(|data| request.record(300, data)));
    }
    let mut records = Vec::from_iter(addresses.map(|data| record("pool.elsewhere", 300, data)));
    let place = if request.label() == "jumbled" { 2 } else { 0 };
    records.insert(place, request.record(300, cname("pool.elsewhere")));
    request.answer(records)
}

fn start(layout: Layout, upstream: &Upstream) -> Site {
    let mut hosts = String::new();
    for index in 0..ADDRESSES {
        for rtype in [RecordType::A, RecordType::AAAA] {
            hosts += &format!("{} pool.lan\n", address(rtype, index));
        }
    }
    layout.start_with(|| {
        let spec = Spec::node(upstream).config(CONFIG);
        spec.write("hosts", &hosts);
        spec
    })
}

fn addresses_in(reply: &Reply) -> Vec<RData> {
    let addresses = reply
        .answers
        .iter()
        .filter(|record| record.record_type().is_ip_addr());
    addresses.map(|record| record.data.clone()).collect()
}

fn each_address_comes_first_equally_often(layout: Layout) {
    let upstream = Upstream::scripted(pools);
    let site = start(layout, &upstream);
    let client = site.udp();
    let names = [
        "plain.example",
        "alias.example",
        "jumbled.example",
        "pool.lan",
    ];
    // A round has 8 queries, so one counter for all would give each the same address every time.
    let mut firsts = HashMap::<_, usize>::new();
    for _ in 0..ROUNDS {
        for name in names {
            for rtype in [RecordType::A, RecordType::AAAA] {
                let mut given = addresses_in(&client.ask(&Query::new(name, rtype)));
                let stored = Vec::from_iter((0..ADDRESSES).map(|index| address(rtype, index)));
                let first = stored.iter().position(|data| *data == given[0]).unwrap();
                given.rotate_right(first);
                assert_eq!(given, stored, "{name}");
                *firsts.entry((name, rtype, first)).or_default() += 1;
            }
        }
    }
    println!("{firsts:?}");
    assert!(firsts.values().all(|count| FAIR.contains(count)));
    assert_eq!(firsts.len(), names.len() * 2 * usize::from(ADDRESSES));
    if layout == Layout::ThroughRouter {
        assert!(site.metric("shardns_hot_answer_hits_total") as usize > ROUNDS);
    }
    for name in names.repeat(10) {
        assert_eq!(batch_value(&site, name), OLD, "{name}");
    }
}

fn a_reload_turns_rotation_off(layout: Layout) {
    let upstream = Upstream::scripted(pools);
    let site = start(layout, &upstream);
    let client = site.udp();
    let is_fixed = |name| (0..40).all(|_| client.ask(&Query::a(name)).addresses()[0] == OLD);
    assert!(!is_fixed("plain.example"));
    assert!(!is_fixed("pool.lan"));
    for node in &site.cluster.nodes {
        node.write("config.yaml", format!("{CONFIG}cache: {{rotate: false}}\n"));
    }
    wait_for("a fixed order", || {
        is_fixed("plain.example") && is_fixed("pool.lan")
    });
}

fn a_truncated_reply_has_the_addresses_that_fit(layout: Layout) {
    /// The length of an A record whose owner is a pointer.
    const RECORD: usize = 16;
    let upstream = Upstream::scripted(|request| many_addresses(request, 40));
    let site = layout.start(&upstream);
    let client = site.udp();
    let query = Query::a("many.example");
    let mut seen = Vec::new();
    for query in [query.clone(), query.clone().size(512)]
        .iter()
        .cycle()
        .take(60)
    {
        let reply = client.ask(query);
        assert!(reply.truncation);
        assert_eq!(
            reply.addresses().len(),
            (512 - query.bytes().len()) / RECORD
        );
        seen.extend(reply.addresses());
    }
    seen.sort_unstable();
    seen.dedup();
    let mut all = site.tcp().ask(&query).addresses();
    all.sort_unstable();
    assert_eq!(seen, all);
}
