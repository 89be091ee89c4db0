//! An upstream for trying shardns without a network. Every answer is made up, from ranges that are set aside for tests.

use std::net::{Ipv4Addr, Ipv6Addr, UdpSocket};

use hickory_proto::op::{Message, MessageType, ResponseCode};
use hickory_proto::rr::rdata::{SOA, TXT};
use hickory_proto::rr::{Name, RData, Record, RecordType};

const TTL: u32 = 300;
const LABEL: &str = "made up by shardns for its lab; this is not a real record";

pub(crate) fn serve(socket: &UdpSocket) -> ! {
    let mut buffer = [0; 2048];
    loop {
        if let Ok((length, peer)) = socket.recv_from(&mut buffer)
            && let Some(reply) = answer(&buffer[..length])
        {
            // The node asks again.
            let _ = socket.send_to(&reply, peer);
        }
    }
}

/// A in 198.18.0.0/15 (RFC 2544), AAAA in 2001:db8::/32 (RFC 3849), and NXDOMAIN under `invalid` (RFC 6761).
fn answer(query: &[u8]) -> Option<Vec<u8>> {
    let mut message = Message::from_vec(query)
        .ok()
        .filter(|query| query.metadata.message_type == MessageType::Query)?
        .into_response();
    let (name, rtype) = message
        .queries
        .first()
        .map(|query| (query.name.clone(), query.query_type))?;
    let hash = xxhash_rust::xxh3::xxh3_64(name.to_lowercase().to_ascii().as_bytes());
    let (label, origin) = (
        RData::TXT(TXT::try_new([LABEL.as_bytes()].into_iter()).ok()?),
        Name::from_ascii("made-up.invalid.").ok()?,
    );
    let exists = !origin.base_name().zone_of(&name);
    let data = match rtype {
        RecordType::A if exists => {
            Some(Ipv4Addr::from_bits(0xc612_0000 | hash as u32 >> 15).into())
        }
        RecordType::AAAA if exists => {
            Some(Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(hash)).into())
        }
        RecordType::TXT if exists => Some(label.clone()),
        _ => None,
    };
    match data {
        Some(data) => message.answers = vec![Record::from_rdata(name, TTL, data)],
        None => {
            let soa = SOA::new(origin.clone(), origin.clone(), 1, 3600, 600, 86_400, TTL);
            message.authorities = vec![Record::from_rdata(Name::root(), TTL, RData::SOA(soa))];
        }
    }
    message.additionals = vec![Record::from_rdata(origin, TTL, label)];
    message.metadata.response_code = if exists {
        ResponseCode::NoError
    } else {
        ResponseCode::NXDomain
    };
    (
        message.metadata.recursion_available,
        message.metadata.authentic_data,
    ) = (true, false);
    message.to_vec().ok()
}
