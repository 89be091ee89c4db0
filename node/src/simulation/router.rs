//! A router without its threads and sockets: one dispatcher and its watch.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use shardns_cluster::{StreamId, WatchAction, WatchEvent, WatchSchedule};
use shardns_proto::dns::{Query, Transport};
use shardns_proto::link::Client;
use shardns_router::dispatch::{Action, Dispatcher, LinkError, LinkId, Settings, Sink};
use shardns_server::clock::Now;
use shardns_server::config::Config;
use shardns_server::stream::Step;

use super::network::{
    ConnectionId, Host, NODE_HOSTS, Network, Payload, Process, Toward, address, host_at,
};

/// One router has no cache, so that clients also see what the nodes do.
pub(super) const WITHOUT_CACHE: Host = NODE_HOSTS;

/// The messages that have been written and not yet taken.
#[derive(Clone, Default)]
pub(super) struct Messages(Rc<RefCell<Vec<Vec<u8>>>>);

impl Sink for Messages {
    fn send(&self, write: impl FnOnce(&mut Vec<u8>)) {
        let mut message = Vec::new();
        write(&mut message);
        self.0.borrow_mut().push(message);
    }
}

impl Messages {
    pub(super) fn take(&self) -> Vec<Vec<u8>> {
        self.0.take()
    }
}

pub(super) struct Router {
    pub(super) process: Process,
    pub(super) dispatcher: Dispatcher<Messages, Messages>,
    pub(super) watch: WatchSchedule,
    /// The replies to clients.
    pub(super) replies: Messages,
    links: BTreeMap<ConnectionId, (LinkId, Messages)>,
    streams: BTreeMap<ConnectionId, StreamId>,
    rng: SmallRng,
    wake_at: Option<Now>,
}

impl Router {
    pub(super) fn start(process: Process) -> Self {
        let mut config = Config::default();
        config.hot_answers.enabled = process.host != WITHOUT_CACHE;
        Self {
            process,
            dispatcher: Dispatcher::new(Settings::new(&config, "router".into(), process.instance)),
            watch: WatchSchedule::new(vec!["nodes:1055".into()]),
            replies: Messages::default(),
            links: BTreeMap::new(),
            streams: BTreeMap::new(),
            rng: SmallRng::seed_from_u64(process.instance),
            wake_at: None,
        }
    }

    pub(super) fn ask(&mut self, message: &[u8], now: Now) {
        let client = Client {
            address: [127, 0, 0, 1].into(),
            transport: Transport::Udp,
        };
        self.dispatcher
            .query(&Query::reread(message).unwrap(), client, &self.replies, now);
    }

    pub(super) fn receive(&mut self, id: ConnectionId, payload: Payload, now: Now) {
        if let Some(&stream) = self.streams.get(&id) {
            let event = match payload {
                Payload::Table(update) => WatchEvent::Received(stream, *update),
                other => WatchEvent::Failed(stream, format!("{other:?}")),
            };
            self.watch.handle(event, since_start(now));
        } else if let Some(&(link, _)) = self.links.get(&id) {
            let Payload::Bytes(bytes) = payload else {
                return self.dispatcher.link_failed(link, &LinkError::Closed, now);
            };
            let mut rest = &bytes[..];
            while !rest.is_empty()
                && let Step::Consumed(length) = self.dispatcher.receive(link, rest, now)
            {
                rest = &rest[length..];
            }
        }
    }

    /// Does all that is due. The router's join target resolves to the `running` hosts.
    pub(super) fn run(&mut self, running: impl Fn() -> Vec<Host>, network: &mut Network) {
        let now = network.now;
        self.run_watch(running, network);
        if self.dispatcher.next_tick() <= now {
            self.dispatcher.tick(now);
        }
        while let Some(action) = self.dispatcher.poll_action() {
            match action {
                Action::Connect {
                    link,
                    address,
                    outbox,
                } => {
                    let id = network.connect(self.process, host_at(address));
                    self.links.insert(id, (link, outbox));
                }
                Action::Close(closed) => {
                    for (id, _) in self.links.extract_if(.., |_, (link, _)| *link == closed) {
                        network.send(id, Toward::Server, Payload::Closed);
                    }
                }
                Action::Report(_) => {}
                Action::AskFallback { .. } => unreachable!("no fallback is configured"),
            }
        }
        for (&id, (_, outbox)) in &self.links {
            let bytes = outbox.take().concat();
            if !bytes.is_empty() {
                network.send(id, Toward::Server, Payload::Bytes(bytes));
            }
        }
        let watch_at = self
            .watch
            .deadline()
            .map(|deadline| Now::default() + deadline);
        let wake = watch_at
            .into_iter()
            .fold(self.dispatcher.next_tick(), Now::min);
        let wake = wake.max(now + Duration::from_millis(1));
        if self.wake_at.is_none_or(|at| at <= now || wake < at) {
            self.wake_at = Some(wake);
            network.wake(self.process, wake);
        }
    }

    fn run_watch(&mut self, running: impl Fn() -> Vec<Host>, network: &mut Network) {
        let now = since_start(network.now);
        let mut actions = self.watch.poll(now, &mut self.rng);
        while !actions.is_empty() {
            for action in actions {
                match action {
                    WatchAction::Open(stream, address) => {
                        let id = network.connect(self.process, host_at(address));
                        network.send(id, Toward::Server, Payload::Watch);
                        self.streams.insert(id, stream);
                    }
                    WatchAction::Close(closed, ..) => {
                        for (id, _) in self.streams.extract_if(.., |_, stream| *stream == closed) {
                            network.send(id, Toward::Server, Payload::Closed);
                        }
                    }
                    WatchAction::Resolve(target) => {
                        let addresses = running()
                            .into_iter()
                            .map(|host| address(host, 1055))
                            .collect();
                        self.watch
                            .handle(WatchEvent::Resolved { target, addresses }, now);
                    }
                    WatchAction::Publish(table) => self.dispatcher.set_table(table),
                }
            }
            actions = self.watch.poll(now, &mut self.rng);
        }
    }
}

fn since_start(now: Now) -> Duration {
    now.since(Now::default())
}
