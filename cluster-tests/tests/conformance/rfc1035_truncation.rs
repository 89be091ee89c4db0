//! RFC 1035 4.1.4 and 4.2.1, RFC 2181 9: compression, size limits and TC.

use cluster_tests::batch::UPSTREAM_FAILED;
use cluster_tests::dns::{RData, RecordType, cname, encode, name, record};
use cluster_tests::{Action, Layout, Query, Request, Spec, Transport, Upstream, every_layout};
use hickory_proto::rr::rdata::MX;

use crate::support::{
    FORGED, OLD, assert_servfail, batch_value, many_addresses, miss_and_hits, text_of,
};

every_layout!(
    each_client_gets_tc_exactly_above_its_limit,
    the_largest_answer_arrives_whole_over_tcp,
    what_fitted_512_bytes_upstream_fits_here,
    a_truncated_response_is_fetched_again_over_tcp,
    a_truncated_response_is_never_used,
    an_oversized_datagram_is_not_cut,
);

/// Answers `N.example` with TXT data of N bytes.
fn sized_upstream() -> Upstream {
    Upstream::scripted(|request| {
        request.answer([request.record(60, text_of(request.label().parse().expect("a size")))])
    })
}

/// The query, made by `shape`, whose whole reply is `total` bytes long.
fn query_for(total: usize, shape: impl Fn(Query) -> Query) -> Query {
    let query = |length: usize| shape(Query::new(&format!("{length:05}.example"), RecordType::TXT));
    query(total - query(0).bytes().len() - 12)
}

fn each_client_gets_tc_exactly_above_its_limit(layout: Layout) {
    let upstream = sized_upstream();
    let site = layout.start(&upstream);
    for (size, limit) in [
        (None, 512),
        (Some(0), 512),
        (Some(511), 512),
        (Some(800), 800),
        (Some(4096), 1232),
    ] {
        let shape = |query: Query| size.into_iter().fold(query, Query::size);
        for reply in miss_and_hits(&site, &query_for(limit, shape)) {
            assert_eq!(
                (reply.truncation, reply.bytes.len()),
                (false, limit),
                "EDNS size {size:?}"
            );
        }
        let [miss, hit, tcp] = miss_and_hits(&site, &query_for(limit + 1, shape));
        assert!(miss.truncation && hit.truncation, "EDNS size {size:?}");
        assert_eq!(
            (tcp.truncation, tcp.bytes.len()),
            (false, limit + 1),
            "EDNS size {size:?}"
        );
    }
    // One popular entry, and clients that take it whole or not.
    let (udp, tcp) = (site.udp(), site.tcp());
    let query = query_for(1000, Query::edns);
    for _ in 0..40 {
        assert!(!udp.ask(&query).truncation);
        assert!(udp.ask(&query.clone().size(999)).truncation);
        assert!(!tcp.ask(&query.clone().size(999)).truncation);
    }
}

fn the_largest_answer_arrives_whole_over_tcp(layout: Layout) {
    let upstream = sized_upstream();
    let site = layout.start(&upstream);
    for total in [4097, 16_385, 65_535] {
        let query = query_for(total, Query::edns);
        for _ in 0..2 {
            let reply = site.tcp().ask(&query);
            assert_eq!((reply.truncation, reply.bytes.len()), (false, total));
        }
        assert!(site.udp().ask(&query).truncation);
    }
}

fn what_fitted_512_bytes_upstream_fits_here(layout: Layout) {
    let zone = format!("{0}.{0}.example", "z".repeat(60));
    let script = |request: &Request| match &*request.label() {
        "addresses" => many_addresses(request, 22),
        "alias" => {
            let target = format!("{0}.{0}.elsewhere", "t".repeat(50));
            let addresses = many_addresses(request, 14)
                .answers
                .into_iter()
                .map(|a| record(&target, 60, a.data));
            request.answer(
                [request.record(60, cname(&target))]
                    .into_iter()
                    .chain(addresses),
            )
        }
        _ => request.answer((0..18).map(|index| {
            let host = name(&format!("m{index}.{}", request.name().base_name()));
            request.record(60, RData::MX(MX::new(index, host)))
        })),
    };
    let upstream = Upstream::scripted(script);
    let site = layout.start_with(|| Spec::node(&upstream).set("cache.rotate", false));
    for (label, rtype) in [
        ("addresses", RecordType::A),
        ("alias", RecordType::A),
        ("mail", RecordType::MX),
    ] {
        let replies = miss_and_hits(&site, &Query::new(&format!("{label}.{zone}"), rtype));
        let mut sent = script(&upstream.requests().pop().expect("a query"));
        sent.edns = None;
        assert!(
            (480..=512).contains(&encode(&sent).len()),
            "{label}: {} bytes upstream",
            encode(&sent).len()
        );
        for reply in replies {
            assert_eq!(
                (reply.truncation, &reply.answers),
                (false, &sent.answers),
                "{label}"
            );
        }
    }
}

fn truncated(request: &Request) -> Action {
    let mut partial = request.answer([request.record(60, FORGED)]);
    partial.metadata.truncation = true;
    let bytes = encode(&partial);
    // Some servers cut a message in the middle of a record.
    Action::raw(&bytes[..bytes.len() - if request.label() == "cut" { 14 } else { 0 }])
}

fn a_truncated_response_is_fetched_again_over_tcp(layout: Layout) {
    let upstream = Upstream::scripted(|request| match request.transport {
        Transport::Udp => truncated(request),
        Transport::Tcp => request.answer([request.record(60, OLD)]).into(),
    });
    let site = layout.start(&upstream);
    for name in ["whole.example", "cut.example"] {
        for reply in miss_and_hits(&site, &Query::a(name)) {
            assert_eq!((reply.truncation, reply.address()), (false, OLD));
        }
    }
    assert_eq!(batch_value(&site, "batch.example"), OLD);
    let transports: Vec<_> = upstream
        .requests()
        .iter()
        .map(|request| request.transport)
        .collect();
    assert_eq!(transports, Transport::BOTH.repeat(3));
}

fn a_truncated_response_is_never_used(layout: Layout) {
    let upstream = Upstream::scripted(|request| match (request.transport, &*request.label()) {
        (Transport::Tcp, "closed") => Action::hang_up(),
        _ => truncated(request),
    });
    let site = layout.start(&upstream);
    let names = ["closed.example", "truncated-again.example"];
    for _ in 0..2 {
        site.udp()
            .ask_all(names.map(Query::a))
            .iter()
            .for_each(assert_servfail);
    }
    assert_eq!(
        site.batch(Transport::Tcp).resolve(&names).values,
        [UPSTREAM_FAILED; 2]
    );
}

fn an_oversized_datagram_is_not_cut(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        Action::raw(encode(&request.answer([
            request.record(60, text_of(request.label().parse().expect("a size"))),
        ])))
    });
    let site = layout.start(&upstream);
    for total in [1233, 4097, 20_000] {
        assert_eq!(
            site.tcp().ask(&query_for(total, Query::edns)).bytes.len(),
            total
        );
    }
}
