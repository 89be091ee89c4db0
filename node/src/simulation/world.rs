//! Plays one scenario: it starts the cluster, keeps traffic on it, causes the faults and checks the end.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use shardns_cache::{Found, Key, Policy, Sizing, ViewId};
use shardns_cluster::Scope;
use shardns_proto::dns::{Name, Question, rtype};
use shardns_server::clock::Now;
use shardns_server::config::Config;

use super::faults::{Fault, Kind, LONGEST_FAULT, Scenario};
use super::judge::Judge;
use super::network::{
    Delivery, HOSTS, Host, NODE_HOSTS, Network, Payload, Process, Toward, address,
};
use super::node::{Disk, Node};
use super::router::{Router, WITHOUT_CACHE};
use super::upstream::{BUSY, PARKED, POPULAR, Path, Upstream, name};
use crate::phase::Phase;
use crate::testing::config;

/// A query is sent this often, to the routers in turn.
const QUERY_EVERY: Duration = Duration::from_millis(10);
/// The entries that a node holds when it is full, and when it never is.
const FULL: usize = 100;
const ROOMY: usize = 4000;
const POPULAR_NAMES: usize = 16;
const MOST_REFETCHED: usize = 2;
const PARKED_NAMES: usize = 150;
const BUSY_NAMES: f64 = 3000.0;
/// The time that the cluster gets to come to rest after the last fault has ended.
const CALM_WITHIN: u64 = 60_000;
/// Planned changes leave at least this many nodes serving.
const FEWEST: usize = 2;

/// A node that is not running.
struct Stopped {
    config: Config,
    disk: Disk,
}

pub(super) struct World<'a> {
    scenario: &'a Scenario,
    rng: SmallRng,
    network: Network,
    upstream: Upstream,
    judge: Judge,
    nodes: [Option<Node>; NODE_HOSTS],
    stopped: Vec<Stopped>,
    routers: Vec<Router>,
    named: usize,
    queries: usize,
    /// The faults that are yet to end, each with its time.
    endings: Vec<(Now, Fault)>,
    /// The names that must stay cached.
    kept: Vec<Name>,
    refetched: usize,
    is_tracing: bool,
}

impl<'a> World<'a> {
    pub(super) fn new(scenario: &'a Scenario) -> Self {
        let mut rng = SmallRng::seed_from_u64(!scenario.seed);
        let routers = (NODE_HOSTS..HOSTS).map(|host| {
            Router::start(Process {
                host,
                instance: rng.random(),
            })
        });
        Self {
            scenario,
            routers: routers.collect(),
            rng,
            network: Network::default(),
            upstream: Upstream::default(),
            judge: Judge::default(),
            nodes: Default::default(),
            stopped: Vec::new(),
            named: 0,
            queries: 0,
            endings: Vec::new(),
            kept: Vec::new(),
            refetched: 0,
            is_tracing: std::env::var_os("SHARDNS_SIMULATION_TRACE").is_some(),
        }
    }

    /// Returns a hash of all that the clients saw, or the promise that was broken.
    pub(super) fn play(mut self) -> Result<u64, String> {
        let result = self.play_all();
        result
            .map(|()| self.judge.digest)
            .map_err(|why| format!("at {} ms, {why}", self.network.now.millis()))
    }

    fn play_all(&mut self) -> Result<(), String> {
        for host in 0..self.scenario.nodes {
            self.join(host);
        }
        self.come_to_rest()?;
        self.warm_up()?;
        let start = self.network.now;
        // A crash after this leaves a snapshot that could bring a flushed answer back.
        for host in self.running() {
            self.with_node(host, |node, _| node.save(start));
        }
        if self.scenario.kind == Kind::Storm {
            self.kept.clear();
        }
        for (millis, fault) in &self.scenario.faults {
            self.run_until(start + Duration::from_millis(*millis))?;
            self.trace(format_args!("{fault:?}"));
            self.cause(fault);
        }
        if self.scenario.kind == Kind::Storm {
            self.run_for(LONGEST_FAULT)?;
        }
        self.come_to_rest()?;
        self.check_kept("the faults")?;

        // Whatever has happened, the standby copies are back in place for the next failure.
        self.warm_up()?;
        self.come_to_rest()?;
        let running = self.running();
        if running.len() > 1 {
            let host = running[self.rng.random_range(0..running.len())];
            self.trace(format_args!("the last crash, of host {host}"));
            self.cause(&Fault::Crash(host));
            self.come_to_rest()?;
            self.check_kept("the last crash")?;
        }
        Ok(())
    }

