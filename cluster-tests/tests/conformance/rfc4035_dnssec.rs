//! RFC 4035 3.2, RFC 3225 and RFC 6840 5.7 to 5.9: DO, CD and AD.

use cluster_tests::batch::UPSTREAM_FAILED;
use cluster_tests::dns::{Message, RData, RecordType, ResponseCode, opaque};
use cluster_tests::{Layout, Query, Request, Upstream, every_layout, wait_for};

use crate::support::{
    FORGED, NEW, OLD, always, assert_servfail, batch_value, miss_and_hits, types,
};

every_layout!(
    signatures_reach_do_clients_only_and_always,
    a_refresh_keeps_signatures,
    signatures_that_were_asked_for_need_no_do,
    bogus_data_reaches_cd_clients_only,
    ad_goes_only_to_clients_that_ask,
);

const A: u16 = 1;
const SOA: u16 = 6;
const RRSIG: u16 = 46;
const NSEC: u16 = 47;

fn signature(covered: u16) -> RData {
    let rest = b"\x0d\x02\x00\x00\x0e\x10\x7f\x00\x00\x00\x60\x00\x00\x00\x30\x39\x07example\x00\xc0\x0csignature";
    opaque(RRSIG, [&covered.to_be_bytes()[..], rest].concat())
}

/// Adds what a validating resolver adds for a DO client.
fn signed(request: &Request, mut reply: Message) -> Message {
    if let (true, Some(ttl)) = (
        request.dnssec_ok(),
        reply.answers.first().map(|record| record.ttl),
    ) {
        reply.answers.push(request.record(ttl, signature(A)));
    } else if request.dnssec_ok() {
        let proof = [
            signature(SOA),
            opaque(NSEC, *b"\x01z\x07example\x00\x00\x01\x40"),
            signature(NSEC),
        ];
        reply
            .authorities
            .extend(proof.map(|data| request.record(60, data)));
    }
    reply
}

fn signatures_reach_do_clients_only_and_always(layout: Layout) {
    let upstream = Upstream::scripted(|request| match &*request.label() {
        "missing" => signed(request, request.denial(ResponseCode::NXDomain, 60)),
        _ => signed(request, request.usual()),
    });
    let site = layout.start(&upstream);
    for (zone, order) in [
        ("plain-first.example", [false, true]),
        ("do-first.example", [true, false]),
    ] {
        for dnssec_ok in order.repeat(10) {
            let query =
                |label| Query::a(&format!("{label}.{zone}")).edns_flags(u16::from(dnssec_ok) << 15);
            for reply in miss_and_hits(&site, &query("www")) {
                assert_eq!(
                    types(&reply.answers),
                    if dnssec_ok { &[A, RRSIG][..] } else { &[A] }
                );
                assert!(
                    !dnssec_ok || reply.answers[1].data == signature(A),
                    "{reply:?}"
                );
                assert_eq!(
                    reply.edns.as_ref().map(|edns| edns.flags().dnssec_ok),
                    Some(dnssec_ok)
                );
            }
            for reply in miss_and_hits(&site, &query("missing")) {
                assert_eq!(
                    types(&reply.authorities),
                    if dnssec_ok {
                        &[SOA, RRSIG, NSEC, RRSIG][..]
                    } else {
                        &[SOA]
                    }
                );
            }
        }
    }
    assert_eq!(upstream.total(), 8);
}

fn a_refresh_keeps_signatures(layout: Layout) {
    let upstream = Upstream::scripted(|request| signed(request, always(OLD, 3)(request)));
    let site = layout.start(&upstream);
    let client = site.udp();
    let ask = || {
        let [plain, signed] =
            [Query::a("www.example"), Query::a("www.example").dnssec_ok()].map(|q| client.ask(&q));
        assert_eq!(
            (types(&plain.answers), types(&signed.answers)),
            (vec![A], vec![A, RRSIG])
        );
        [plain.address(), signed.address()]
    };
    assert_eq!(ask(), [OLD; 2]);
    upstream.script(|request| signed(request, always(NEW, 600)(request)));
    wait_for("the refreshed address", || ask() == [NEW; 2]);
}

fn signatures_that_were_asked_for_need_no_do(layout: Layout) {
    let upstream = Upstream::scripted(|request| request.answer([request.record(60, signature(A))]));
    let site = layout.start(&upstream);
    for reply in miss_and_hits(&site, &Query::new("www.example", RecordType::RRSIG)) {
        assert_eq!(types(&reply.answers), [RRSIG]);
    }
}

fn bogus_data_reaches_cd_clients_only(layout: Layout) {
    let upstream = Upstream::scripted(|request| match request.message.checking_disabled {
        true => always(FORGED, 600)(request),
        false => request.reply(ResponseCode::ServFail),
    });
    let site = layout.start(&upstream);
    let client = site.udp();
    for (name, order) in [
        ("cd-first.example", [true, false]),
        ("cd-last.example", [false, true]),
    ] {
        for unchecked in order.repeat(20) {
            if unchecked {
                assert_eq!(
                    client
                        .ask(&Query::a(name).flags(Query::RD | Query::CD))
                        .address(),
                    FORGED
                );
            } else {
                assert_servfail(&client.ask(&Query::a(name)));
            }
        }
        assert_eq!(batch_value(&site, name), UPSTREAM_FAILED);
    }
}

fn ad_goes_only_to_clients_that_ask(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let mut reply = request.usual();
        let was_asked = request.message.authentic_data || request.dnssec_ok();
        reply.metadata.authentic_data = was_asked && request.label() == "secure";
        reply
    });
    let site = layout.start(&upstream);
    let client = site.udp();
    let shapes: [fn(Query) -> Query; 4] = [
        |query| query,
        |query| query.flags(Query::RD | Query::AD),
        Query::edns,
        Query::dnssec_ok,
    ];
    for first in 0..shapes.len() {
        for (shape, asks) in shapes
            .iter()
            .zip([false, true, false, true])
            .cycle()
            .skip(first)
            .take(60)
        {
            for (label, is_secure) in [("secure", true), ("insecure", false)] {
                let query = shape(Query::a(&format!("{label}.{first}.example")));
                assert_eq!(
                    client.ask(&query).authentic_data,
                    asks && is_secure,
                    "{query:?}"
                );
            }
        }
    }
}
