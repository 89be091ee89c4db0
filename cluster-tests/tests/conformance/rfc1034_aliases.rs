//! RFC 1034 3.6.2 and RFC 6672: CNAME and DNAME chains.

use std::net::Ipv4Addr;

use cluster_tests::batch::{NO_ADDRESS, UPSTREAM_FAILED};
use cluster_tests::dns::{Record, RecordType, cname, name, opaque, record, wire};
use cluster_tests::{Layout, Query, Spec, Upstream, address_of, every_layout};

use crate::support::{NEW, OLD, SHORT, always, batch_value, miss_and_hits, outlive};

every_layout!(
    chains_and_addresses_keep_their_order,
    a_chain_expires_with_its_shortest_ttl,
    a_dname_comes_with_its_cname,
    a_query_for_the_alias_itself_is_cached,
    a_looped_chain_gives_no_address,
);

fn chain(start: &str, [first, second, last]: [u32; 3]) -> Vec<Record> {
    let aliases = [
        record(start, first, cname("z.cdn.example")),
        record("z.cdn.example", second, cname("a.cdn.test")),
    ];
    aliases
        .into_iter()
        .chain([record("a.cdn.test", last, OLD)])
        .collect()
}

fn chains_and_addresses_keep_their_order(layout: Layout) {
    // Addresses in and out of one /24, unsorted.
    let addresses = [
        [192, 0, 2, 9],
        [198, 51, 100, 3],
        [192, 0, 2, 4],
        [192, 0, 2, 200],
        [198, 51, 100, 1],
    ];
    let held_by = |owner| addresses.map(|address| record(owner, 60, Ipv4Addr::from(address)));
    let upstream = Upstream::start();
    let site = layout.start_with(|| Spec::node(&upstream).set("cache.rotate", false));
    let aliased = [
        chain("alias.example", [60; 3]),
        held_by("a.cdn.test").into(),
    ]
    .concat();
    for (name, records) in [
        ("alias.example", aliased),
        ("plain.example", held_by("plain.example").into()),
    ] {
        let sent = records.clone();
        upstream.script(move |request| request.answer(sent.clone()));
        let replies = miss_and_hits(&site, &Query::a(name));
        assert!(
            replies.iter().all(|reply| reply.answers == records),
            "{replies:?}"
        );
        assert_eq!(batch_value(&site, name), replies[0].addresses()[0]);
        assert_eq!(upstream.count(name), 1);
    }
}

fn a_chain_expires_with_its_shortest_ttl(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let mut ttls = [600; 3];
        ttls[request.label().parse::<usize>().expect("a position")] = SHORT;
        request.answer(chain(&request.name().to_ascii(), ttls))
    });
    let site = layout.start(&upstream);
    let names = ["0.example", "1.example", "2.example"];
    for (position, name) in names.into_iter().enumerate() {
        for reply in miss_and_hits(&site, &Query::a(name)) {
            assert!(
                reply.address() == OLD && reply.answers[position].ttl <= SHORT,
                "{reply:?}"
            );
        }
    }
    assert_eq!(upstream.total(), 3);
    upstream.script(always(NEW, 60));
    outlive(SHORT);
    assert_eq!(names.map(|name| site.udp().resolve(name)), [NEW; 3]);
}

fn a_dname_comes_with_its_cname(layout: Layout) {
    let records = [
        record("old.example", 60, opaque(39, wire(&name("new.example")))),
        record("www.old.example", 60, cname("www.new.example")),
        record("www.new.example", 60, OLD),
    ];
    let sent = records.clone();
    let upstream = Upstream::scripted(move |request| request.answer(sent.clone()));
    let site = layout.start(&upstream);
    for reply in miss_and_hits(&site, &Query::a("www.old.example")) {
        assert_eq!(reply.answers, records);
    }
    assert_eq!(
        (batch_value(&site, "www.old.example"), upstream.total()),
        (OLD, 1)
    );
}

fn a_query_for_the_alias_itself_is_cached(layout: Layout) {
    let upstream =
        Upstream::scripted(|request| request.answer([request.record(60, cname("target.example"))]));
    let site = layout.start(&upstream);
    for reply in miss_and_hits(&site, &Query::new("alias.example", RecordType::CNAME)) {
        assert_eq!(
            reply.answers,
            [record("alias.example", 60, cname("target.example"))]
        );
    }
    assert_eq!(upstream.total(), 1);
}

fn a_looped_chain_gives_no_address(layout: Layout) {
    let upstream = Upstream::scripted(|request| match &*request.label() {
        "self" => request.answer([request.record(60, cname("self.example"))]),
        "a" => request.answer([
            request.record(60, cname("b.example")),
            record("b.example", 60, cname("a.example")),
        ]),
        _ => request.usual(),
    });
    let site = layout.start(&upstream);
    for name in ["self.example", "a.example"] {
        assert!(
            miss_and_hits(&site, &Query::a(name))
                .iter()
                .all(|reply| reply.addresses().is_empty())
        );
        assert!([NO_ADDRESS, UPSTREAM_FAILED].contains(&batch_value(&site, name)));
    }
    assert_eq!(site.udp().resolve("b.example"), address_of("b.example"));
}
