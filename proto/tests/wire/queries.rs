//! The fast parser and the query writer against hickory-proto.

use hickory_proto::op::{Edns, Message, OpCode, ResponseCode};
use hickory_proto::rr::{RData, Record, RecordType};
use rand::RngExt;
use shardns_proto::dns::{Name, Parsed, Query, Question};

use crate::{generate, seed};

fn question(message: &Message) -> Question {
    let asked = &message.queries[0];
    Question {
        name: Name::from_labels(asked.name().iter()).unwrap(),
        rtype: asked.query_type().into(),
        class: asked.query_class().into(),
        dnssec_ok: message
            .edns
            .as_ref()
            .is_some_and(|edns| edns.flags().dnssec_ok),
        checking_disabled: message.metadata.checking_disabled,
    }
}

#[test]
fn both_read_and_write_the_same_question() {
    let mut rng = seed::rng();
    for _ in 0..3000 {
        let mut message = generate::query(&mut rng);
        // A further record takes the query off the fast path.
        if rng.random_ratio(1, 4) {
            let address = RData::A(std::net::Ipv4Addr::LOCALHOST.into());
            message.add_additional(Record::from_rdata(generate::name(&mut rng), 0, address));
        }
        let parsed = Query::reread(&message.to_vec().unwrap()).unwrap().question;
        assert_eq!(parsed, question(&message));

        let mut out = Vec::new();
        parsed.write_query(
            &mut out,
            77,
            if message.edns.is_some() {
                shardns_proto::dns::Edns::On
            } else {
                shardns_proto::dns::Edns::Off
            },
        );
        let sent = Message::from_vec(&out).unwrap();
        assert_eq!(
            (
                sent.metadata.id,
                sent.metadata.recursion_desired,
                question(&sent)
            ),
            (77, true, parsed)
        );
        assert!(
            sent.edns
                .is_none_or(|edns| edns.options().as_ref().is_empty())
        );
    }
}

#[test]
fn a_query_cut_short_is_never_accepted() {
    let mut rng = seed::rng();
    for _ in 0..200 {
        let bytes = generate::query(&mut rng).to_vec().unwrap();
        for length in 0..bytes.len() {
            match Query::parse(&bytes[..length]) {
                Parsed::Ignored => assert!(length < 12),
                Parsed::Rejected(rejection) => assert_eq!(rejection.rcode, 1),
                Parsed::Query(query) => panic!("{query:?}"),
            }
        }
    }
}

#[test]
fn odd_queries_get_their_codes() {
    type Change = fn(&mut Message);
    let cases: [(Change, _); 6] = [
        (|query| query.queries.clear(), ResponseCode::FormErr),
        (
            |query| query.queries.push(query.queries[0].clone()),
            ResponseCode::FormErr,
        ),
        (
            |query| query.metadata.op_code = OpCode::Notify,
            ResponseCode::NotImp,
        ),
        (
            |query| _ = query.edns.get_or_insert_with(Edns::new).set_version(1),
            ResponseCode::BADVERS,
        ),
        (
            |query| _ = query.queries[0].set_query_type(RecordType::AXFR),
            ResponseCode::Refused,
        ),
        (
            |query| _ = query.queries[0].set_query_type(RecordType::IXFR),
            ResponseCode::Refused,
        ),
    ];
    let mut rng = seed::rng();
    for (change, code) in cases.into_iter().cycle().take(300) {
        let mut query = generate::query(&mut rng);
        change(&mut query);
        let (bytes, mut out) = (query.to_vec().unwrap(), Vec::new());
        let Parsed::Rejected(rejection) = Query::parse(&bytes) else {
            panic!("{query:?}")
        };
        rejection.write(&mut out);
        let reply = Message::from_vec(&out).unwrap();
        assert_eq!(u16::from(reply.metadata.response_code), u16::from(code));
        assert_eq!(
            (reply.metadata.id, reply.edns.is_some()),
            (query.metadata.id, query.edns.is_some())
        );
    }
}