    /// Makes the popular names popular and fills the caches.
    fn warm_up(&mut self) -> Result<(), String> {
        let popular = (0..POPULAR_NAMES).map(|number| name(number, POPULAR));
        let mut names = Vec::new();
        if self.scenario.kind == Kind::RoomyMaintenance {
            names.extend((0..PARKED_NAMES).map(|number| name(number, PARKED)));
        }
        let kept = names.iter().cloned().chain(popular.clone()).collect();
        self.kept.clear();
        if self.queries < FULL * NODE_HOSTS {
            names.extend((0..FULL * self.scenario.nodes).map(|_| self.busy_name()));
        }
        for name in names {
            self.ask_at(WITHOUT_CACHE, name)?;
        }
        for _ in 0..8 {
            for name in popular.clone() {
                self.ask_at(WITHOUT_CACHE, name)?;
            }
            self.run_for(100)?;
        }
        self.run_for(1000)?;
        self.kept = kept;
        Ok(())
    }

    fn cause(&mut self, fault: &Fault) {
        let now = self.network.now;
        if matches!(fault, Fault::LoseUpstream { .. }) {
            self.judge.note_upstream_lost(now);
        }
        let can_spare = self.serving().count() > FEWEST;
        match *fault {
            Fault::Crash(host) if self.running().len() > 1 => self.crash(host),
            Fault::Drain(host) if can_spare => self.with_node(host, |node, _| node.drain(now)),
            Fault::Remove(host) if can_spare => self.remove(host),
            Fault::Restart { at } if self.nodes[at].is_none() && !self.stopped.is_empty() => {
                let Stopped { config, disk } = self.stopped.remove(0);
                self.start(at, config, disk);
            }
            Fault::Join { at } if self.nodes[at].is_none() => self.join(at),
            Fault::LowerMaxTtl(host) => self.with_node(host, |node, _| {
                node.config.cache.max_ttl = "600s".parse().unwrap();
                node.reload(now);
            }),
            Fault::Reroute(host) => self.with_node(host, |node, _| {
                let forward = format!("[{{zone: {}, upstreams: [127.0.0.2:9]}}]", BUSY[0]);
                node.config.forward = serde_yaml::from_str(&forward).unwrap();
                node.reload(now);
            }),
            Fault::FlushZone { at, zone } => self.flush(at, Scope::Zone(zone.parse().unwrap())),
            Fault::FlushName { at, rank } => self.flush(at, Scope::Name(ranked(rank))),
            Fault::Cut { millis, .. }
            | Fault::Isolate { millis, .. }
            | Fault::Throttle { millis, .. }
            | Fault::LoseUpstream { millis, .. } => {
                self.endings
                    .push((now + Duration::from_millis(millis), fault.clone()));
                self.apply_lasting_faults();
            }
            _ => {}
        }
        self.note_paths();
    }

