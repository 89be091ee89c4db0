//! The clock, and connections between hosts that can be cut and throttled.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use shardns_cluster::gossip::Outgoing;
use shardns_proto::grpc::envelope::Body;
use shardns_proto::grpc::prepare_reply::Readiness;
use shardns_proto::grpc::{Entries, PrepareRequest, Receipt, Shared, TableUpdate};
use shardns_server::clock::Now;

/// Nodes run on the first hosts, and routers on the rest.
pub(super) const NODE_HOSTS: usize = 8;
pub(super) const HOSTS: usize = NODE_HOSTS + 2;
const LATENCY: Duration = Duration::from_millis(1);
/// TCP sends a lost segment again after this, and then waits twice as long each time.
const RETRANSMISSION: Duration = Duration::from_millis(200);

pub(super) type Host = usize;

pub(super) fn address(host: Host, port: u16) -> SocketAddr {
    SocketAddr::from(([10, 0, 0, host as u8], port))
}

pub(super) fn host_at(address: SocketAddr) -> Host {
    match address.ip() {
        IpAddr::V4(address) => address.octets()[3].into(),
        IpAddr::V6(_) => unreachable!("the simulation has no IPv6"),
    }
}

/// One process. Another at the same host has another instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Process {
    pub(super) host: Host,
    pub(super) instance: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ConnectionId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Toward {
    Server,
    Client,
}

/// What travels on a connection.
#[derive(Debug)]
pub(super) enum Payload {
    Hello,
    Introduction(SocketAddr, Shared),
    Flush {
        name: String,
        update: Body,
    },
    Flushed,
    Put(Entries),
    Receipt(Result<Receipt, String>),
    Prepare(PrepareRequest),
    Readiness(Option<Readiness>),
    Watch,
    Table(Box<TableUpdate>),
    /// Frames of the link.
    Bytes(Vec<u8>),
    /// No such node runs at the host.
    Refused,
    Closed,
}

/// What a process is woken for.
pub(super) enum Delivery {
    Timer(Process),
    Gossip {
        from: Host,
        to: Host,
        message: Outgoing,
    },
    /// It is for whichever process has the host if `instance` is `None`.
    Payload {
        host: Host,
        instance: Option<u64>,
        connection: ConnectionId,
        payload: Payload,
    },
}

enum Event {
    Deliver(Delivery),
    Transmit(ConnectionId, Toward),
}

#[derive(Default)]
struct Pipe {
    waiting: VecDeque<Payload>,
    backoff: Duration,
}

struct Connection {
    client: Process,
    host: Host,
    server: Option<u64>,
    /// By [`Toward`].
    pipes: [Pipe; 2],
}

#[derive(Default)]
pub(super) struct Network {
    pub(super) now: Now,
    /// Connections that the first host makes to the second carry nothing.
    pub(super) cuts: [[bool; HOSTS]; HOSTS],
    /// The bytes a second that a host's replies on links are held to.
    pub(super) throttles: [Option<u32>; HOSTS],
    order: BinaryHeap<Reverse<(Now, u64)>>,
    events: BTreeMap<u64, Event>,
    connections: BTreeMap<ConnectionId, Connection>,
    numbers: u64,
}

impl Network {
    pub(super) fn is_cut(&self, from: Host, to: Host) -> bool {
        self.cuts[from][to]
    }

    pub(super) fn wake(&mut self, process: Process, at: Now) {
        self.schedule(at, Event::Deliver(Delivery::Timer(process)));
    }

    /// Gossip gives up on a message soon, so one that meets a cut is lost.
    pub(super) fn gossip(&mut self, from: Host, message: Outgoing) {
        let to = host_at(message.address);
        if !self.is_cut(from, to) {
            self.schedule(
                self.now + LATENCY,
                Event::Deliver(Delivery::Gossip { from, to, message }),
            );
        }
    }

