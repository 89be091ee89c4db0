//! Holds local records as hickory's types, and turns them into the cache's entry format.

use std::collections::HashMap;

use hickory_proto::op::{Message, OpCode, Query, ResponseCode};
use hickory_proto::rr::{self, RData, Record, RecordType};
use hickory_proto::serialize::binary::BinEncodable;
use shardns_cache::MAX_TTL;
use shardns_proto::dns::{Fresh, Name, Question, Response, TtlBounds};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The label `*` in wire format.
pub(super) const WILDCARD: &[u8] = b"\x01*";

/// The operator's bounds on TTLs are for upstreams, and do not apply to local data.
const ANY_TTL: TtlBounds = TtlBounds {
    min: 0,
    max: MAX_TTL,
    max_negative: MAX_TTL,
};

/// Records by their owner in wire format. A name with only descendants has an empty list.
pub(super) type Names = HashMap<Vec<u8>, Vec<Record>>;

/// An answer of one record that nobody may cache.
pub(crate) fn single(question: &Question, data: RData) -> Option<Fresh> {
    let record = Record::from_rdata(hickory_name(&question.name), 0, data);
    pack(question, ResponseCode::NoError, vec![record], Vec::new())
}

/// Brings records into the entry format, by writing a response and reading it like an upstream's.
pub(super) fn pack(
    question: &Question,
    code: ResponseCode,
    answers: Vec<Record>,
    authorities: Vec<Record>,
) -> Option<Fresh> {
    let mut message = Message::response(0, OpCode::Query);
    message.add_query(Query::query(
        hickory_name(&question.name),
        question.rtype.into(),
    ));
    message.metadata.response_code = code;
    message.metadata.authoritative = true;
    message.answers = answers;
    message.authorities = authorities;
    match Response::parse(&message.to_vec().ok()?, question, ANY_TTL) {
        Ok(Response::Answer(fresh)) => Some(fresh),
        _ => None,
    }
}

/// A hash of all records. The order of the names makes no difference, and that of one name's records does.
pub(super) fn digest(names: &Names) -> u64 {
    let mut sum = 0u64;
    for (name, records) in names {
        let mut hash = xxh3_64(name);
        for record in records {
            // A record that cannot be written is in no answer.
            hash = xxh3_64_with_seed(&record.to_bytes().unwrap_or_default(), hash);
        }
        sum = sum.wrapping_add(hash);
    }
    sum
}

pub(super) fn has_type(records: &[Record], wanted: RecordType) -> bool {
    records.iter().any(|record| record.record_type() == wanted)
}

/// The wildcard directly below `parent`. Both are in wire format.
pub(super) fn wildcard_below(parent: &[u8]) -> Vec<u8> {
    [WILDCARD, parent].concat()
}

// Both kinds of name have the same limits, so neither conversion can fail.
pub(super) fn hickory_name(name: &Name) -> rr::Name {
    rr::Name::from_labels(name.labels()).unwrap_or_default()
}

pub(super) fn own_name(name: &rr::Name) -> Name {
    Name::from_labels(name.iter()).unwrap_or(Name::ROOT)
}
