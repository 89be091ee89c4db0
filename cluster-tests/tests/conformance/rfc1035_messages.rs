//! RFC 1035 4.1: headers and odd queries. Also zone transfers (RFC 5936), ANY (RFC 8482) and classes.

use cluster_tests::dns::{RecordType, ResponseCode, opaque};
use cluster_tests::{Layout, Query, Transport, Upstream, address_of, every_layout};
use hickory_proto::op::MessageType;

use crate::support::{QUIET, miss_and_hits, text_of};

every_layout!(
    each_reply_echoes_its_own_query,
    replies_clear_aa_and_set_ra,
    responses_and_fragments_get_no_reply,
    broken_queries_get_formerr,
    other_opcodes_get_notimp,
    zone_transfers_are_refused,
    any_gets_a_minimal_answer,
    types_do_not_mix,
    classes_do_not_mix,
);

fn each_reply_echoes_its_own_query(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    let spellings = ["www.x.com", "wWw.X.com", "WWW.X.COM"];
    for client in [site.udp(), site.tcp()] {
        // Often enough for a router to keep the answer itself.
        for (id, name) in [0, 1, 0x8000, u16::MAX]
            .into_iter()
            .cycle()
            .zip(spellings.iter().cycle())
            .take(48)
        {
            for flags in [Query::RD, 0, Query::RD | Query::CD, Query::CD] {
                assert_eq!(
                    client.ask(&Query::a(name).id(id).flags(flags)).address(),
                    address_of(name)
                );
            }
        }
    }
    let checking: Vec<_> = upstream
        .requests()
        .iter()
        .map(|request| request.message.checking_disabled)
        .collect();
    assert_eq!(
        checking,
        [false, true],
        "one entry without CD and one with it"
    );
}

fn replies_clear_aa_and_set_ra(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let mut reply = request.usual();
        (
            reply.metadata.authoritative,
            reply.metadata.recursion_available,
        ) = (true, false);
        reply
    });
    let site = layout.start(&upstream);
    let with_reserved_bit = Query::a("z.example").flags(Query::RD | 0x40);
    for query in [
        Query::a("www.example"),
        Query::new("www.example", RecordType::MX),
        with_reserved_bit,
    ] {
        for reply in miss_and_hits(&site, &query) {
            assert_eq!(
                reply.bytes[2..4],
                [0x81, 0x80],
                "QR, RD and RA alone: {reply:?}"
            );
        }
    }
}

fn responses_and_fragments_get_no_reply(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    site.udp().resolve("cached.example");
    let response = |name, flags| Query::a(name).flags(Query::QR | flags).bytes();
    let mut messages = vec![
        response("cached.example", 0),
        response("cold.example", 0),
        response("a", 5 << 11),
    ];
    messages.push(response("a", 0)[..12].into());
    messages.extend([0, 1, 2, 11].map(|length| Query::a("a").bytes()[..length].into()));
    let udp = site.udp();
    let connections: Vec<_> = messages.iter().map(|_| site.tcp()).collect();
    for (message, tcp) in messages.iter().zip(&connections) {
        udp.send(message);
        tcp.send(message);
        tcp.half_close();
    }
    assert_eq!(udp.resolve("after.example"), address_of("after.example"));
    assert_eq!(udp.receive_within(QUIET), None);
    assert!(connections.iter().all(|tcp| tcp.closes()));
    assert_eq!(upstream.total(), 2);
}