    pub(super) fn connect(&mut self, client: Process, host: Host) -> ConnectionId {
        self.numbers += 1;
        let id = ConnectionId(self.numbers);
        self.connections.insert(
            id,
            Connection {
                client,
                host,
                server: None,
                pipes: Default::default(),
            },
        );
        id
    }

    /// Ties a connection to the process that has accepted it.
    pub(super) fn accept(&mut self, id: ConnectionId, instance: u64) {
        if let Some(connection) = self.connections.get_mut(&id) {
            connection.server = Some(instance);
        }
    }

    pub(super) fn send(&mut self, id: ConnectionId, toward: Toward, payload: Payload) {
        let Some(connection) = self.connections.get_mut(&id) else {
            return;
        };
        let pipe = &mut connection.pipes[toward as usize];
        // What is written while the front is on its way travels together.
        if pipe.waiting.len() > 1
            && let (Some(Payload::Bytes(last)), Payload::Bytes(more)) =
                (pipe.waiting.back_mut(), &payload)
        {
            return last.extend(more);
        }
        pipe.waiting.push_back(payload);
        if pipe.waiting.len() == 1 {
            self.transmit_next(id, toward);
        }
    }

    /// Closes all connections of a process that has ended. What it had not sent yet is lost.
    pub(super) fn end(&mut self, process: Process) {
        let mut closed = Vec::new();
        for (&id, connection) in &mut self.connections {
            let toward = match connection.server {
                _ if connection.client == process => Toward::Server,
                Some(instance) if instance == process.instance => Toward::Client,
                _ => continue,
            };
            connection.pipes[toward as usize].waiting.truncate(1);
            closed.push((id, toward));
        }
        for (id, toward) in closed {
            self.send(id, toward, Payload::Closed);
        }
    }

    /// Moves the clock to the next delivery, or to `until` if there is none before that.
    pub(super) fn next(&mut self, until: Now) -> Option<Delivery> {
        while let Some(&Reverse((at, number))) = self.order.peek()
            && at <= until
        {
            self.order.pop();
            self.now = self.now.max(at);
            let delivery = match self.events.remove(&number)? {
                Event::Deliver(delivery) => Some(delivery),
                Event::Transmit(id, toward) => self.transmit(id, toward),
            };
            if delivery.is_some() {
                return delivery;
            }
        }
        self.now = until;
        None
    }

    fn transmit(&mut self, id: ConnectionId, toward: Toward) -> Option<Delivery> {
        let connection = self.connections.get_mut(&id)?;
        let pipe = &mut connection.pipes[toward as usize];
        if self.cuts[connection.client.host][connection.host] {
            pipe.backoff = RETRANSMISSION.max(pipe.backoff * 2);
            let at = self.now + pipe.backoff;
            self.schedule(at, Event::Transmit(id, toward));
            return None;
        }
        pipe.backoff = Duration::ZERO;
        let payload = pipe.waiting.pop_front()?;
        let (host, instance) = match toward {
            Toward::Server => (connection.host, connection.server),
            Toward::Client => (connection.client.host, Some(connection.client.instance)),
        };
        if matches!(payload, Payload::Closed | Payload::Refused) {
            self.connections.remove(&id);
        } else {
            self.transmit_next(id, toward);
        }
        Some(Delivery::Payload {
            host,
            instance,
            connection: id,
            payload,
        })
    }

    fn transmit_next(&mut self, id: ConnectionId, toward: Toward) {
        let connection = &self.connections[&id];
        let Some(payload) = connection.pipes[toward as usize].waiting.front() else {
            return;
        };
        let delay = match (payload, self.throttles[connection.host]) {
            (Payload::Bytes(bytes), Some(rate)) if toward == Toward::Client => {
                Duration::from_secs(bytes.len() as u64) / rate
            }
            _ => Duration::ZERO,
        };
        self.schedule(self.now + LATENCY + delay, Event::Transmit(id, toward));
    }

    fn schedule(&mut self, at: Now, event: Event) {
        self.numbers += 1;
        self.order.push(Reverse((at, self.numbers)));
        self.events.insert(self.numbers, event);
    }
}
