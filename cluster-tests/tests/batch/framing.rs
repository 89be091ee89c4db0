//! Headers, sizes and malformed requests.

use std::time::Duration;

use cluster_tests::batch::{Client, ERROR, HEADER, PENDING, Reply, message, request};
use cluster_tests::dns::names;
use cluster_tests::{Layout, Transport, Upstream, address_of, every_layout};

use crate::addresses_of;

every_layout!(
    no_names_get_a_bare_header,
    the_reserved_byte_is_ignored,
    a_request_may_come_a_byte_at_a_time,
    a_malformed_request_gets_the_error_bit,
    a_wrong_magic_gets_nothing,
    udp_takes_200_names_and_1232_bytes,
    tcp_takes_65535_names,
);

fn bare(number: u32, flags: u8) -> Reply {
    Reply {
        number,
        flags,
        body: Vec::new(),
    }
}

fn with_length(mut request: Vec<u8>, length: usize) -> Vec<u8> {
    request[..4].copy_from_slice(&(length as u32).to_be_bytes());
    request
}

#[track_caller]
fn assert_serves(client: &Client) {
    assert_eq!(
        client.resolve(&["well.example"]).values,
        [address_of("well.example")]
    );
}

fn no_names_get_a_bare_header(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    for client in Transport::BOTH.map(|transport| site.batch(transport)) {
        for number in [0, 7, u32::MAX] {
            client.write(&message(number, &[]));
            assert_eq!(client.receive(), bare(number, 0));
        }
        assert_serves(&client);
    }
}

fn the_reserved_byte_is_ignored(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    for client in Transport::BOTH.map(|transport| site.batch(transport)) {
        assert_serves(&client);
        for reserved in [0x01, 0x40, 0x80, 0xff] {
            let mut bytes = request(1, &["well.example"]);
            bytes[HEADER - 1] = reserved;
            client.write(&bytes);
            assert_eq!(client.receive().first(), [address_of("well.example")]);
        }
    }
}

fn a_request_may_come_a_byte_at_a_time(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    let client = site.batch(Transport::Tcp);
    for byte in request(1, &["a.example", "b.example"]) {
        assert_eq!(client.receive_within(Duration::from_millis(2)), None);
        client.write(&[byte]);
    }
    assert_eq!(client.receive().first(), [PENDING; 2]);
    assert_eq!(
        client.receive().second(),
        [(0, address_of("a.example")), (1, address_of("b.example"))]
    );
}

fn a_malformed_request_gets_the_error_bit(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    let good = request(9, &["unasked.example"]);
    let everywhere = [
        message(9, b"\x09short"),
        message(9, b"\x0funasked.example\x01"),
        with_length(message(9, &[]), 0),
        with_length(message(9, &[]), HEADER - 1),
        with_length(message(9, &[]), HEADER + 65_535 * 256 + 1),
        with_length(message(9, &[]), u32::MAX as usize),
    ];
    for bytes in &everywhere {
        let client = site.batch(Transport::Tcp);
        client.write(bytes);
        assert_eq!(client.receive(), bare(9, ERROR), "{bytes:02x?}");
        assert!(client.closes(), "{bytes:02x?}");
    }
    let in_a_datagram =
        [good.len() - 1, good.len() + 1, HEADER].map(|length| with_length(good.clone(), length));
    let client = site.batch(Transport::Udp);
    for bytes in everywhere.iter().chain(&in_a_datagram) {
        client.write(bytes);
        assert_eq!(client.receive(), bare(9, ERROR), "{bytes:02x?}");
    }
    assert_serves(&client);
    assert_eq!(upstream.count("unasked.example"), 0);
}

fn a_wrong_magic_gets_nothing(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    let mut wrong = request(1, &["unasked.example"]);
    wrong[7] ^= 1;
    let (udp, tcp) = (site.batch(Transport::Udp), site.batch(Transport::Tcp));
    tcp.write(&wrong);
    for bytes in [&wrong[..], &[], &message(1, &[])[..HEADER - 1]] {
        udp.write(bytes);
    }
    assert_serves(&udp);
    for client in [udp, tcp] {
        assert_eq!(client.receive_within(Duration::from_millis(200)), None);
    }
    assert_eq!(upstream.count("unasked.example"), 0);
}

fn udp_takes_200_names_and_1232_bytes(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    let client = site.batch(Transport::Udp);
    let many = names(201, "");
    assert_eq!(
        client.resolve(&many[..200]).values,
        addresses_of(&many[..200])
    );

    let mut long: Vec<_> = (0..23)
        .map(|index| format!("{index:044}.example"))
        .collect();
    assert_eq!(request(0, &long).len(), 1232);
    assert_eq!(client.resolve(&long).values, addresses_of(&long));
    long[0].push('s');

    for names in [many, long, names(150, "far-too-long.example")] {
        client.write(&request(5, &names));
        assert_eq!(client.receive(), bare(5, ERROR));
        assert_eq!(
            site.batch(Transport::Tcp).resolve(&names).values,
            addresses_of(&names)
        );
    }
}

fn tcp_takes_65535_names(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    let client = site.batch(Transport::Tcp);
    let (warm, last) = (names(500, "example"), "last.example".to_owned());
    client.resolve(&warm);
    let mut names: Vec<_> = warm.iter().cycle().take(65_534).chain([&last]).collect();
    let resolved = client.resolve(&names);
    assert_eq!(
        resolved.first.iter().position(|&value| value == PENDING),
        Some(65_534)
    );
    assert!(resolved.values == addresses_of(&names), "wrong addresses");

    names.push(&last);
    client.write(&request(3, &names));
    assert_eq!(client.receive(), bare(3, ERROR));
    assert!(client.closes());
}
