//! The dispatcher on a virtual clock, with the tests playing the nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use shardns_cluster::State::Live;
use shardns_proto::batch::{self, Code, Item, Request};
use shardns_proto::dns::{self, Extended, Name, Query, rcode};
use shardns_proto::link::{self, Frame};
use shardns_server::clock::Now;
use shardns_server::limits::Budget;
use shardns_server::observe::Counter;
use shardns_server::stream::Step;

use super::attempt::MAX_TRIES;
use super::dispatcher::Dispatcher;
use super::fakes::{Mailbox, answer, client, first, query, request, second, table, written};
use super::health::TICK;
use super::interface::{Action, LinkCounts, LinkError, LinkId, Settings};

const NAME: &str = "example.test";
const HELLO: Frame<'_> = Frame::Hello {
    version: link::FIRST_VERSION,
    cluster: b"test",
};

#[test]
fn failover_resends_what_was_open_to_the_standby() {
    let mut rig = Rig::new(3, 10);
    rig.ask();
    let owner = rig.take_one();
    rig.fail(owner.node);
    let standby = rig.take_one();
    assert_eq!(standby.message, query(NAME));
    let place = table(&[Live; 3]).place(NAME.parse::<Name>().unwrap().placement());
    assert_eq!(Some(owner.node), place.owner);
    assert_eq!(Some(standby.node), place.standby);
    assert_eq!(rig.counts.usable, 2);

    rig.reply(&standby, &answer(NAME));
    assert_eq!(rig.client.take(), [answer(NAME)]);
    assert_eq!(rig.dispatcher.open(), 0);
}

#[test]
fn tries_are_bounded_although_nodes_are_left() {
    let mut rig = Rig::new(6, 10);
    rig.ask();
    rig.ask_batch();
    for _ in 0..MAX_TRIES {
        assert!(rig.client.take().is_empty());
        let sent = rig.take_sent();
        assert_eq!(sent.len(), 2);
        rig.fail(sent[0].node);
    }
    assert!(rig.take_sent().is_empty());
    let failed = first(&[Code::Failure.into()]);
    assert_eq!(rig.client.take(), [servfail(Extended::NOT_READY), failed]);
    assert_eq!(rig.memory.used(), 0);
}

#[test]
fn a_full_link_refuses_until_a_reply_makes_room() {
    let mut rig = Rig::new(2, 1);
    rig.ask();
    rig.ask();
    rig.ask_batch();
    let refused = first(&[Code::Refused.into()]);
    assert_eq!(rig.client.take(), [servfail(Extended::OVERLOADED), refused]);
    let sent = rig.take_one();
    rig.reply(&sent, &answer(NAME));
    rig.ask();
    assert_eq!(rig.take_one().node, sent.node);
}

#[test]
fn a_failed_node_is_asked_again_after_its_back_off_and_hello() {
    let mut rig = Rig::new(2, 10);
    rig.ask();
    let owner = rig.take_one().node;
    let old = rig.links[&owner].id;
    rig.fail(owner);
    rig.take_one();
    rig.tick_after(Duration::from_millis(49));
    assert!(!rig.links.contains_key(&owner));
    assert_eq!(rig.dispatcher.next_tick(), Now::from_millis(50));
    rig.tick_after(Duration::from_millis(1));
    rig.ask();
    assert_ne!(rig.take_one().node, owner);

    rig.say(owner, HELLO);
    // Late news of the old link does not touch the new one, which has the same slot.
    rig.dispatcher.link_failed(old, &LinkError::Closed, rig.now);
    rig.ask();
    assert_eq!(rig.take_one().node, owner);
}

#[test]
fn a_node_that_has_left_finishes_what_is_open() {
    let mut rig = Rig::new(1, 10);
    rig.ask();
    let sent = rig.take_one();
    rig.dispatcher.set_table(table(&[]));
    rig.tick_after(TICK);
    assert_eq!(rig.counts, LinkCounts::default());
    rig.reply(&sent, &answer(NAME));
    assert_eq!(rig.client.take(), [answer(NAME)]);
    rig.tick_after(TICK);
    assert!(rig.links.is_empty());
}

#[test]
fn a_frame_that_makes_no_sense_ends_the_link() {
    let foreign = Frame::Hello {
        version: link::FIRST_VERSION,
        cluster: b"other",
    };
    let unasked = Frame::Reply {
        tag: 9,
        scope: None,
        message: &[],
    };
    for frame in [foreign, unasked, Frame::Ping] {
        let mut rig = Rig::new(1, 10);
        rig.ask();
        assert!(matches!(rig.say(0, frame), Step::Finish));
        assert!(rig.links.is_empty());
        assert_eq!(rig.client.take(), [servfail(Extended::NOT_READY)]);
    }
}

