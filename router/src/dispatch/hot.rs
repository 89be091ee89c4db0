//! A worker's hottest answers from nodes of link version 1, which send no entries and report no flushes.
//!
//! An answer is kept for a second from when it was asked for. The node says which may be kept, and
//! for which clients, so the router needs to know nothing of TTLs or views.

use std::net::IpAddr;

use shardns_proto::dns::{self, HEADER, Query, UDP_PAYLOAD};
use shardns_proto::link::Client;
use shardns_server::clock::Now;

/// How long a node vouches for a reply that has a scope.
const LIFE_SECONDS: u32 = 1;
const LIFE_MICROS: u64 = LIFE_SECONDS as u64 * 1_000_000;
/// An answer that is asked for within this time of its end is still hot, without a new count.
const RENEWAL_MICROS: u64 = LIFE_MICROS / 4;
/// An answer is kept once it has been asked for this often in a second. By then its owner holds it
/// for popular too.
const HOT: u8 = 4;
/// Many more names are counted than kept, so that few hot names share a counter.
const COUNTS_PER_ENTRY: usize = 8;

/// What the hot answers know of a query.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Lookup<'a> {
    /// This reply serves it.
    Hit(&'a [u8]),
    /// It is asked often enough that its reply is worth keeping.
    Hot,
    /// It is asked too seldom for that.
    Cold,
}

pub(super) struct HotAnswers {
    /// A key may be in either entry of its pair.
    pairs: Box<[[Entry; 2]]>,
    counts: Box<[Count]>,
}

impl HotAnswers {
    pub(super) fn new(entries: usize) -> Self {
        Self {
            pairs: vec![Default::default(); entries.div_ceil(2)].into(),
            counts: vec![Count::default(); entries * COUNTS_PER_ENTRY].into(),
        }
    }

    /// Looks for the reply to `query`, whose name has `hash`, and counts the query if there is none.
    #[inline]
    pub(super) fn find(
        &mut self,
        query: &Query<'_>,
        hash: u64,
        client: Client,
        now: Now,
    ) -> Lookup<'_> {
        let key = Key::new(hash, query.shape(client.transport));
        let name = query.question.name.wire();
        let pair = &self.pairs[key.pair_index(self.pairs.len())];
        let found = pair
            .iter()
            .find(|entry| entry.serves(key, client.address) && entry.has_name(name));
        if let Some(entry) = found {
            if now.micros() < entry.until_micros {
                return Lookup::Hit(&entry.reply);
            }
            if now.micros() < entry.until_micros + RENEWAL_MICROS {
                return Lookup::Hot;
            }
        }
        let count = &mut self.counts[key.count_index(self.counts.len())];
        count.add(key.fingerprint(), now);
        if count.fingerprint == key.fingerprint() && count.asked >= HOT {
            Lookup::Hot
        } else {
            Lookup::Cold
        }
    }

    /// Drops every answer.
    pub(super) fn clear(&mut self) {
        for entry in self.pairs.as_flattened_mut() {
            entry.until_micros = 0;
        }
    }

    /// Keeps the reply to a query that was sent at `asked`, if there is room. It serves the clients
    /// that share the first `scope` bits of their address with `client`.
    pub(super) fn store(
        &mut self,
        query: &Query<'_>,
        client: Client,
        scope: u8,
        reply: &[u8],
        asked: Now,
    ) {
        if reply.len() > UDP_PAYLOAD.into() {
            return;
        }
        let hash = query.question.name.placement();
        let key = Key::new(hash, query.shape(client.transport));
        let pair = &mut self.pairs[key.pair_index(self.pairs.len())];
        let is_own = |entry: &Entry| entry.serves(key, client.address);
        let is_expired = |entry: &Entry| entry.until_micros <= asked.micros();
        let own = pair.iter().position(is_own);
        let Some(place) = own.or_else(|| pair.iter().position(is_expired)) else {
            return;
        };
        let entry = &mut pair[place];
        entry.key = key;
        entry.network = Network::of(client.address, scope);
        entry.reply.clear();
        entry.reply.reserve_exact(reply.len());
        entry.reply.extend_from_slice(reply);
        // Its TTLs are what they will be at the end of its life. A malformed reply is never served.
        entry.until_micros = match dns::lower_ttls(&mut entry.reply, LIFE_SECONDS) {
            Some(()) => asked.micros() + LIFE_MICROS,
            None => 0,
        };
    }
}

/// Stands for a name together with everything else in a query that its reply depends on.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Key {
    /// A hash of the name and the shape.
    hash: u64,
    shape: u64,
}

impl Key {
    #[inline]
    fn new(name_hash: u64, shape: u64) -> Self {
        /// 2^64 divided by the golden ratio, the usual multiplier for hashing.
        const MULTIPLIER: u128 = 0x9e37_79b9_7f4a_7c15;
        // Folding the product spreads every bit of the shape over the whole hash.
        let product = u128::from(name_hash ^ shape) * MULTIPLIER;
        let hash = (product >> 64) as u64 ^ product as u64;
        Self { hash, shape }
    }

    fn pair_index(self, pairs: usize) -> usize {
        scale((self.hash >> 32) as u32, pairs)
    }

    fn count_index(self, counts: usize) -> usize {
        scale((self.hash >> 16) as u32, counts)
    }

    /// Tells apart the keys that share a count.
    fn fingerprint(self) -> u16 {
        (self.hash >> 48) as u16
    }
}

/// Maps `bits` evenly onto `0..len`, without a division.
fn scale(bits: u32, len: usize) -> usize {
    ((u64::from(bits) * len as u64) >> 32) as usize
}

