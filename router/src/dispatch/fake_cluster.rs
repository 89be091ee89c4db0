//! A dispatcher among 3 nodes that answer by themselves, on a virtual clock and network.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use shardns_cluster::FlushLog;
use shardns_cluster::State::Live;
use shardns_proto::batch::{self, Code, Item, Request};
use shardns_proto::dns::{self, Name, Query, rcode};
use shardns_proto::link::{self, FetchResult, Frame, OnMiss};
use shardns_server::clock::Now;
use shardns_server::limits::Budget;
use shardns_server::observe::Counter;

use super::dispatcher::Dispatcher;
use super::fakes::{Mailbox, client, first, query, request, second, table, written};
use super::interface::{Action, LinkId, Settings};

/// The clock moves by so much, and a client asks once in each step.
const STEP: Duration = Duration::from_millis(2);
const UPSTREAM_TIMEOUT: Duration = Duration::from_millis(3600);

/// How clients ask.
#[derive(Clone, Copy, Debug)]
pub(super) enum Protocol {
    Dns,
    Batch,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Upstream {
    #[default]
    Working,
    Slow,
    Refusing,
    Silent,
}

/// A node holds all names under `warm.test` and no others. Those under `broken.test` always fail.
#[derive(Default)]
pub(super) struct Node {
    pub(super) upstream: Upstream,
    pub(super) instance: u64,
    /// The bytes that it can send in a step, if that is limited.
    pub(super) throttle: Option<usize>,
    /// A connection that is used while this holds never recovers, as if TCP had backed off for good.
    pub(super) is_cut: bool,
    pub(super) flushes: FlushLog,
    pub(super) hits: usize,
    pub(super) fetches: usize,
}

struct Connection {
    node: usize,
    outbox: Mailbox,
    is_dead: bool,
    /// The frames that wait for the upstream, and until when.
    later: VecDeque<(Now, Vec<u8>)>,
    frames: VecDeque<Vec<u8>>,
    /// The bytes of the first frame that the throttle has let through.
    credit: usize,
}

/// What became of the names that were asked.
#[derive(Debug, Default)]
pub(super) struct Tally {
    pub(super) failed: usize,
    pub(super) worst: Duration,
}

pub(super) struct FakeCluster {
    pub(super) nodes: [Node; 3],
    pub(super) closed_links: usize,
    pub(super) now: Now,
    dispatcher: Dispatcher<Mailbox, Mailbox>,
    connections: BTreeMap<LinkId, Connection>,
    protocol: Protocol,
    asked: usize,
    waiting: Vec<(Now, Mailbox)>,
    tally: Tally,
}

impl FakeCluster {
    pub(super) fn new(protocol: Protocol) -> Self {
        let settings = Settings {
            cluster: "test".into(),
            link_queue: 10_000,
            ..super::fakes::settings_without_cache()
        };
        let mut cluster = Self {
            nodes: [0, 1, 2].map(|instance| Node {
                instance,
                ..Node::default()
            }),
            closed_links: 0,
            now: Now::default(),
            dispatcher: Dispatcher::new(settings),
            connections: BTreeMap::new(),
            protocol,
            asked: 0,
            waiting: Vec::new(),
            tally: Tally::default(),
        };
        cluster.dispatcher.set_table(table(&[Live; 3]));
        cluster.wait(1000);
        cluster
    }

    /// Asks for new names in these zones in turn, for so many milliseconds.
    pub(super) fn load(&mut self, zones: &[&str], millis: u128) {
        for _ in 0..millis / STEP.as_millis() {
            self.asked += 1;
            self.ask(&format!(
                "n{}.{}",
                self.asked,
                zones[self.asked % zones.len()]
            ));
            self.step();
        }
    }

    pub(super) fn wait(&mut self, millis: u128) {
        for _ in 0..millis / STEP.as_millis() {
            self.step();
        }
    }

    /// Waits for all replies, and counts those since the last call. Failures in `broken.test` are left out.
    pub(super) fn finish(&mut self) -> Tally {
        let limit = self.now + batch::DEADLINE + Duration::from_secs(1);
        while !self.waiting.is_empty() {
            assert!(self.now < limit, "a client waits for ever");
            self.step();
        }
        std::mem::take(&mut self.tally)
    }

