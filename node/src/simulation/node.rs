//! A node without its threads and sockets. It stands in for `runtime/`, `front/` and `handoff/mover.rs`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use shardns_cache::snapshot::{self, Header};
use shardns_cache::{Cache, Loader, Record, Sizing};
use shardns_cluster::gossip::{Membership, Trouble};
use shardns_cluster::{FlushLog, HEARTBEAT, Member, Scope, State, Table};
use shardns_proto::grpc::envelope::Body;
use shardns_proto::grpc::{PrepareRequest, Shared, TableUpdate};
use shardns_server::clock::Now;
use shardns_server::config::Config;

use super::link::Links;
use super::network::{
    ConnectionId, Host, NODE_HOSTS, Network, Payload, Process, Toward, address, host_at,
};
use super::upstream::Upstream;
use crate::handoff::{Next, Progress, Proposal, Situation, Standing};
use crate::phase::Phase;
use crate::resolve::{Pipeline, Shields, Store};
use crate::runtime::shutdown::{self, Shutdown, Step};
use crate::settings::Settings;
use crate::upstream::Source;

/// These are the times of the real drivers.
const JOIN_PATIENCE: Duration = Duration::from_secs(2);
const GREET_EVERY: Duration = Duration::from_secs(2);
const CALL: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(20);

/// A node's state directory.
#[derive(Clone, Default)]
pub(super) struct Disk {
    cluster: Shared,
    snapshot: Option<Snapshot>,
}

#[derive(Clone)]
struct Snapshot {
    bytes: Vec<u8>,
    at: Now,
    flushed: FlushLog,
}

/// A call that waits for its reply.
enum Call {
    Hello,
    Put(u64),
    Prepare { proposal: u64, number: u64 },
    Flush(usize),
}

/// An operator's `shardns flush`, at the node that was asked.
pub(super) struct FlushCommand {
    pub(super) number: usize,
    open: usize,
    pub(super) has_failed: bool,
}

pub(super) struct Node {
    pub(super) process: Process,
    pub(super) config: Config,
    pub(super) disk: Disk,
    pub(super) membership: Membership,
    pub(super) table: Arc<Table>,
    pub(super) pipeline: Pipeline,
    pub(super) progress: Progress,
    pub(super) phase: Phase,
    pub(super) links: Links,
    pub(super) has_exited: bool,
    /// The flush commands that have returned since the world last looked.
    pub(super) returned: Vec<FlushCommand>,
    flushing: Vec<FlushCommand>,
    /// Until it has entered, the time at which it gives up waiting for a greeting.
    enter_at: Option<Now>,
    greet_at: Now,
    revision: u64,
    proposals: BTreeMap<u64, Proposal>,
    proposed: u64,
    shutdown: Option<(Shutdown, Option<Step>)>,
    calls: BTreeMap<ConnectionId, (Call, Now)>,
    watchers: Vec<ConnectionId>,
    heartbeat_at: Now,
    wake_at: Option<Now>,
}

impl Node {
    pub(super) fn start(
        process: Process,
        config: Config,
        sizing: Sizing,
        disk: Disk,
        now: Now,
    ) -> Self {
        let me = Member {
            name: config.name.clone().unwrap(),
            grpc: address(process.host, 1055),
            link: address(process.host, 1056),
            boot: now.millis() as u64,
            version: 0,
            state: State::Joining,
            instance: process.instance,
        };
        let settings = Settings::load(&config, None, now).unwrap();
        let (cache, flushed) = match &disk.snapshot {
            Some(snapshot) => (
                snapshot.load(sizing, &settings, now),
                snapshot.flushed.clone(),
            ),
            None => (Cache::new(sizing), FlushLog::default()),
        };
        let mut membership = Membership::new(me.clone(), None);
        for stored in [disk.cluster.clone(), flushed.to_wire()] {
            membership.receive(me.grpc, Body::Update(stored), now.millis());
        }
        Self {
            process,
            disk,
            membership,
            table: Arc::default(),
            pipeline: Pipeline {
                store: Arc::new(Store::new(settings, cache, flushed, &config.limits)),
                shields: Arc::new(Shields::new(&config.shield)),
                is_member: Box::new(|_| false),
            },
            progress: Progress::new(&config.cluster),
            phase: Phase::Starting,
            links: Links::default(),
            has_exited: false,
            returned: Vec::new(),
            flushing: Vec::new(),
            enter_at: Some(now + JOIN_PATIENCE),
            greet_at: now,
            revision: u64::MAX,
            proposals: BTreeMap::new(),
            proposed: 0,
            shutdown: None,
            calls: BTreeMap::new(),
            watchers: Vec::new(),
            heartbeat_at: now,
            wake_at: None,
            config,
        }
    }

