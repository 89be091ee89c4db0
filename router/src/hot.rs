//! A worker's hottest answers, so that one popular name cannot overload its owner.
//!
//! An answer is kept for a second from when it was asked for. The node says which may be kept, and for which clients, so
//! the router needs to know nothing of TTLs or views.

use std::net::IpAddr;

use shardns_proto::dns::{self, HEADER, Query, UDP_PAYLOAD};
use shardns_proto::link::Client;
use shardns_server::clock::Now;

const LIFE_MICROS: u64 = 1_000_000;
/// An answer is kept once it has been asked for this often lately. By then its owner holds it for popular too.
const HOT: u8 = 4;
const COUNTERS_PER_ENTRY: usize = 8;

/// How often one key has been asked for in one second. A rival key wears the count down and then takes its place.
#[derive(Clone, Copy, Default)]
struct Count {
    key: u16,
    second: u8,
    asked: u8,
}

#[derive(Clone, Default)]
struct Entry {
    key: u64,
    shape: u64,
    until: u64,
    /// The leading bits that a client's address must have, and their number.
    network: (bool, u128),
    scope: u8,
    reply: Vec<u8>,
}

pub(crate) struct HotAnswers {
    /// A key may be in either entry of its pair.
    pairs: Box<[[Entry; 2]]>,
    counts: Box<[Count]>,
}

fn key(hash: u64, shape: u64) -> u64 {
    // Folding the product spreads every bit of the shape over the whole key.
    let product = u128::from(hash ^ shape) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

fn index(bits: u32, len: usize) -> usize {
    ((u64::from(bits) * len as u64) >> 32) as usize
}

fn network(address: IpAddr, scope: u8) -> (bool, u128) {
    let bits = match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    };
    (
        address.is_ipv4(),
        bits & !u128::MAX.unbounded_shr(scope.into()),
    )
}

impl Entry {
    fn serves(&self, key: u64, shape: u64, client: IpAddr) -> bool {
        self.key == key && self.shape == shape && self.network == network(client, self.scope)
    }
}

impl HotAnswers {
    pub(crate) fn new(entries: usize) -> Self {
        let counts = vec![Count::default(); entries * COUNTERS_PER_ENTRY].into();
        Self {
            pairs: vec![Default::default(); entries.div_ceil(2)].into(),
            counts,
        }
    }

    /// The reply for `query`, whose name has `hash`; or else whether it is asked often enough to be worth keeping.
    #[inline]
    pub(crate) fn find(
        &mut self,
        query: &Query<'_>,
        hash: u64,
        client: Client,
        now: Now,
    ) -> Result<&[u8], bool> {
        let (shape, name) = (query.shape(client.transport), query.question.name.wire());
        let key = key(hash, shape);
        let has_name = |entry: &Entry| {
            entry
                .reply
                .get(HEADER..HEADER + name.len())
                .is_some_and(|own| own.eq_ignore_ascii_case(name))
        };
        let pair = &self.pairs[index((key >> 32) as u32, self.pairs.len())];
        match pair
            .iter()
            .find(|entry| entry.serves(key, shape, client.address) && has_name(entry))
        {
            Some(entry) if now.micros() < entry.until => return Ok(&entry.reply),
            Some(entry) if now.micros() < entry.until + LIFE_MICROS / 4 => return Err(true),
            _ => {}
        }
        let count = &mut self.counts[index((key >> 16) as u32, self.counts.len())];
        let own = Count {
            key: (key >> 48) as u16,
            second: (now.micros() / LIFE_MICROS) as u8,
            asked: 1,
        };
        *count = match count.asked {
            _ if count.second != own.second => own,
            asked if count.key == own.key => Count {
                asked: asked.saturating_add(1),
                ..own
            },
            0 | 1 => own,
            asked => Count {
                asked: asked - 1,
                ..*count
            },
        };
        Err(count.key == own.key && count.asked >= HOT)
    }

    /// Keeps the reply to a query that was sent at `asked`, if there is room.
    pub(crate) fn store(
        &mut self,
        query: &Query<'_>,
        client: Client,
        scope: u8,
        reply: &[u8],
        asked: Now,
    ) {
        let shape = query.shape(client.transport);
        let key = key(query.question.name.placement(), shape);
        let pair = &mut self.pairs[index((key >> 32) as u32, self.pairs.len())];
        let own = pair
            .iter()
            .position(|entry| entry.serves(key, shape, client.address));
        let place = own.or_else(|| pair.iter().position(|entry| entry.until <= asked.micros()));
        let Some(entry) = place
            .filter(|_| reply.len() <= UDP_PAYLOAD.into())
            .map(|place| &mut pair[place])
        else {
            return;
        };
        let mut kept = std::mem::take(&mut entry.reply);
        kept.clear();
        kept.reserve_exact(reply.len());
        kept.extend_from_slice(reply);
        // Its TTLs are what they will be at the end of the second.
        let until = dns::lower_ttls(&mut kept, 1).map_or(0, |()| asked.micros() + LIFE_MICROS);
        *entry = Entry {
            key,
            shape,
            until,
            network: network(client.address, scope),
            scope,
            reply: kept,
        };
    }
}
