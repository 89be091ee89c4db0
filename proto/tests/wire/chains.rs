//! CNAME chains in entries: reading their targets, and joining the parts of one.

use std::net::Ipv4Addr;

use hickory_proto::op::{Message, OpCode, Query};
use hickory_proto::rr::rdata::CNAME;
use hickory_proto::rr::{self, RData, Record, RecordType};
use rand::RngExt;
use rand::seq::SliceRandom;
use shardns_proto::dns::{self, Answer, Chain, Name, Question, Response, Ttl, rtype};

use crate::invariants::UNBOUNDED;
use crate::seed;

#[test]
fn a_chain_is_cut_at_any_target_and_joined_with_that_targets_answer() {
    let mut rng = seed::rng();
    for _ in 0..400 {
        let names = Vec::from_iter((0..rng.random_range(2..7)).map(|index| {
            let zone = ["example", "a.example", "b.a.example", "test"][rng.random_range(0..4)];
            rr::Name::from_ascii(format!("n{index}.{zone}.")).unwrap()
        }));
        let alias = |pair: &[rr::Name]| {
            Record::from_rdata(pair[0].clone(), 60, RData::CNAME(CNAME(pair[1].clone())))
        };
        let aliases = Vec::from_iter(names.windows(2).map(alias));
        let mut records = aliases.clone();
        records.extend((0..3).map(|host| address(&names[names.len() - 1], host)));
        records.shuffle(&mut rng);
        let (question, bytes) = entry(&names[0], &records);
        let first = Answer::parse(&bytes).unwrap();
        let targets = records.iter().filter_map(|record| match &record.data {
            RData::CNAME(target) => Some(own(target)),
            _ => None,
        });
        assert_eq!(
            Vec::from_iter(first.alias_targets(&question)),
            Vec::from_iter(targets)
        );

        let cut = rng.random_range(1..names.len());
        let last = address(&names[cut], 99);
        let (target, bytes) = entry(&names[cut], std::slice::from_ref(&last));
        let mut chain = Chain::default();
        assert_eq!(
            chain.extend(&question, &first, Ttl::Aged(10), |_| false),
            None
        );
        let found = chain.extend(&question, &first, Ttl::Aged(10), |name| {
            *name == target.name
        });
        assert_eq!(found.as_ref(), Some(&target.name));
        chain.age(5);
        let second = Answer::parse(&bytes).unwrap();
        let whole = chain
            .finish(&question, &target, &second, Ttl::Aged(1))
            .unwrap();
        let reply = dns::plain_reply(&question, &Answer::parse(&whole).unwrap(), Ttl::Aged(0));
        let answers = Message::from_vec(&reply).unwrap().answers;
        records.retain(|record| aliases[..cut].contains(record));
        records.push(last);
        assert_eq!(answers, records);
        assert!(answers[..cut].iter().all(|record| record.ttl == 45));
        assert_eq!(answers[cut].ttl, 59);
    }
}

fn own(name: &rr::Name) -> Name {
    Name::from_labels(name.iter()).unwrap()
}

fn address(owner: &rr::Name, host: u8) -> Record {
    Record::from_rdata(owner.clone(), 60, Ipv4Addr::new(192, 0, 2, host).into())
}

fn entry(name: &rr::Name, records: &[Record]) -> (Question, Vec<u8>) {
    let question = Question::new(own(name), rtype::A);
    let mut message = Message::response(0, OpCode::Query);
    message.add_query(Query::query(name.clone(), RecordType::A));
    message.answers = records.into();
    match Response::parse(&message.to_vec().unwrap(), &question, UNBOUNDED) {
        Ok(Response::Answer(fresh)) => (question, fresh.bytes),
        other => panic!("no answer: {other:?}"),
    }
}