#[test]
fn a_pending_name_survives_failover_and_fails_at_the_deadline() {
    let mut rig = Rig::new(2, 10);
    let pending = first(&[Item::PENDING]);
    rig.ask_batch();
    let owner = rig.take_one();
    rig.reply(&owner, &pending);
    rig.fail(owner.node);
    let standby = rig.take_one();
    rig.reply(&standby, &pending);
    rig.tick_after(batch::DEADLINE - TICK);
    assert_eq!(rig.client.take(), [pending]);
    rig.tick_after(TICK);
    assert_eq!(rig.client.take(), [second(&[(0, Code::Failure.into())])]);

    rig.reply(&standby, &second(&[(0, Code::NoAddress.into())]));
    assert!(rig.client.take().is_empty());
    assert_eq!(rig.memory.used(), 0);
}

fn servfail(why: Extended) -> Vec<u8> {
    let message = query(NAME);
    let query = Query::reread(&message).unwrap();
    written(|out| dns::write_empty(out, &query, rcode::SERVFAIL, Some(why)))
}

struct Rig {
    dispatcher: Dispatcher<Mailbox, Mailbox>,
    /// The open links, by node.
    links: BTreeMap<usize, FakeLink>,
    counts: LinkCounts,
    client: Mailbox,
    memory: Arc<Budget>,
    now: Now,
}

struct FakeLink {
    id: LinkId,
    outbox: Mailbox,
}

/// A query or share that a node has received.
struct Sent {
    node: usize,
    tag: u32,
    message: Vec<u8>,
}

impl Rig {
    /// A dispatcher that so many live nodes have said hello to.
    fn new(nodes: usize, link_queue: usize) -> Self {
        let mut rig = Self {
            dispatcher: Dispatcher::new(Settings {
                cluster: "test".into(),
                link_queue,
                ..super::fakes::settings_without_cache()
            }),
            links: BTreeMap::new(),
            counts: LinkCounts::default(),
            client: Mailbox::default(),
            memory: Budget::new(10, Counter::LimitBatchMemory),
            now: Now::default(),
        };
        rig.dispatcher.set_table(table(&vec![Live; nodes]));
        rig.perform_actions();
        for node in 0..nodes {
            let hello = Frame::Hello {
                version: link::VERSION,
                cluster: b"test",
            };
            let hello = written(|out| hello.write(out));
            assert_eq!(rig.links[&node].outbox.take(), [hello]);
            rig.say(node, HELLO);
        }
        assert_eq!(rig.counts.live, nodes);
        rig
    }

    fn ask(&mut self) {
        let message = query(NAME);
        let query = Query::reread(&message).unwrap();
        let from = client("10.0.0.1");
        self.dispatcher.query(&query, from, &self.client, self.now);
    }

    fn ask_batch(&mut self) {
        let message = request(&[NAME]);
        let request = Request::parse(&message).unwrap();
        let memory = self.memory.take(1).unwrap();
        self.dispatcher
            .batch(request, client("10.0.0.1"), &self.client, memory, self.now);
    }

    fn say(&mut self, node: usize, frame: Frame<'_>) -> Step {
        let bytes = written(|out| frame.write(out));
        let id = self.links[&node].id;
        let step = self.dispatcher.receive(id, &bytes, self.now);
        self.perform_actions();
        step
    }

    fn reply(&mut self, to: &Sent, message: &[u8]) {
        let frame = Frame::Reply {
            tag: to.tag,
            scope: None,
            message,
        };
        assert!(matches!(self.say(to.node, frame), Step::Consumed(_)));
    }

    fn fail(&mut self, node: usize) {
        let id = self.links[&node].id;
        let error = LinkError::Closed;
        self.dispatcher.link_failed(id, &error, self.now);
        self.perform_actions();
    }

    fn tick_after(&mut self, period: Duration) {
        self.now = self.now + period;
        self.dispatcher.tick(self.now);
        self.perform_actions();
    }

    /// The queries and shares that the nodes have received since the last call.
    fn take_sent(&self) -> Vec<Sent> {
        let mut sent = Vec::new();
        for (&node, link) in &self.links {
            for bytes in link.outbox.take() {
                let (frame, _) = Frame::parse(&bytes).unwrap().unwrap();
                if let Frame::Query { tag, message, .. } | Frame::Batch { tag, message, .. } = frame
                {
                    let message = message.to_vec();
                    sent.push(Sent { node, tag, message });
                }
            }
        }
        sent
    }

    fn take_one(&self) -> Sent {
        let mut sent = self.take_sent();
        assert_eq!(sent.len(), 1);
        sent.remove(0)
    }

    fn perform_actions(&mut self) {
        while let Some(action) = self.dispatcher.poll_action() {
            match action {
                Action::Connect {
                    link: id,
                    address,
                    outbox,
                } => {
                    let node = address.port().into();
                    assert!(self.links.insert(node, FakeLink { id, outbox }).is_none());
                }
                Action::Close(id) => self.links.retain(|_, link| link.id != id),
                Action::AskFallback { .. } => panic!("no fallback is configured"),
                Action::Report(counts) => self.counts = counts,
            }
        }
    }
}