    /// Has a node tell its links of its flushes.
    pub(super) fn announce_flushes(&mut self, node: usize) {
        for connection in self.connections.values_mut() {
            if connection.node == node {
                connection.frames.push_back(self.nodes[node].flush_frame());
            }
        }
    }

    /// Puts new processes without flushes in the place of all nodes.
    pub(super) fn start_afresh(&mut self) {
        self.dispatcher.set_table(table(&[]));
        self.wait(100);
        for node in &mut self.nodes {
            node.flushes = FlushLog::default();
        }
        self.dispatcher.set_table(table(&[Live; 3]));
    }

    fn ask(&mut self, name: &str) {
        let mailbox = Mailbox::default();
        let from = client("10.0.0.1");
        match self.protocol {
            Protocol::Dns => {
                let message = query(name);
                self.dispatcher
                    .query(&Query::reread(&message).unwrap(), from, &mailbox, self.now);
            }
            Protocol::Batch => {
                let message = request(&[name]);
                let memory = Budget::new(1, Counter::LimitBatchMemory).take(1).unwrap();
                self.dispatcher.batch(
                    Request::parse(&message).unwrap(),
                    from,
                    &mailbox,
                    memory,
                    self.now,
                );
            }
        }
        if !name.ends_with("broken.test") {
            self.waiting.push((self.now, mailbox));
        }
    }

    fn step(&mut self) {
        self.now = self.now + STEP;
        self.dispatcher.tick(self.now);
        while let Some(action) = self.dispatcher.poll_action() {
            match action {
                Action::Connect {
                    link,
                    address,
                    outbox,
                } => {
                    let connection = Connection {
                        node: address.port().into(),
                        outbox,
                        is_dead: false,
                        later: VecDeque::new(),
                        frames: VecDeque::new(),
                        credit: 0,
                    };
                    self.connections.insert(link, connection);
                }
                Action::Close(link) => {
                    self.connections.remove(&link);
                    self.closed_links += 1;
                }
                Action::AskFallback { .. } => panic!("no fallback is configured"),
                Action::Report(_) => {}
            }
        }
        for (&id, connection) in &mut self.connections {
            for frame in connection.exchange(&mut self.nodes[connection.node], self.now) {
                self.dispatcher.receive(id, &frame, self.now);
            }
        }
        for (since, mailbox) in std::mem::take(&mut self.waiting) {
            match mailbox
                .take()
                .last()
                .and_then(|reply| self.protocol.result(reply))
            {
                Some(result) => {
                    self.tally.failed += usize::from(result == FetchResult::Failed);
                    self.tally.worst = self.tally.worst.max(self.now.since(since));
                }
                None => self.waiting.push((since, mailbox)),
            }
        }
    }
}

impl Protocol {
    pub(super) const BOTH: [Self; 2] = [Self::Dns, Self::Batch];

    /// What a client makes of a reply, unless another is to follow.
    fn result(self, reply: &[u8]) -> Option<FetchResult> {
        let is_answer = match self {
            Self::Dns => u16::from(reply[3] & 0x0f) == rcode::NOERROR,
            Self::Batch => {
                let (_, item) = batch::Reply::parse(reply).unwrap().items().next().unwrap();
                if item == Item::PENDING {
                    return None;
                }
                item == Code::NoAddress.into()
            }
        };
        Some(if is_answer {
            FetchResult::Answered
        } else {
            FetchResult::Failed
        })
    }
}

impl Connection {
    /// Gives the node what the router has sent, and returns the frames that reach the router.
    fn exchange(&mut self, node: &mut Node, now: Now) -> Vec<Vec<u8>> {
        let received = self.outbox.take();
        self.is_dead |= node.is_cut && !received.is_empty();
        if self.is_dead {
            return Vec::new();
        }
        for bytes in received {
            self.answer(Frame::parse(&bytes).unwrap().unwrap().0, node, now);
        }
        while self.later.front().is_some_and(|(due, _)| *due <= now) {
            self.frames
                .extend(self.later.pop_front().map(|(_, frame)| frame));
        }
        let Some(throttle) = node.throttle else {
            return self.frames.drain(..).collect();
        };
        let mut passed = Vec::new();
        self.credit += throttle;
        while let Some(length) = self.frames.front().map(Vec::len) {
            if length > self.credit {
                return passed;
            }
            self.credit -= length;
            passed.extend(self.frames.pop_front());
        }
        self.credit = 0;
        passed
    }