    pub(super) fn me(&self) -> &Member {
        self.membership.me()
    }

    pub(super) fn store(&self) -> &Store {
        &self.pipeline.store
    }

    /// Whether it has no change of table in hand, and its copies are being made.
    pub(super) fn is_settled(&self) -> bool {
        self.proposals.is_empty() && self.progress.is_settled()
    }

    pub(super) fn drain(&mut self, now: Now) {
        if self.shutdown.is_none() {
            self.phase = Phase::Draining;
            self.proposals.clear();
            let shutdown = Shutdown::new(Duration::ZERO, self.config.cluster.drain_grace.0, now);
            self.shutdown = Some((shutdown, None));
        }
    }

    pub(super) fn remove(&mut self, name: &str, now: Now) {
        if let Some(row) = self.membership.base().get(name) {
            self.propose(
                row.with_state(State::Removed),
                now + self.config.cluster.drain_grace.0,
                now,
            );
        }
    }

    pub(super) fn reload(&mut self, now: Now) {
        let old = self.store().settings.load_full();
        let new = Settings::load(&self.config, Some(&old), now).unwrap();
        let outdated = self.store().replace_settings(new, now);
        self.store().publish_rules();
        if outdated > 0 {
            self.save(now);
        }
    }

    pub(super) fn flush(&mut self, number: usize, scope: &Scope, network: &mut Network) {
        let update = self.membership.flush(scope, network.now.millis() as u64);
        let rows = self
            .membership
            .base()
            .iter()
            .filter(|row| !row.is_tombstone());
        let others = Vec::from_iter(rows.filter(|row| row.name != self.me().name).cloned());
        self.flushing.push(FlushCommand {
            number,
            open: others.len(),
            has_failed: false,
        });
        for row in others {
            let payload = Payload::Flush {
                name: row.name,
                update: update.clone(),
            };
            self.call(host_at(row.grpc), Call::Flush(number), payload, network);
        }
    }

    pub(super) fn save(&mut self, now: Now) {
        let store = self.store();
        let settings = store.settings.load();
        let source = |record: &Record<'_>| settings.source(record).to_wire();
        let mut bytes = Vec::new();
        snapshot::save(
            &mut bytes,
            &Header::default(),
            &store.cache,
            now.millis(),
            source,
        )
        .unwrap();
        let flushed = store.flushed.blocking_read().log().clone();
        self.disk.snapshot = Some(Snapshot {
            bytes,
            at: now,
            flushed,
        });
    }