    fn apply_lasting_faults(&mut self) {
        let network = &mut self.network;
        network.cuts = Default::default();
        network.throttles = Default::default();
        self.upstream.paths = Default::default();
        for (_, fault) in &self.endings {
            match *fault {
                Fault::Cut {
                    ref from, ref to, ..
                } => {
                    for &from in from {
                        for &to in to.iter().filter(|&&to| to != from) {
                            network.cuts[from][to] = true;
                        }
                    }
                }
                Fault::Isolate { host, .. } => {
                    for other in (0..NODE_HOSTS).filter(|&other| other != host) {
                        network.cuts[host][other] = true;
                        network.cuts[other][host] = true;
                    }
                }
                // It is half of what a node has to say at this rate of queries.
                Fault::Throttle { host, .. } => network.throttles[host] = Some(500),
                Fault::LoseUpstream { host, path, .. } => self.upstream.paths[host] = path,
                _ => {}
            }
        }
    }

    fn join(&mut self, host: Host) {
        self.named += 1;
        let mut config = config();
        config.name = Some(format!("node-{}", self.named));
        config.cluster.handoff_per_second = self.scenario.handoff_per_second;
        // A longer time would make a node fail for longer than its upstream has.
        config.cache.failure_ttl = "1s".parse().unwrap();
        self.start(host, config, Disk::default());
    }

    fn start(&mut self, host: Host, config: Config, disk: Disk) {
        let entries = if self.scenario.kind == Kind::RoomyMaintenance {
            ROOMY
        } else {
            FULL
        };
        let sizing = Sizing {
            max_memory: 64 << 20,
            max_entries: Some(entries),
            policy: Policy::Lirs,
            standby_percent: config.cluster.standby_percent,
        };
        let process = Process {
            host,
            instance: self.rng.random(),
        };
        self.nodes[host] = Some(Node::start(process, config, sizing, disk, self.network.now));
        self.with_node(host, |_, _| {});
    }

    fn crash(&mut self, host: Host) {
        if let Some(node) = &self.nodes[host] {
            // Only popular names have a second copy.
            let is_lost = |name: &Name| super::upstream::is_in(name, PARKED) && holds(node, name);
            self.kept.retain(|name| !is_lost(name));
        }
        self.stop(host);
    }

    fn stop(&mut self, host: Host) {
        if let Some(node) = self.nodes[host].take() {
            self.network.end(node.process);
            self.stopped.push(Stopped {
                config: node.config,
                disk: node.disk,
            });
        }
    }

    fn remove(&mut self, host: Host) {
        let now = self.network.now;
        let name = self.nodes[host].as_ref().map(|node| node.me().name.clone());
        let asked = self
            .serving()
            .map(|node| node.process.host)
            .find(|&asked| asked != host);
        if let (Some(name), Some(asked)) = (name, asked) {
            self.with_node(asked, |node, _| node.remove(&name, now));
        }
    }

    fn flush(&mut self, host: Host, scope: Scope) {
        if self.serving().any(|node| node.process.host == host) {
            let number = self.judge.note_flush(scope.clone(), self.network.now);
            self.with_node(host, |node, network| node.flush(number, &scope, network));
        }
    }

    /// Lets `act` change a node if it is running, and then lets the node do what is due.
    fn with_node(&mut self, host: Host, act: impl FnOnce(&mut Node, &mut Network)) {
        let Some(node) = &mut self.nodes[host] else {
            return;
        };
        let before = (node.phase, node.table.fingerprint());
        act(node, &mut self.network);
        node.run(&mut self.network, &mut self.upstream);
        for command in node
            .returned
            .drain(..)
            .filter(|command| !command.has_failed)
        {
            self.judge
                .note_flush_succeeded(command.number, self.network.now);
        }
        let has_changed = before != (node.phase, node.table.fingerprint());
        if self.is_tracing && has_changed {
            let rows = node
                .table
                .nodes()
                .iter()
                .map(|row| format!("{} {:?}", row.name, row.state));
            let rows = rows.collect::<Vec<_>>().join(", ");
            println!(
                "{:>7} {} at {host} is {:?}: {rows}",
                self.network.now.millis(),
                node.me().name,
                node.phase
            );
        }
        if node.has_exited {
            self.stop(host);
        }
        if has_changed {
            self.note_paths();
        }
    }