    fn answer(&mut self, frame: Frame<'_>, node: &mut Node, now: Now) {
        match frame {
            Frame::Hello { version, cluster } => {
                let name = format!("node-{}", self.node);
                self.send(Frame::NodeHello {
                    version,
                    instance: node.instance,
                    name: name.as_bytes(),
                    cluster,
                });
                self.frames.push_back(node.flush_frame());
            }
            Frame::Ping => self.send(Frame::Pong),
            Frame::Query {
                tag,
                on_miss,
                message,
                ..
            } => {
                let query = Query::reread(message).unwrap();
                let with = |code| {
                    reply(
                        tag,
                        &written(|out| dns::write_empty(out, &query, code, None)),
                    )
                };
                if on_miss != OnMiss::Refetch && node.holds(&query.question.name) {
                    self.frames.push_back(with(rcode::NOERROR));
                } else if on_miss == OnMiss::Decline {
                    self.frames.push_back(with(rcode::SERVFAIL));
                } else {
                    let (result, delay) = node.fetch(&query.question.name);
                    let code = match result {
                        FetchResult::Answered => rcode::NOERROR,
                        _ => rcode::SERVFAIL,
                    };
                    self.send_at(now + delay, tag, &query.question.name, result, with(code));
                }
            }
            Frame::Batch {
                tag,
                on_miss,
                message,
                ..
            } => {
                let (_, host) = Request::parse(message).unwrap().names().next().unwrap();
                let name = Name::from_host(host).unwrap();
                if on_miss != OnMiss::Refetch && node.holds(&name) {
                    return self
                        .frames
                        .push_back(reply(tag, &first(&[Code::NoAddress.into()])));
                }
                self.frames.push_back(reply(tag, &first(&[Item::PENDING])));
                if on_miss != OnMiss::Decline {
                    let (result, delay) = node.fetch(&name);
                    let code = match result {
                        FetchResult::Answered => Code::NoAddress,
                        _ => Code::Failure,
                    };
                    self.send_at(
                        now + delay,
                        tag,
                        &name,
                        result,
                        reply(tag, &second(&[(0, code.into())])),
                    );
                }
            }
            Frame::Control { .. } => {}
            other => panic!("a router has sent {other:?}"),
        }
    }

    fn send(&mut self, frame: Frame<'_>) {
        self.frames.push_back(written(|out| frame.write(out)));
    }

    fn send_at(&mut self, due: Now, tag: u32, name: &Name, result: FetchResult, reply: Vec<u8>) {
        let place = self.later.partition_point(|(other, _)| *other <= due);
        self.later.insert(place, (due, reply));
        self.later.insert(
            place,
            (
                due,
                written(|out| {
                    Frame::Fetched {
                        tag,
                        name_hash: name.placement(),
                        result,
                    }
                    .write(out)
                }),
            ),
        );
    }
}

impl Node {
    fn holds(&mut self, name: &Name) -> bool {
        let is_held = name.is_in(&"warm.test".parse().unwrap());
        self.hits += usize::from(is_held);
        is_held
    }

    fn fetch(&mut self, name: &Name) -> (FetchResult, Duration) {
        self.fetches += 1;
        match self.upstream {
            Upstream::Silent => (FetchResult::Failed, UPSTREAM_TIMEOUT),
            Upstream::Refusing => (FetchResult::Failed, STEP),
            _ if name.is_in(&"broken.test".parse().unwrap()) => (FetchResult::Failed, STEP),
            Upstream::Slow => (FetchResult::Answered, Duration::from_secs(3)),
            Upstream::Working => (FetchResult::Answered, STEP),
        }
    }

    fn flush_frame(&self) -> Vec<u8> {
        let log = link::encode_flushes(&self.flushes.to_wire());
        written(|out| Frame::Flushes { log: &log }.write(out))
    }
}

fn reply(tag: u32, message: &[u8]) -> Vec<u8> {
    written(|out| {
        Frame::Reply {
            tag,
            scope: None,
            message,
        }
        .write(out)
    })
}
