//! What the unit tests of this crate share.

use std::net::Ipv4Addr;
use std::sync::Arc;

use shardns_cache::{Cache, Policy, Sizing};
use shardns_cluster::{FlushLog, Member, State, Table};
use shardns_proto::dns::{Edns, Fresh, Question, Response, TtlBounds, rtype};
use shardns_server::clock::Now;
use shardns_server::config::Config;

use crate::resolve::{Pipeline, Shields, Store};
use crate::settings::Settings;

pub(crate) fn question(name: &str) -> Question {
    Question::new(name.parse().unwrap(), rtype::A)
}

/// The defaults, with an upstream that no unit test sends to.
pub(crate) fn config() -> Config {
    let mut config = Config::default();
    config.upstreams = vec!["127.0.0.1:9".parse().unwrap()];
    config
}

pub(crate) fn pipeline(config: &Config) -> Pipeline {
    let settings = Settings::load(config, None, Now::default()).unwrap();
    let cache = Cache::new(Sizing {
        max_memory: 16 << 20,
        max_entries: None,
        policy: Policy::Lirs,
        standby_percent: 25,
    });
    let store = Store::new(settings, cache, FlushLog::default(), &config.limits);
    Pipeline {
        store: Arc::new(store),
        shields: Arc::new(Shields::new(&config.shield)),
        is_member: Box::new(|_| false),
    }
}

/// An upstream's answer that gives the name of `question` one address.
pub(crate) fn address_answer(question: &Question, ttl: u32) -> Fresh {
    answer_with(question, Ipv4Addr::new(192, 0, 2, 1), ttl)
}

pub(crate) fn answer_with(question: &Question, address: Ipv4Addr, ttl: u32) -> Fresh {
    let mut message = Vec::new();
    question.write_query(&mut message, 0, Edns::Off);
    // QR, and one record in the answer section.
    message[2] |= 0x80;
    message[7] = 1;
    message.extend([0xc0, 12, 0, 1, 0, 1]);
    message.extend(ttl.to_be_bytes());
    message.extend([0, 4]);
    message.extend(address.octets());
    let bounds = TtlBounds {
        min: 0,
        max: ttl,
        max_negative: ttl,
    };
    match Response::parse(&message, question, bounds) {
        Ok(Response::Answer(fresh)) => fresh,
        other => panic!("not an answer: {other:?}"),
    }
}

/// The row of a node whose name is one letter.
pub(crate) fn member(name: char, state: State) -> Member {
    Member {
        name: name.into(),
        grpc: ([127, 0, 0, name as u8], 1055).into(),
        link: ([127, 0, 0, name as u8], 1056).into(),
        boot: 1,
        version: 1,
        state,
        instance: name.into(),
    }
}

/// A table with a live node for each letter of `live`, and a dead one for each letter of `dead`.
pub(crate) fn table(live: &str, dead: &str) -> Arc<Table> {
    let live = live.chars().map(|name| member(name, State::Live));
    let dead = dead.chars().map(|name| member(name, State::Dead));
    Arc::new(Table::new(&live.chain(dead).collect()))
}