    fn with_router(&mut self, host: Host, act: impl FnOnce(&mut Router)) -> Result<(), String> {
        let router = &mut self.routers[host - NODE_HOSTS];
        act(router);
        let running = || {
            (0..NODE_HOSTS)
                .filter(|&host| self.nodes[host].is_some())
                .collect()
        };
        router.run(running, &mut self.network);
        for reply in router.replies.take() {
            self.judge.judge(&reply, &self.upstream, self.network.now)?;
        }
        Ok(())
    }

    fn note_paths(&mut self) {
        for (host, node) in self.nodes.iter().enumerate() {
            let is_well = node
                .as_ref()
                .is_some_and(|node| node.phase == Phase::Serving)
                && self.upstream.paths[host] == Path::Works
                && self.network.throttles[host].is_none();
            for router in NODE_HOSTS..HOSTS {
                let works = is_well && !self.network.is_cut(router, host);
                self.judge.note_path(router, host, works, self.network.now);
            }
        }
    }

    fn run_for(&mut self, millis: u64) -> Result<(), String> {
        self.run_until(self.network.now + Duration::from_millis(millis))
    }

    fn run_until(&mut self, end: Now) -> Result<(), String> {
        while self.network.now < end {
            let until = end.min(self.network.now + QUERY_EVERY);
            let fetched = self.upstream.given.len();
            while let Some(delivery) = self.network.next(until) {
                self.deliver(delivery)?;
            }
            self.check_fetches(fetched)?;
            if self.endings.extract_if(.., |(at, _)| *at <= until).count() > 0 {
                self.apply_lasting_faults();
                self.note_paths();
            }
            let name = match self.rng.random_range(0..4) {
                0 => name(self.rng.random_range(0..POPULAR_NAMES), POPULAR),
                _ => self.busy_name(),
            };
            self.ask(name)?;
            self.judge.check_unanswered(until)?;
        }
        Ok(())
    }

    fn deliver(&mut self, delivery: Delivery) -> Result<(), String> {
        let now = self.network.now;
        let runs = |host: Host, instance: Option<u64>| {
            let node = self.nodes[host].as_ref();
            node.is_some_and(|node| {
                instance.is_none_or(|instance| instance == node.process.instance)
            })
        };
        match delivery {
            Delivery::Timer(Process { host, .. }) if host >= NODE_HOSTS => {
                self.with_router(host, |_| {})?
            }
            Delivery::Timer(Process { host, instance }) if runs(host, Some(instance)) => {
                self.with_node(host, |_, _| {})
            }
            Delivery::Timer(_) => {}
            Delivery::Gossip { from, to, message } => self.with_node(to, |node, _| {
                if message.name.is_none_or(|name| name == node.me().name) {
                    node.membership
                        .receive(address(from, 1055), message.body, now.millis());
                }
            }),
            Delivery::Payload {
                host,
                connection,
                payload,
                ..
            } if host >= NODE_HOSTS => {
                self.with_router(host, |router| router.receive(connection, payload, now))?;
            }
            Delivery::Payload {
                host,
                instance,
                connection,
                payload,
            } if runs(host, instance) => {
                self.with_node(host, |node, network| {
                    node.receive(connection, payload, network)
                });
            }
            Delivery::Payload {
                instance: None,
                connection,
                ..
            } => {
                self.network
                    .send(connection, Toward::Client, Payload::Refused);
            }
            Delivery::Payload { .. } => {}
        }
        Ok(())
    }

    fn ask(&mut self, name: Name) -> Result<(), String> {
        self.ask_at(NODE_HOSTS + (self.queries + 1) % self.routers.len(), name)
    }

    fn ask_at(&mut self, host: Host, name: Name) -> Result<(), String> {
        self.queries += 1;
        let now = self.network.now;
        let message = self.judge.ask(name, host, now);
        self.with_router(host, |router| router.ask(&message, now))
    }

    /// Draws a name whose chance falls with its rank, as by Zipf's law.
    fn busy_name(&mut self) -> Name {
        ranked(BUSY_NAMES.powf(self.rng.random()) as usize)
    }