    pub(super) fn receive(&mut self, id: ConnectionId, payload: Payload, network: &mut Network) {
        if let Some((call, _)) = self.calls.remove(&id) {
            network.send(id, Toward::Server, Payload::Closed);
            return self.returned(call, payload, network);
        }
        let now = network.now;
        network.accept(id, self.process.instance);
        let reply = match payload {
            Payload::Hello => Payload::Introduction(self.me().grpc, self.membership.shared()),
            Payload::Flush { name, .. } if name != self.me().name => Payload::Refused,
            Payload::Flush { update, .. } => {
                self.membership
                    .receive(self.me().grpc, update, now.millis());
                self.follow_membership(network);
                Payload::Flushed
            }
            Payload::Put(message) => {
                let result = self.handoff(now, |progress, situation| {
                    progress.receive(&message, situation)
                });
                Payload::Receipt(result.map_err(|status| status.message().into()))
            }
            Payload::Prepare(request) if request.instance != self.process.instance => {
                Payload::Readiness(None)
            }
            Payload::Prepare(request) => {
                let change = Member::from_wire(&request.change.unwrap()).unwrap();
                let table = Some(request.table);
                Payload::Readiness(Some(
                    self.handoff(now, |progress, at| progress.prepare(&change, table, at)),
                ))
            }
            Payload::Watch if self.phase == Phase::Serving => {
                self.watchers.push(id);
                self.table_update()
            }
            // The link port is served once the node has entered the cluster.
            Payload::Bytes(bytes) if self.enter_at.is_none() => {
                return self.links.receive(
                    id,
                    &bytes,
                    self.membership.me(),
                    &self.pipeline,
                    network,
                );
            }
            Payload::Watch | Payload::Bytes(_) => Payload::Refused,
            Payload::Closed => {
                self.watchers.retain(|watcher| *watcher != id);
                return self.links.close(id);
            }
            // The reply to a call that has been given up.
            _ => return,
        };
        network.send(id, Toward::Client, reply);
    }

    /// Does all that is due, and asks to be woken for the rest.
    pub(super) fn run(&mut self, network: &mut Network, upstream: &mut Upstream) {
        let now = network.now;
        if self.membership.deadline() <= now.millis() {
            self.membership.tick(now.millis());
        }
        self.greet(network);
        let late = Vec::from_iter(
            self.calls
                .extract_if(.., |_, (_, deadline)| *deadline <= now),
        );
        for (id, (call, _)) in late {
            network.send(id, Toward::Server, Payload::Closed);
            self.returned(call, Payload::Closed, network);
        }
        self.follow_membership(network);
        let mut wake = self.greet_at.min(self.heartbeat_at.max(now + POLL));
        wake = wake.min(self.shut_down(now));
        wake = wake.min(self.run_proposals(network));
        self.follow_membership(network);
        wake = wake.min(self.run_handoff(network));
        let path = self.process.host;
        wake = wake.min(self.links.run(&self.pipeline, path, upstream, network));
        if now >= self.heartbeat_at {
            self.heartbeat_at = now + HEARTBEAT;
            for &watcher in &self.watchers {
                network.send(watcher, Toward::Client, Payload::Table(Box::default()));
            }
        }
        self.returned
            .extend(self.flushing.extract_if(.., |command| command.open == 0));

        let gossip_at = Now::from_millis(self.membership.deadline().max(now.millis() + 1) as u64);
        let deadlines = self.calls.values().map(|(_, deadline)| *deadline);
        wake = deadlines
            .chain(self.enter_at)
            .fold(wake.min(gossip_at), Now::min);
        if self.wake_at.is_none_or(|at| at <= now || wake < at) {
            self.wake_at = Some(wake);
            network.wake(self.process, wake);
        }
    }

    /// The join targets stand for a name that resolves to every host.
    fn greet(&mut self, network: &mut Network) {
        let now = network.now;
        if now >= self.greet_at {
            self.greet_at = now + GREET_EVERY;
            for host in (0..NODE_HOSTS)
                .filter(|&host| host != self.process.host)
                .collect::<Vec<_>>()
            {
                let is_known = self
                    .membership
                    .base()
                    .iter()
                    .any(|row| row.is_up() && host_at(row.grpc) == host);
                if self.enter_at.is_some() || !is_known {
                    self.call(host, Call::Hello, Payload::Hello, network);
                }
            }
        }
        if self.enter_at.take_if(|at| *at <= now).is_some() {
            self.membership.enter(now.millis());
        }
    }

