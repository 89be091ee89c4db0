//! RFC 3597: record data passes byte for byte, whatever its type.

use cluster_tests::dns::{RData, RecordType, encode, name, opaque, record};
use cluster_tests::{Action, Layout, PATIENCE, Query, Upstream, every_layout};
use hickory_proto::rr::rdata::SRV;

use crate::support::miss_and_hits;

every_layout!(
    record_data_is_unchanged,
    compressed_names_in_record_data_stay_right
);

const SAMPLES: &[(&str, u16, &[u8])] = &[
    ("unknown", 65_280, b"\x00\xff\x01\x02"),
    ("unknown-empty", 65_281, b""),
    ("unknown-like-a-pointer", 731, b"\xc0\x0c\xc0\x0c"),
    ("unknown-like-its-owner", 732, b"\x16unknown-like-its-owner\x07example\x00"),
    ("null", 10, b"\xc0\x0c\x00"),
    ("txt-empty", 16, b"\x00"),
    ("txt-empty-strings", 16, b"\x00\x01a\x00\x00"),
    ("txt-binary", 16, b"\x05\x00\xff\"\\\n"),
    ("hinfo", 13, b"\x00\x00"),
    ("aaaa-mapped", 28, b"\0\0\0\0\0\0\0\0\0\0\xff\xff\xc0\x00\x02\x01"),
    ("srv", 33, b"\x00\x01\x00\x02\x13\xc4\x03SiP\x03srv\x07example\x00"),
    ("naptr", 35, b"\x00\x64\x00\x0a\x01U\x07E2U+sip\x09!^.*$!x:!\x00"),
    ("naptr-with-a-name", 35, b"\x00\x64\x00\x0a\x00\x00\x00\x04_SIP\x07example\x00"),
    ("ds", 43, b"\x30\x39\xfd\xfe\x01\x02\x03\x04"),
    ("nsec", 47, b"\x04NeXt\x07example\x00\x00\x01\x40"),
    ("dnskey", 48, b"\x01\x01\x03\xfd\x01\x02\x03"),
    ("tlsa", 52, b"\x03\x01\x01\xde\xad"),
    ("svcb-alias", 64, b"\x00\x00\x03SvC\x07example\x00"),
    ("https", 65, b"\x00\x01\x00\x00\x01\x00\x06\x02h3\x02h2\x00\x04\x00\x04\xc0\x00\x02\x01\xff\x00\x00\x01x"),
    ("https-keys-unsorted", 65, b"\x00\x01\x00\x00\x03\x00\x02\x01\xbb\x00\x01\x00\x03\x02h2"),
    ("caa", 257, b"\x00\x05issueCA.example;  account=1 ;"),
    ("caa-odd", 257, b"\x81\x05IsSuE"),
];

fn record_data_is_unchanged(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let (_, rtype, data) = SAMPLES
            .iter()
            .find(|(label, ..)| *label == request.label())
            .expect("a sample");
        request.answer([request.record(60, opaque(*rtype, *data))])
    });
    let site = layout.start(&upstream);
    for client in [site.udp(), site.udp(), site.tcp()] {
        for (label, rtype, data) in SAMPLES {
            // Not every sample suits a parser, so the reply is read as bytes.
            client.send(&Query::new(&format!("{label}.example"), (*rtype).into()).bytes());
            let reply = client.receive_within(PATIENCE).expect("a reply");
            let tail = [&(data.len() as u16).to_be_bytes(), *data].concat();
            assert!(
                reply[6..12] == [0, 1, 0, 0, 0, 0] && reply.ends_with(&tail),
                "{label}: {reply:02x?}"
            );
        }
    }
    assert_eq!(upstream.total(), SAMPLES.len());
}

/// Some servers compress names where they should not. The pointer must not dangle when records before it are dropped.
fn compressed_names_in_record_data_stay_right(layout: Layout) {
    let query = Query::new("_sip._tcp.example", RecordType::SRV);
    let first_owner = query.bytes().len() as u8;
    let upstream = Upstream::scripted(move |request| {
        let stray = record("host.elsewhere", 60, opaque(65_280, *b"stray"));
        let service = request.record(60, opaque(33, [0, 1, 0, 2, 0, 3, 0xc0, first_owner]));
        Action::raw(encode(&request.answer([stray, service])))
    });
    let site = layout.start(&upstream);
    for reply in miss_and_hits(&site, &query) {
        assert_eq!(
            reply.answers.last().map(|r| &r.data),
            Some(&RData::SRV(SRV::new(1, 2, 3, name("host.elsewhere"))))
        );
    }
}