fn broken_queries_get_formerr(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    site.udp().resolve("www.example");
    let (plain, edns) = (
        Query::a("www.example").id(77).bytes(),
        Query::a("www.example").id(77).edns().bytes(),
    );
    let (question, opt) = (&plain[12..], &edns[plain.len()..]);
    let message = |counts: [u8; 4], body: &[&[u8]]| {
        [
            &plain[..4],
            counts.map(|count| [0, count]).as_flattened(),
            &body.concat(),
        ]
        .concat()
    };
    let named = |name: &[u8]| message([1, 0, 0, 0], &[name, &[0, 1, 0, 1]]);
    let label = |length: u8| [vec![length], vec![b'a'; length.into()]].concat();
    let mut cases = vec![
        ("no question", message([0; 4], &[])),
        (
            "two questions",
            message([2, 0, 0, 0], &[question, question]),
        ),
        ("a missing answer", message([1, 1, 0, 0], &[question])),
        ("a missing authority", message([1, 0, 1, 0], &[question])),
        (
            "two OPT records",
            message([1, 0, 0, 2], &[question, opt, opt]),
        ),
        (
            "an OPT record with an owner",
            message([1, 0, 0, 1], &[question, b"\x01a", opt]),
        ),
        ("a pointer to itself", named(&[0xc0, 12])),
        ("a pointer past the end", named(&[0xc0, 200])),
        ("a label of 64 bytes", named(&[label(64), vec![0]].concat())),
        (
            "a name of 256 bytes",
            named(&[label(63).repeat(3), label(62), vec![0]].concat()),
        ),
    ];
    cases.extend((12..edns.len()).map(|length| ("a query cut short", edns[..length].to_vec())));
    for client in [site.udp(), site.tcp()] {
        for (what, message) in &cases {
            client.send(message);
            let reply = client.receive();
            let seen = (
                reply.id,
                reply.message_type,
                reply.code(),
                reply.answers.len(),
            );
            assert_eq!(
                seen,
                (77, MessageType::Response, ResponseCode::FormErr, 0),
                "{what}: {message:02x?}"
            );
        }
    }
    assert_eq!(upstream.total(), 1);
}

fn other_opcodes_get_notimp(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    site.udp().resolve("www.example");
    for client in [site.udp(), site.tcp()] {
        for opcode in 1..16 {
            let reply = client.ask(&Query::a("www.example").flags(opcode << 11));
            assert_eq!(
                (reply.code(), u16::from(reply.bytes[2] >> 3 & 0xf)),
                (ResponseCode::NotImp, opcode)
            );
        }
    }
    assert_eq!(upstream.total(), 1);
}

fn zone_transfers_are_refused(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    for transport in Transport::BOTH {
        for rtype in [RecordType::AXFR, RecordType::IXFR] {
            assert_eq!(
                site.client(transport)
                    .ask(&Query::new("example", rtype))
                    .code(),
                ResponseCode::Refused
            );
        }
    }
    assert_eq!(upstream.total(), 0);
}

fn any_gets_a_minimal_answer(layout: Layout) {
    let upstream = Upstream::scripted(|request| match request.rtype() {
        RecordType::ANY => {
            request.answer((1..9).map(|length| request.record(60, text_of(length * 40))))
        }
        _ => request.usual(),
    });
    let site = layout.start(&upstream);
    site.udp().resolve("cached.example");
    for name in ["cached.example", "cold.example"] {
        for reply in miss_and_hits(&site, &Query::new(name, RecordType::ANY).edns()) {
            assert_eq!(
                (reply.code(), reply.answers.len(), reply.truncation),
                (ResponseCode::NoError, 1, false)
            );
        }
        assert_eq!(site.udp().resolve(name), address_of(name));
    }
}

fn types_do_not_mix(layout: Layout) {
    let data = |rtype: u16| opaque(rtype, [&rtype.to_be_bytes()[..], &[7; 2]].concat());
    let upstream = Upstream::scripted(move |request| {
        request.answer([request.record(60, data(request.rtype().into()))])
    });
    let site = layout.start(&upstream);
    // Each is the same as another in one of its two bytes.
    let rtypes = [0xff01, 0xff02, 0xfe01, 0x01ff, 0x7f01];
    for _ in 0..2 {
        for rtype in rtypes {
            assert_eq!(
                site.udp()
                    .ask(&Query::new("www.example", rtype.into()))
                    .answers[0]
                    .data,
                data(rtype)
            );
        }
    }
    assert_eq!(upstream.total(), rtypes.len());
}

fn classes_do_not_mix(layout: Layout) {
    const IN: u16 = 1;
    const CH: u16 = 3;
    const HS: u16 = 4;
    let upstream = Upstream::scripted(|request| {
        let class = request.message.queries[0].query_class;
        let mut record = request.record(60, text_of(1 + usize::from(u16::from(class))));
        record.dns_class = class;
        request.answer([record])
    });
    let site = layout.start(&upstream);
    for (name, classes) in [
        ("a.example", [IN, CH, HS, IN]),
        ("b.example", [CH, IN, CH, IN]),
    ] {
        for class in classes.repeat(10) {
            let reply = site
                .udp()
                .ask(&Query::new(name, RecordType::TXT).class(class));
            assert!(
                reply
                    .answers
                    .iter()
                    .all(|record| u16::from(record.dns_class) == class),
                "{reply:?}"
            );
            assert!(class != IN || reply.answers.len() == 1, "{reply:?}");
        }
    }
}