    fn follow_membership(&mut self, network: &mut Network) {
        let now = network.now;
        if self.enter_at.is_none() {
            match self.membership.trouble() {
                // No two processes of the simulation run under one name.
                Some(Trouble::Rival(_)) => self.membership.enter(now.millis()),
                Some(Trouble::Removed) => self.drain(now),
                None => {}
            }
            let is_going_live = self
                .proposals
                .values()
                .any(|proposal| proposal.change().is_live());
            if self.shutdown.is_none() && !self.me().is_live() && !is_going_live {
                self.propose(
                    self.me().with_state(State::Live),
                    now + self.config.cluster.drain_grace.0,
                    now,
                );
            }
        }
        for message in self.membership.take_messages() {
            network.gossip(self.process.host, message);
        }
        if self.revision == self.membership.revision() {
            return;
        }
        self.revision = self.membership.revision();
        self.store().catch_up(self.membership.flushes(), now);
        self.links.announce(&self.pipeline, network);
        let shared = self.membership.shared();
        if shared.members != self.disk.cluster.members || self.table.nodes().is_empty() {
            self.table = Arc::new(Table::new(self.membership.base()));
            for &watcher in &self.watchers {
                network.send(watcher, Toward::Client, self.table_update());
            }
        }
        self.disk.cluster = shared;
    }

    fn table_update(&self) -> Payload {
        let table = Shared {
            members: self.membership.base().to_wire(),
            ..Shared::default()
        };
        Payload::Table(Box::new(TableUpdate {
            table: Some(table),
            sender: Some(self.me().to_wire()),
        }))
    }

    fn shut_down(&mut self, now: Now) -> Now {
        let Some((mut shutdown, mut step)) = self.shutdown.take() else {
            return now + GREET_EVERY;
        };
        while !self.has_exited && !step.is_some_and(|step| self.is_under_way(step, now)) {
            let me = self.me().clone();
            let base = self.membership.base();
            let situation = shutdown::Situation {
                own_state: me.state,
                is_live_in_table: base.get(&me.name).is_some_and(Member::is_live),
                saves: true,
                has_heirs: base.iter().any(|row| row.is_live() && row.name != me.name),
                open: self.store().flights.len(),
            };
            match *step.insert(shutdown.next(situation, now)) {
                Step::Wait(_) => {}
                Step::SaveFirst { .. } => self.save(now),
                Step::HandOver { deadline } => {
                    self.progress.leave();
                    self.propose(me.with_state(State::Dead), deadline, now);
                }
                Step::Leave(state) => {
                    self.proposals.clear();
                    self.membership.set_state(state, now.millis());
                    self.phase = Phase::Drained;
                }
                Step::SendLatecomers { .. } => self.progress.leave(),
                Step::Save { .. } => {
                    self.save(now);
                    self.has_exited = true;
                }
            }
        }
        self.shutdown = Some((shutdown, step));
        now + POLL
    }

    fn is_under_way(&mut self, step: Step, now: Now) -> bool {
        match step {
            Step::Wait(until) => now < until,
            Step::HandOver { .. } => {
                !self.proposals.is_empty()
                    && !self.handoff(now, |progress, at| progress.has_no_heirs(at))
            }
            Step::SendLatecomers { deadline } => {
                now < deadline && !self.handoff(now, |progress, at| progress.is_done(at))
            }
            _ => false,
        }
    }

    fn propose(&mut self, change: Member, deadline: Now, now: Now) {
        self.proposed += 1;
        self.proposals.insert(
            self.proposed,
            Proposal::new(change, self.me().state, deadline, now),
        );
    }

