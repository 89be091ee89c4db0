//! Random messages, built and encoded by hickory-proto.

use std::net::{Ipv4Addr, Ipv6Addr};

use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::opt::EdnsOption;
use hickory_proto::rr::rdata::{CNAME, MX, NS, NULL, SOA, SRV, TXT};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

const PRIVATE_TYPE: RecordType = RecordType::Unknown(65_280);

pub(crate) fn bytes(rng: &mut SmallRng, lengths: std::ops::Range<usize>) -> Vec<u8> {
    (0..rng.random_range(lengths))
        .map(|_| rng.random())
        .collect()
}

/// Names often share a suffix, so they compress. Some hold odd bytes, and some are as long as a name can be.
pub(crate) fn name(rng: &mut SmallRng) -> Name {
    let common = ["com", "Example", "example", "WWW", "_sip", "a.b", "*"];
    let labels = match rng.random_range(0..20) {
        0 => [63, 63, 63, 61]
            .map(|length| bytes(rng, length..length + 1))
            .into(),
        1..4 => (0..rng.random_range(0..4))
            .map(|_| bytes(rng, 1..40))
            .collect(),
        _ => (0..rng.random_range(1..5))
            .map(|_| common.choose(rng).unwrap().as_bytes().into())
            .collect::<Vec<_>>(),
    };
    Name::from_labels(labels).unwrap()
}

pub(crate) fn query(rng: &mut SmallRng) -> Message {
    use RecordType::{A, AAAA, MX, NS, SRV, TXT};
    let mut query = Message::new(rng.random(), MessageType::Query, OpCode::Query);
    query.add_query(Query::query(
        name(rng),
        *[A, A, A, AAAA, MX, NS, SRV, TXT, PRIVATE_TYPE]
            .choose(rng)
            .unwrap(),
    ));
    let flags = &mut query.metadata;
    (
        flags.recursion_desired,
        flags.authentic_data,
        flags.checking_disabled,
    ) = rng.random();
    if rng.random() {
        let mut edns = Edns::new();
        edns.set_max_payload(*[512, 700, 1232, 4096].choose(rng).unwrap())
            .set_dnssec_ok(rng.random());
        for code in 0..rng.random_range(0..3) {
            edns.options_mut()
                .insert(EdnsOption::Unknown(65_001 + code, bytes(rng, 1..24)));
        }
        query.set_edns(edns);
    }
    query
}

/// Data or a denial, after a chain of aliases.
pub(crate) fn response(rng: &mut SmallRng, query: &Message) -> Message {
    let mut response = Message::new(rng.random(), MessageType::Response, OpCode::Query);
    (
        response.metadata.authoritative,
        response.metadata.authentic_data,
    ) = rng.random();
    response.metadata.recursion_available = true;
    (response.queries, response.edns) = (query.queries.clone(), query.edns.clone());
    let (mut owner, rtype) = (
        query.queries[0].name().clone(),
        query.queries[0].query_type(),
    );
    for hop in 0..*[0, 0, 1, 3].choose(rng).unwrap() {
        let target = Name::from_ascii(format!("hop{hop}.CDN.example.com.")).unwrap();
        let alias = RData::CNAME(CNAME(target.clone()));
        response.add_answer(Record::from_rdata(
            std::mem::replace(&mut owner, target),
            ttl(rng),
            alias,
        ));
    }
    let (count, mut shared) = (
        *[0, 1, 1, 2, 5, 28, 30, 74, 300].choose(rng).unwrap(),
        ttl(rng),
    );
    let networks = *[1, 3, 1 << 24].choose(rng).unwrap();
    for _ in 0..if rtype == RecordType::A {
        count
    } else {
        count.min(30)
    } {
        shared = if rng.random_ratio(1, 100) {
            ttl(rng)
        } else {
            shared
        };
        response.add_answer(Record::from_rdata(
            owner.clone(),
            shared,
            data(rng, rtype, networks),
        ));
    }
    if count == 0 {
        response.metadata.response_code = *[ResponseCode::NoError, ResponseCode::NXDomain]
            .choose(rng)
            .unwrap();
        let soa = SOA::new(name(rng), name(rng), 1, 2, 3, 4, ttl(rng));
        response.add_authority(Record::from_rdata(name(rng), ttl(rng), RData::SOA(soa)));
    }
    for _ in 0..rng.random_range(0..3) {
        response.add_authority(Record::from_rdata(
            name(rng),
            ttl(rng),
            data(rng, RecordType::NS, 1),
        ));
        response.add_additional(Record::from_rdata(
            name(rng),
            ttl(rng),
            data(rng, RecordType::A, 1),
        ));
    }
    response
}

fn ttl(rng: &mut SmallRng) -> u32 {
    rng.random_range(1..5000)
}

fn data(rng: &mut SmallRng, rtype: RecordType, networks: u32) -> RData {
    match rtype {
        RecordType::A => RData::A(
            Ipv4Addr::from(rng.random_range(0..networks) << 8 | rng.random_range(0..256)).into(),
        ),
        RecordType::AAAA => RData::AAAA(Ipv6Addr::from(rng.random::<u128>()).into()),
        RecordType::MX => RData::MX(MX::new(rng.random(), name(rng))),
        RecordType::NS => RData::NS(NS(name(rng))),
        RecordType::SRV => RData::SRV(SRV::new(1, 2, rng.random(), name(rng))),
        RecordType::TXT => {
            RData::TXT(TXT::try_new([bytes(rng, 0..256), Vec::new()].into_iter()).unwrap())
        }
        code => RData::Unknown {
            code,
            rdata: NULL::with([&[0xc0, 12][..], &bytes(rng, 0..30)].concat()),
        },
    }
}
