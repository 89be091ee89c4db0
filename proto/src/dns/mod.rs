//! DNS messages: queries as clients send them, answers as the cache keeps them, and the replies made of both.

mod answer;
mod compress;
mod name;
mod query;
mod reply;
mod response;
mod text;

pub use answer::{Answer, Ttl};
pub use name::{Name, NameError};
pub use query::{Edns, Parsed, Query, Question, Rejection};
pub use reply::{
    Authority, Extended, Transport, lower_ttls, plain_reply, write_any, write_empty, write_reply,
};
pub use response::{BadResponse, Fresh, Response, TtlBounds};
pub use text::{TextRecord, answer_section, parse_type, rcode_name, type_name};

/// The length of a message's header.
pub const HEADER: usize = 12;
/// The EDNS size that we offer and honour. It avoids fragments on nearly every path (DNS Flag Day 2020).
pub const UDP_PAYLOAD: u16 = 1232;
/// The Internet class.
pub const CLASS_IN: u16 = 1;

/// The record types that get special treatment.
pub mod rtype {
    pub const A: u16 = 1;
    pub const CNAME: u16 = 5;
    pub const SOA: u16 = 6;
    pub const TXT: u16 = 16;
    pub const AAAA: u16 = 28;
    pub const DNAME: u16 = 39;
    pub const OPT: u16 = 41;
    pub const RRSIG: u16 = 46;
    pub const NSEC: u16 = 47;
    pub const NSEC3: u16 = 50;
    pub const TKEY: u16 = 249;
    pub const TSIG: u16 = 250;
    pub const IXFR: u16 = 251;
    pub const AXFR: u16 = 252;
    pub const MAILB: u16 = 253;
    pub const MAILA: u16 = 254;
    pub const ANY: u16 = 255;
}

/// Response codes.
pub mod rcode {
    pub const NOERROR: u16 = 0;
    pub const FORMERR: u16 = 1;
    pub const SERVFAIL: u16 = 2;
    pub const NXDOMAIN: u16 = 3;
    pub const NOTIMP: u16 = 4;
    pub const REFUSED: u16 = 5;
    pub const YXDOMAIN: u16 = 6;
    pub const BADVERS: u16 = 16;
}

/// Bits of the header's second word (RFC 1035 4.1.1, RFC 4035 3.2).
mod flag {
    pub(super) const QR: u16 = 0x8000;
    pub(super) const OPCODE: u16 = 0x7800;
    pub(super) const AA: u16 = 0x0400;
    pub(super) const TC: u16 = 0x0200;
    pub(super) const RD: u16 = 0x0100;
    pub(super) const RA: u16 = 0x0080;
    pub(super) const AD: u16 = 0x0020;
    pub(super) const CD: u16 = 0x0010;
}

/// A compression pointer to the question's name.
const TO_QUESTION: [u8; 2] = [0xc0, HEADER as u8];

fn put16(out: &mut Vec<u8>, value: u16) {
    out.extend_from_slice(&value.to_be_bytes());
}
