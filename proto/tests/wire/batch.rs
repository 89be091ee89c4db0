//! The batch protocol's codec.

use rand::RngExt;
use shardns_proto::batch::{self, BadMessage, Code, Item, Reply, Request};
use shardns_proto::dns::Answer;

use crate::{generate, seed};

/// A message as the specification lays it out.
pub(crate) fn message(number: u32, flags: u8, body: &[u8]) -> Vec<u8> {
    [
        &(13 + body.len() as u32).to_be_bytes()[..],
        b"SDNS",
        &number.to_be_bytes(),
        &[flags],
        body,
    ]
    .concat()
}

fn written(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = vec![0xff];
    write(&mut out);
    out.split_off(1)
}

fn item([a, b, c, d]: [u8; 4]) -> Item {
    Item::from(&Answer::parse(&[0x20, 1, 1, 0xc0, 12, 0, 0, 0, 60, a, b, c, d]).unwrap())
}

#[test]
fn golden_bytes() {
    let request = written(|out| batch::write_request(out, 0x0102_0304, [&b"a.b"[..], b"C."]));
    assert_eq!(
        request,
        b"\0\0\0\x14\x53\x44\x4e\x53\x01\x02\x03\x04\0\x03a.b\x02C."
    );
    let first = written(|out| {
        batch::write_first(out, 7, [item([192, 0, 2, 1]), Item::PENDING, item([0; 4])])
    });
    assert_eq!(
        first,
        message(7, 0, &[192, 0, 2, 1, 127, 0, 0, 1, 0, 0, 0, 0])
    );
    let second = written(|out| {
        batch::write_second(out, 7, [(1, Code::NoSuchName.into()), (258, Item::PENDING)])
    });
    assert_eq!(
        second,
        message(7, 0xc0, &[0, 1, 0, 0, 0, 1, 1, 2, 127, 0, 0, 1])
    );
    assert_eq!(
        written(|out| batch::write_error(out, 7)),
        message(7, 0x40, &[])
    );

    let reply = Reply::parse(&second).unwrap();
    assert!(reply.is_second() && !reply.is_rejection());
    let items = reply
        .items()
        .map(|(index, item)| (index, item.result()))
        .collect::<Vec<_>>();
    assert_eq!(
        items,
        [(1, Err(Code::NoSuchName)), (258, Ok([127, 0, 0, 1].into()))]
    );
    assert!(Reply::parse(&message(7, 0x40, &[])).unwrap().is_rejection());
}

#[test]
fn answers_map_to_addresses_and_codes() {
    let of = |entry| Item::from(&Answer::parse(entry).unwrap()).result();
    assert_eq!(
        [of(&[3]), of(&[0]), of(Answer::FAILURE)],
        [Code::NoSuchName, Code::NoAddress, Code::Failure].map(Err)
    );
    assert_eq!(
        [item([0, 0, 0, 1]).result(), item([0, 0, 0, 255]).result()],
        [Err(Code::ReservedAddress); 2]
    );
    assert_eq!(item([0, 0, 1, 0]).result(), Ok([0, 0, 1, 0].into()));
    let codes = message(
        0,
        0x40,
        [1, 2, 3, 4, 5, 6, 200]
            .map(|code| [0, 0, 0, code])
            .as_flattened(),
    );
    let codes = Reply::parse(&codes)
        .unwrap()
        .items()
        .map(|(_, item)| item.result().unwrap_err() as u8);
    assert_eq!(codes.collect::<Vec<_>>(), [1, 2, 3, 4, 5, 6, 3]);
}

#[test]
fn requests_match_the_model() {
    let mut rng = seed::rng();
    for _ in 0..300 {
        let names = (0..rng.random_range(0..20))
            .map(|_| generate::bytes(&mut rng, 0..256))
            .collect::<Vec<_>>();
        let body = names
            .iter()
            .flat_map(|name| [&[name.len() as u8], &name[..]].concat())
            .collect::<Vec<_>>();
        let number = rng.random();
        let ours =
            written(|out| batch::write_request(out, number, names.iter().map(Vec::as_slice)));
        assert_eq!(ours, message(number, 0, &body));
        let bytes = message(number, rng.random(), &body);
        let request = Request::parse(&bytes).unwrap();
        assert_eq!((request.number, request.count), (number, names.len()));
        assert!(request.names().map(|(_, name)| name).eq(&names));
        assert!((0..13).all(|length| batch::message_len(&bytes[..length]) == Ok(None)));
    }
}

#[test]
fn limits_are_exact() {
    let (tcp, udp) = (
        |body: &[u8]| Request::parse(&message(7, 0, body)).map(|request| request.count),
        |body: &[u8]| Request::parse_udp(&message(7, 0, body)).map(|request| request.count),
    );
    let malformed = Err(BadMessage::Malformed(7));
    assert_eq!(
        [tcp(&vec![0; 65_535]), tcp(&vec![0; 65_536]), tcp(b"\x02a")],
        [Ok(65_535), malformed, malformed]
    );
    assert_eq!([udp(&[0; 200]), udp(&[0; 201])], [Ok(200), malformed]);
    // 23 names of 52 bytes make a datagram of 1,232.
    assert_eq!(
        [udp(&[52; 1219]), udp(&[&[52; 1219][..], &[0]].concat())],
        [Ok(23), malformed]
    );
    for length in [0, 12, u32::MAX] {
        let header = [&length.to_be_bytes(), &message(7, 0, &[])[4..]].concat();
        assert_eq!(batch::message_len(&header), Err(BadMessage::Malformed(7)));
    }
    assert_eq!(batch::message_len(b"GET / HT"), Err(BadMessage::Foreign));
    assert!(Reply::parse(&message(7, 0x80, &[0; 4])).is_err());
}
