//! Tables, messages and a sink for this module's tests.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use shardns_cluster::{Member, State, Table};
use shardns_proto::batch::{self, Item};
use shardns_proto::dns::{self, Edns, Query, Question, Transport, rtype};
use shardns_proto::link::Client;
use shardns_server::config::Config;

use super::interface::{Settings, Sink};

const BATCH_NUMBER: u32 = 7;

/// Keeps the messages that are sent to it.
#[derive(Clone, Default)]
pub(super) struct Mailbox(Rc<RefCell<Vec<Vec<u8>>>>);

impl Mailbox {
    pub(super) fn take(&self) -> Vec<Vec<u8>> {
        self.0.take()
    }
}

impl Sink for Mailbox {
    fn send(&self, write: impl FnOnce(&mut Vec<u8>)) {
        self.0.borrow_mut().push(written(write));
    }
}

pub(super) fn written(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    write(&mut out);
    out
}

/// The row of a node whose port is its index.
pub(super) fn member(index: u16, state: State) -> Member {
    let address = SocketAddr::from(([127, 0, 0, 1], index));
    Member {
        name: format!("node-{index}"),
        grpc: address,
        link: address,
        boot: 1,
        version: 1,
        state,
        instance: index.into(),
    }
}

pub(super) fn table(states: &[State]) -> Arc<Table> {
    let rows = (0..).zip(states);
    let base = rows.map(|(index, &state)| member(index, state)).collect();
    Arc::new(Table::new(&base))
}

pub(super) fn client(address: &str) -> Client {
    Client {
        address: address.parse().unwrap(),
        transport: Transport::Udp,
    }
}

pub(super) fn query(name: &str) -> Vec<u8> {
    let question = Question::new(name.parse().unwrap(), rtype::A);
    written(|out| question.write_query(out, 1, Edns::On))
}

/// A reply to [`query`] with one record.
pub(super) fn answer(name: &str) -> Vec<u8> {
    written(|out| dns::write_any(out, &Query::reread(&query(name)).unwrap()))
}

pub(super) fn request(names: &[&str]) -> Vec<u8> {
    let names = names.iter().map(|name| name.as_bytes());
    written(|out| batch::write_request(out, BATCH_NUMBER, names))
}

pub(super) fn first(items: &[Item]) -> Vec<u8> {
    written(|out| batch::write_first(out, BATCH_NUMBER, items.iter().copied()))
}

pub(super) fn second(items: &[(u16, Item)]) -> Vec<u8> {
    written(|out| batch::write_second(out, BATCH_NUMBER, items.iter().copied()))
}

pub(super) fn settings_without_cache() -> Settings {
    let mut config = Config::default();
    config.hot_answers.enabled = false;
    Settings::new(&config, "router".into(), 1)
}