    fn run_proposals(&mut self, network: &mut Network) -> Now {
        let now = network.now;
        let mut wake = now + GREET_EVERY;
        for (key, mut proposal) in std::mem::take(&mut self.proposals) {
            let change = proposal.change().clone();
            let standing = loop {
                match proposal.poll(&self.table, now) {
                    Standing::Ask(ask) if ask.peer.instance == self.process.instance => {
                        let table = Some(ask.table);
                        let readiness =
                            self.handoff(now, |progress, at| progress.prepare(&change, table, at));
                        proposal.answered(ask.number, Some(readiness), now);
                    }
                    Standing::Ask(ask) => {
                        let request = PrepareRequest {
                            cluster: String::new(),
                            change: Some(change.to_wire()),
                            instance: ask.peer.instance,
                            table: ask.table,
                        };
                        let call = Call::Prepare {
                            proposal: key,
                            number: ask.number,
                        };
                        self.call(
                            host_at(ask.peer.grpc),
                            call,
                            Payload::Prepare(request),
                            network,
                        );
                    }
                    standing => break standing,
                }
            };
            match (standing, change.state) {
                (Standing::Wait(until), _) => {
                    wake = wake.min(until);
                    self.proposals.insert(key, proposal);
                }
                (_, State::Live) => {
                    self.membership.set_state(State::Live, now.millis());
                    self.phase = self.phase.max(Phase::Serving);
                }
                (_, State::Removed) => self.membership.remove(&change.name, now.millis()),
                // The shutdown goes on with its next step at once.
                _ => wake = now,
            }
        }
        wake
    }

    fn run_handoff(&mut self, network: &mut Network) -> Now {
        for _ in 0..10_000 {
            match self.handoff(network.now, Progress::poll) {
                Next::Send {
                    number,
                    peer,
                    message,
                } => {
                    self.call(
                        host_at(peer.grpc),
                        Call::Put(number),
                        Payload::Put(message),
                        network,
                    );
                }
                Next::Continue => {}
                Next::Wait(until) => return until,
            }
        }
        panic!("the hand-off of {} never rests", self.me().name);
    }

    fn handoff<R>(&mut self, now: Now, act: impl FnOnce(&mut Progress, &Situation<'_>) -> R) -> R {
        let situation = Situation {
            store: &self.pipeline.store,
            table: &self.table,
            me: self.membership.me(),
            phase: self.phase,
            now,
        };
        act(&mut self.progress, &situation)
    }

    fn call(&mut self, host: Host, call: Call, payload: Payload, network: &mut Network) {
        let id = network.connect(self.process, host);
        network.send(id, Toward::Server, payload);
        self.calls.insert(id, (call, network.now + CALL));
    }

    fn returned(&mut self, call: Call, reply: Payload, network: &mut Network) {
        let now = network.now;
        match (call, reply) {
            (Call::Hello, Payload::Introduction(from, shared)) => {
                self.membership
                    .receive(from, Body::Offer(shared), now.millis());
                self.enter_at = self.enter_at.map(|_| now);
            }
            (Call::Hello, _) => {}
            (Call::Put(number), Payload::Receipt(result)) => {
                self.progress.sent(number, result, now)
            }
            (Call::Put(number), other) => {
                self.progress.sent(number, Err(format!("{other:?}")), now)
            }
            (Call::Prepare { proposal, number }, reply) => {
                let readiness = if let Payload::Readiness(readiness) = reply {
                    readiness
                } else {
                    None
                };
                if let Some(proposal) = self.proposals.get_mut(&proposal) {
                    proposal.answered(number, readiness, now);
                }
            }
            (Call::Flush(number), reply) => {
                for command in self
                    .flushing
                    .iter_mut()
                    .filter(|command| command.number == number)
                {
                    command.open -= 1;
                    command.has_failed |= !matches!(reply, Payload::Flushed | Payload::Refused);
                }
            }
        }
    }
}

impl Snapshot {
    fn load(&self, sizing: Sizing, settings: &Settings, now: Now) -> Cache {
        let mut loader = Loader::new(sizing);
        let reader = snapshot::Reader::open(&self.bytes[..]).unwrap();
        let now = now.millis();
        let load = |record: Record<'_>, source| {
            if settings.accepts(&record, Source::from_wire(source)) {
                settings.within_bounds(&record, now, |record| loader.add(record, now));
            }
        };
        reader.records(self.at.millis(), load).unwrap();
        loader.finish()
    }
}