    /// Runs until all members agree, and all queues have drained.
    fn come_to_rest(&mut self) -> Result<(), String> {
        let deadline = self.network.now + Duration::from_millis(CALM_WITHIN);
        // Queries and copies keep coming, so the queues are empty at some moments and not at all.
        let mut calm_moments = 0;
        while calm_moments < 3 {
            self.run_for(70)?;
            match self.unrest() {
                None => calm_moments += 1,
                Some(what) if self.network.now > deadline => {
                    return Err(format!("{what} after a minute of calm"));
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    fn unrest(&self) -> Option<String> {
        let nodes = self.nodes.iter().flatten();
        let running = BTreeSet::from_iter(nodes.clone().map(|node| node.process.instance));
        let first = nodes.clone().next()?;
        for node in nodes {
            let name = &node.me().name;
            if node.phase != Phase::Serving {
                return Some(format!("{name} is still {:?}", node.phase));
            }
            if node.membership.shared() != first.membership.shared() {
                return Some(format!("{name} disagrees with {}", first.me().name));
            }
            if node.progress.queued() > 0 || !node.is_settled() {
                return Some(format!("{name} still has entries to send"));
            }
        }
        let tables = self
            .routers
            .iter()
            .map(|router| router.watch.table())
            .chain([&first.table]);
        for table in tables {
            let live = table.nodes().iter().filter(|row| row.is_live());
            if BTreeSet::from_iter(live.map(|row| row.instance)) != running {
                return Some("a table's live nodes are not those that run".into());
            }
            if table.fingerprint() != first.table.fingerprint() {
                return Some("a router's table differs from the nodes'".into());
            }
        }
        None
    }

    /// Looks at the upstream's answers from the `first` on. A kept name may be fetched in the moment
    /// before it reaches its new owner, but seldom, and never because no node has it.
    fn check_fetches(&mut self, first: usize) -> Result<(), String> {
        let given = self.upstream.given[first..].iter();
        for name in given
            .map(|given| &given.name)
            .filter(|name| self.kept.contains(name))
        {
            self.refetched += 1;
            self.trace(format_args!("{name} is fetched again"));
            if !self.nodes.iter().flatten().any(|node| holds(node, name)) {
                return Err(format!("{name} was lost"));
            }
        }
        if self.refetched > MOST_REFETCHED {
            return Err(format!(
                "{} popular names were fetched again",
                self.refetched
            ));
        }
        Ok(())
    }

    /// The owner of each kept name must hold it.
    fn check_kept(&self, event: &str) -> Result<(), String> {
        for node in self.nodes.iter().flatten() {
            let me = node.table.index_of(&node.me().name);
            let is_missing =
                |name: &&Name| node.table.owner(name.placement()) == me && !holds(node, name);
            if let Some(name) = self.kept.iter().find(is_missing) {
                return Err(format!(
                    "{name} is not with its owner {} after {event}",
                    node.me().name
                ));
            }
        }
        Ok(())
    }

    fn running(&self) -> Vec<Host> {
        self.nodes
            .iter()
            .flatten()
            .map(|node| node.process.host)
            .collect()
    }

    fn serving(&self) -> impl Iterator<Item = &Node> {
        self.nodes
            .iter()
            .flatten()
            .filter(|node| node.phase == Phase::Serving)
    }

    fn trace(&self, what: std::fmt::Arguments<'_>) {
        if self.is_tracing {
            println!("{:>7} {what}", self.network.now.millis());
        }
    }
}

fn ranked(rank: usize) -> Name {
    name(rank, BUSY[rank % BUSY.len()])
}

fn holds(node: &Node, name: &Name) -> bool {
    let key = Key::new(ViewId::default(), &Question::new(name.clone(), rtype::A));
    node.store()
        .cache
        .peek(&key, 0, |found| !matches!(found, Found::Absent))
}
