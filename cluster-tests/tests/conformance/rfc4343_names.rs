//! RFC 4343 and RFC 2181 11: a label may hold any byte, and only ASCII letters have a case.

use cluster_tests::dns::{Name, RecordType, name, names, opaque, wire};
use cluster_tests::{Layout, Query, Site, Upstream, address_of, every_layout};

use crate::support::batch_value;

every_layout!(
    spellings_of_a_name_share_one_owner_and_entry,
    odd_names_are_resolved_and_distinct,
    every_byte_makes_a_name_of_its_own,
    an_upstream_may_change_the_case,
);

const ECHO: u16 = 65_280;

fn spellings_of_a_name_share_one_owner_and_entry(layout: Layout) {
    let upstream = Upstream::start();
    let (site, names) = (layout.start(&upstream), names(20, "x.com"));
    for name in &names {
        assert_eq!(
            site.udp().resolve(&name.replace('x', "X")),
            address_of(name)
        );
        assert_eq!(site.tcp().resolve(name), address_of(name));
        assert_eq!(batch_value(&site, &name.to_uppercase()), address_of(name));
    }
    assert_eq!(upstream.total(), names.len());
}

/// An upstream whose data is the name that it was asked, so that no two names can be taken for each other.
fn echoing_upstream() -> Upstream {
    Upstream::scripted(|request| {
        request.answer([request.record(600, opaque(ECHO, wire(&request.name().to_lowercase())))])
    })
}

#[track_caller]
fn assert_echoed(site: &Site, names: &[Name]) {
    for client in [site.udp(), site.udp(), site.tcp()] {
        let replies = client.ask_all(
            names
                .iter()
                .map(|name| Query::named(name.clone(), ECHO.into()).edns()),
        );
        for (name, reply) in names.iter().zip(replies) {
            let data: Vec<_> = reply.answers.iter().map(|record| &record.data).collect();
            assert_eq!(data, [&opaque(ECHO, wire(&name.to_lowercase()))], "{name}");
        }
    }
}

fn labelled(labels: &[&[u8]]) -> Name {
    Name::from_labels(labels.iter().copied()).expect("a name")
}

fn odd_names_are_resolved_and_distinct(layout: Layout) {
    let upstream = echoing_upstream();
    let site = layout.start(&upstream);
    let plain = [
        ".",
        "x",
        "_sip._tcp.x",
        "sip.tcp.x",
        "r3---sn.x",
        "0/25.2.0.192.in-addr.arpa",
        "*.x",
        "*",
        "a.*.x",
    ];
    let similar = [
        "a.b.x",
        "b.a.x",
        "ab.x",
        "a.x",
        "a.bx",
        "a\\046b.x",
        "a b.x",
        "a\0b.x",
        "a\0.x",
        "\0.x",
        "\0\0.x",
    ];
    let mut names: Vec<_> = plain.into_iter().chain(similar).map(name).collect();
    let inner: [&[u8]; 7] = [
        b"a.b",
        b"b.a",
        b"b\0a",
        b"a\x01b",
        b"b\x01a",
        b".",
        b"\xc0\x0c",
    ];
    names.extend(inner.map(|label| labelled(&[label, b"x"])));
    for byte in [b'a', 0, 1, b'.', 0xff] {
        let (full, rest) = ([byte; 63], [byte; 61]);
        names.extend([
            labelled(&[&full, &full, &full, &rest]),
            labelled(&[&rest, &full, &full, &full]),
        ]);
        names.push(labelled(&[&[byte][..]; 127]));
    }
    assert_eq!(names.iter().map(|name| wire(name).len()).max(), Some(255));
    assert_echoed(&site, &names);
    assert_eq!(upstream.total(), names.len());
}

fn every_byte_makes_a_name_of_its_own(layout: Layout) {
    let upstream = echoing_upstream();
    let site = layout.start(&upstream);
    assert_echoed(
        &site,
        &(0..=255)
            .map(|byte| labelled(&[&[byte], b"example"]))
            .collect::<Vec<_>>(),
    );
    assert_eq!(upstream.total(), 256 - 26);
}

fn an_upstream_may_change_the_case(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let mut reply = request.usual();
        let shouted = name(&request.name().to_ascii().to_uppercase());
        (reply.queries[0].name, reply.answers[0].name) = (shouted.clone(), shouted);
        reply
    });
    let site = layout.start(&upstream);
    for spelling in ["www.example", "Www.Example"] {
        assert_eq!(
            site.udp()
                .ask(&Query::new(spelling, RecordType::A))
                .address(),
            address_of(spelling)
        );
    }
    assert_eq!(upstream.total(), 1);
}
