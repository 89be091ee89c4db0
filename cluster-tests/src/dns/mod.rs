//! DNS from the client's side, and records for scripts.

mod client;
mod query;

pub use client::{Client, Reply};
pub use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::{CNAME, NULL, SOA};
pub use hickory_proto::rr::{Name, RData, Record, RecordType};
pub use query::Query;

/// A name from dotted text. Every byte but the dot is taken as it is, and letter case is kept.
pub fn name(text: &str) -> Name {
    let labels = text
        .split('.')
        .filter(|label| !label.is_empty())
        .map(str::as_bytes);
    Name::from_labels(labels).unwrap_or_else(|error| panic!("{text:?} is no name: {error}"))
}

/// `count` distinct names in a zone.
pub fn names(count: usize, zone: &str) -> Vec<String> {
    (0..count).map(|index| format!("n{index}.{zone}")).collect()
}

/// A name in wire format, uncompressed.
pub fn wire(name: &Name) -> Vec<u8> {
    name.iter()
        .flat_map(|label| [&[label.len() as u8], label].concat())
        .chain([0])
        .collect()
}

pub fn encode(message: &Message) -> Vec<u8> {
    message.to_vec().expect("a message that can be encoded")
}

/// A message behind its length, as it travels over TCP.
pub fn framed(message: &[u8]) -> Vec<u8> {
    [
        &u16::try_from(message.len())
            .expect("at most 65,535 bytes")
            .to_be_bytes(),
        message,
    ]
    .concat()
}

pub fn record(owner: &str, ttl: u32, data: impl Into<RData>) -> Record {
    Record::from_rdata(name(owner), ttl, data.into())
}

pub fn cname(target: &str) -> RData {
    RData::CNAME(CNAME(name(target)))
}

/// Record data of any type, sent exactly as given.
pub fn opaque(rtype: u16, data: impl Into<Vec<u8>>) -> RData {
    let mut rdata = NULL::new();
    rdata.anything = data.into();
    RData::Unknown {
        code: rtype.into(),
        rdata,
    }
}

pub fn soa(zone: Name, ttl: u32, minimum: u32) -> Record {
    let data = SOA::new(
        name("ns.example"),
        name("admin.example"),
        1,
        7200,
        900,
        86_400,
        minimum,
    );
    Record::from_rdata(zone, ttl, RData::SOA(data))
}
