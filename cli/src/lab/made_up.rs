//! An upstream for trying shardns without a network. Every answer is made up, from ranges that are
//! set aside for tests.

use std::net::{Ipv4Addr, Ipv6Addr, UdpSocket};

use hickory_proto::op::{Message, MessageType, ResponseCode};
use hickory_proto::rr::rdata::{SOA, TXT};
use hickory_proto::rr::{Name, RData, Record, RecordType};

/// The records outlast a short trial, so that repeated queries are hits.
const TTL: u32 = 300;
/// Addresses lie in 198.18.0.0/15, which is for benchmarks (RFC 2544).
const IPV4_NETWORK: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const IPV4_PREFIX_LEN: u32 = 15;
/// IPv6 addresses lie in 2001:db8::/32, which is for documentation (RFC 3849).
const IPV6_NETWORK: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0);
/// This holds any query that a node sends.
const QUERY_BUFFER: usize = 2048;
/// Every reply carries this in a TXT record.
const LABEL: &str = "made up by shardns for its lab; this is not a real record";

/// Answers every query that reaches `socket`.
pub(crate) fn serve(socket: &UdpSocket) -> ! {
    let mut buffer = [0; QUERY_BUFFER];
    loop {
        if let Ok((length, peer)) = socket.recv_from(&mut buffer)
            && let Some(reply) = answer(&buffer[..length])
        {
            // If the reply cannot be sent, the node asks again.
            let _ = socket.send_to(&reply, peer);
        }
    }
}

/// Makes up A, AAAA and TXT records. Names under `invalid` do not exist (RFC 6761).
fn answer(query: &[u8]) -> Option<Vec<u8>> {
    let query = Message::from_vec(query).ok()?;
    if query.metadata.message_type != MessageType::Query {
        return None;
    }
    let mut message = query.into_response();
    let question = message.queries.first()?;
    let name = question.name.clone();
    let hash = xxhash_rust::xxh3::xxh3_64(name.to_lowercase().to_ascii().as_bytes());
    let label = RData::TXT(TXT::try_new([LABEL.as_bytes()].into_iter()).ok()?);
    let origin = Name::from_ascii("made-up.invalid.").ok()?;
    let exists = !origin.base_name().zone_of(&name);
    let data = match question.query_type {
        RecordType::A if exists => {
            let host = Ipv4Addr::from_bits(hash as u32 >> IPV4_PREFIX_LEN);
            Some((IPV4_NETWORK | host).into())
        }
        RecordType::AAAA if exists => {
            let host = Ipv6Addr::from_bits(hash.into());
            Some((IPV6_NETWORK | host).into())
        }
        RecordType::TXT if exists => Some(label.clone()),
        _ => None,
    };
    match data {
        Some(data) => message.answers = vec![Record::from_rdata(name, TTL, data)],
        None => {
            let soa = soa(&origin);
            message.authorities = vec![Record::from_rdata(Name::root(), TTL, RData::SOA(soa))];
        }
    }
    message.additionals = vec![Record::from_rdata(origin, TTL, label)];
    message.metadata.response_code = if exists {
        ResponseCode::NoError
    } else {
        ResponseCode::NXDomain
    };
    message.metadata.recursion_available = true;
    message.metadata.authentic_data = false;
    message.to_vec().ok()
}

/// The record that gives a denial its TTL. No cache reads the other numbers.
fn soa(origin: &Name) -> SOA {
    let serial = 1;
    let refresh = 3600;
    let retry = 600;
    let expire = 86_400;
    SOA::new(
        origin.clone(),
        origin.clone(),
        serial,
        refresh,
        retry,
        expire,
        TTL,
    )
}