#[derive(Clone, Default)]
struct Entry {
    key: Key,
    until_micros: u64,
    network: Network,
    reply: Vec<u8>,
}

impl Entry {
    fn serves(&self, key: Key, client: IpAddr) -> bool {
        self.key == key && self.network == Network::of(client, self.network.scope)
    }

    fn has_name(&self, name: &[u8]) -> bool {
        let own = self.reply.get(HEADER..HEADER + name.len());
        own.is_some_and(|own| own.eq_ignore_ascii_case(name))
    }
}

/// The addresses of one family that start with the same `scope` bits.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Network {
    is_ipv4: bool,
    scope: u8,
    /// Those bits, from the top, and then zeros.
    prefix: u128,
}

impl Network {
    fn of(address: IpAddr, scope: u8) -> Self {
        let bits = match address {
            IpAddr::V4(address) => u128::from(address.to_bits()) << (u128::BITS - u32::BITS),
            IpAddr::V6(address) => address.to_bits(),
        };
        Self {
            is_ipv4: address.is_ipv4(),
            scope,
            prefix: bits & !u128::MAX.unbounded_shr(scope.into()),
        }
    }
}

/// How often one key has been asked for in one second.
#[derive(Clone, Copy, Default)]
struct Count {
    fingerprint: u16,
    /// The low bits of the second that is counted.
    second: u8,
    asked: u8,
}

impl Count {
    /// Counts a query. A rival key wears the count down, and then takes its place.
    #[inline]
    fn add(&mut self, fingerprint: u16, now: Now) {
        let second = (now.micros() / LIFE_MICROS) as u8;
        if self.second == second && self.fingerprint == fingerprint {
            self.asked = self.asked.saturating_add(1);
        } else if self.second == second && self.asked > 1 {
            self.asked -= 1;
        } else {
            *self = Self {
                fingerprint,
                second,
                asked: 1,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use shardns_proto::dns::Transport;

    use super::super::fakes::{answer, client, query};
    use super::*;

    const NAME: &str = "hot.test";
    const ASKED: u64 = 5000;

    fn holding(address: &str, scope: u8) -> HotAnswers {
        let mut hot = HotAnswers::new(16);
        let message = query(NAME);
        let query = Query::reread(&message).unwrap();
        let asked = Now::from_millis(ASKED);
        hot.store(&query, client(address), scope, &answer(NAME), asked);
        hot
    }

    fn find<'a>(hot: &'a mut HotAnswers, name: &str, client: Client, millis: u64) -> Lookup<'a> {
        let message = query(name);
        let query = Query::reread(&message).unwrap();
        let hash = query.question.name.placement();
        hot.find(&query, hash, client, Now::from_millis(millis))
    }

    fn is_shared(asker: &str, scope: u8, other: &str) -> bool {
        let mut hot = holding(asker, scope);
        matches!(find(&mut hot, NAME, client(other), ASKED), Lookup::Hit(_))
    }

    #[test]
    fn clients_share_an_answer_exactly_when_they_differ_past_its_scope() {
        let ipv4 = |bits: u32| std::net::Ipv4Addr::from_bits(0x0a01_0203 ^ bits).to_string();
        for scope in 0..=32 {
            for bit in 0..32 {
                let shared = is_shared(&ipv4(0), scope, &ipv4(1 << (31 - bit)));
                assert_eq!(shared, bit >= scope, "bit {bit} under /{scope}");
            }
        }
        let ipv6 = |bits: u128| std::net::Ipv6Addr::from_bits(0xfd << 120 ^ bits).to_string();
        for scope in [0, 1, 32, 63, 64, 127, 128] {
            for bit in 0..128 {
                let shared = is_shared(&ipv6(0), scope, &ipv6(1 << (127 - bit)));
                assert_eq!(shared, bit >= scope, "bit {bit} under /{scope}");
            }
        }
    }

    #[test]
    fn ipv4_and_ipv6_never_share_an_answer() {
        // Both addresses start with the same 32 bits.
        for scope in [0, 8, 32] {
            assert!(!is_shared("10.1.2.3", scope, "a01:203::"));
            assert!(!is_shared("a01:203::", scope, "10.1.2.3"));
        }
    }

    #[test]
    fn another_name_or_transport_is_another_answer() {
        let mut hot = holding("10.0.0.1", 0);
        let mut client = client("10.0.0.1");
        assert_eq!(find(&mut hot, "not.test", client, ASKED), Lookup::Cold);
        client.transport = Transport::Stream;
        assert_eq!(find(&mut hot, NAME, client, ASKED), Lookup::Cold);
    }

    #[test]
    fn an_answer_lasts_a_second_with_its_ttls_lowered() {
        let mut hot = holding("10.0.0.1", 0);
        let client = client("10.0.0.1");
        let mut lowered = answer(NAME);
        dns::lower_ttls(&mut lowered, 1).unwrap();
        assert_ne!(lowered, answer(NAME));
        let last = find(&mut hot, NAME, client, ASKED + 999);
        assert_eq!(last, Lookup::Hit(&lowered));
        assert_eq!(find(&mut hot, NAME, client, ASKED + 1000), Lookup::Hot);
        assert_eq!(find(&mut hot, NAME, client, ASKED + 1250), Lookup::Cold);
    }

    #[test]
    fn the_fourth_query_in_a_second_is_hot() {
        let mut hot = HotAnswers::new(16);
        let client = client("10.0.0.1");
        for millis in [700, 800, 900, 1000, 1100, 1200] {
            assert_eq!(find(&mut hot, NAME, client, millis), Lookup::Cold);
        }
        assert_eq!(find(&mut hot, NAME, client, 1300), Lookup::Hot);
    }
}
