//! The names of the simulation, and the upstream that answers for them.
//!
//! Each answer has an address of its own, so any reply can be traced to the moment when it was fetched.

use std::net::Ipv4Addr;

use shardns_proto::dns::{Fresh, Name, Question};
use shardns_server::clock::Now;

use super::network::NODE_HOSTS;
use crate::testing::answer_with;

/// The zone of the popular names that live long and are never flushed. They must never be lost.
pub(super) const POPULAR: &str = "popular";
/// The zone of the names that are asked for once, at the start, and live long.
pub(super) const PARKED: &str = "parked";
/// The zones of the Zipf traffic, which has mixed TTLs. They are flushed now and then.
pub(super) const BUSY: [&str; 3] = ["red", "green", "blue"];
const LONG_TTL: u32 = 3600;
const MIXED_TTLS: [u32; 6] = [0, 2, 5, 15, 60, 600];
/// The first address, which is in 10.0.0.0/8.
const FIRST_ADDRESS: u32 = 0x0a00_0000;

/// How a node's path to the upstream behaves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Path {
    #[default]
    Works,
    Refuses,
    Drops,
}

/// One answer that the upstream gave.
pub(super) struct Given {
    pub(super) name: Name,
    pub(super) ttl: u32,
    pub(super) at: Now,
}

#[derive(Default)]
pub(super) struct Upstream {
    pub(super) paths: [Path; NODE_HOSTS],
    pub(super) given: Vec<Given>,
}

impl Upstream {
    pub(super) fn answer(&mut self, question: &Question, max_ttl: u32, now: Now) -> Fresh {
        let name = question.name.clone();
        let is_busy = BUSY.iter().any(|zone| is_in(&name, zone));
        let ttl = if is_busy {
            MIXED_TTLS[(name.placement() >> 8) as usize % MIXED_TTLS.len()]
        } else {
            LONG_TTL
        };
        let ttl = ttl.min(max_ttl);
        let address = Ipv4Addr::from_bits(FIRST_ADDRESS + self.given.len() as u32);
        self.given.push(Given { name, ttl, at: now });
        answer_with(question, address, ttl)
    }

    pub(super) fn trace(&self, address: Ipv4Addr) -> Option<&Given> {
        self.given
            .get(address.to_bits().checked_sub(FIRST_ADDRESS)? as usize)
    }
}

pub(super) fn name(number: usize, zone: &str) -> Name {
    Name::from_host(format!("n{number}.{zone}").as_bytes()).unwrap()
}

pub(super) fn is_in(name: &Name, zone: &str) -> bool {
    name.labels().last() == Some(zone.as_bytes())
}
