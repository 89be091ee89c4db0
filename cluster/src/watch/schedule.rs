//! The choice of watch: which nodes to call, which to keep listening to, and what to believe.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use rand::seq::SliceRandom;
use shardns_proto::grpc::TableUpdate;

use super::event::{StreamId, WatchAction, WatchEnd, WatchEvent};
use super::merge::{Rows, is_hearsay, is_same_life, merge};
use crate::{BaseTable, Member, State, Table};

/// How often a node speaks on a watch whose table has not changed.
pub const HEARTBEAT: Duration = Duration::from_millis(500);
/// A node is given up once it has missed 3 heartbeats.
const SILENCE: Duration = Duration::from_millis(1600);
/// How long a silent node stays live after others have declared it dead. It allows for a TLS handshake and one
/// retransmission. A later answer brings the node back.
const DOUBT: Duration = Duration::from_millis(500);
/// The least pause between calls to one address while no node is watched.
const RETRY: Duration = Duration::from_millis(200);
/// The pause between calls to a dead node while another node is watched.
const RECHECK: Duration = Duration::from_secs(2);
/// With many addresses the pauses grow, so that repeated calls come to at most 200 a second.
const PAUSE_PER_ADDRESS: Duration = Duration::from_millis(5);
/// The pause between look-ups of a join target while no node is watched.
const RESOLVE_PAUSE: Duration = Duration::from_millis(200);
/// The most calls that await their first table.
const MAX_CALLS: usize = 64;
/// A search starts with so few calls, because most likely each of them is answered.
const FIRST_CALLS: usize = 3;
/// How long a search keeps to [`FIRST_CALLS`].
const FIRST_CALLS_FOR: Duration = Duration::from_millis(100);
/// The most addresses that are kept of one look-up.
const MAX_ADDRESSES: usize = 1024;

/// Decides which nodes a router watches, and which table it routes by.
///
/// Give it each event with [`Self::handle`]. Call [`Self::poll`] at the start, after events and at
/// [`Self::deadline`], and do what that returns. Times count from any fixed start.
#[derive(Debug)]
pub struct WatchSchedule {
    targets: Vec<Target>,
    /// At most one stream for each address.
    streams: BTreeMap<StreamId, Stream>,
    streams_opened: u64,
    /// When the last stream to each candidate ended.
    ended_at: BTreeMap<SocketAddr, Duration>,
    /// The nodes that are said to be gone and have been called, by name.
    doubts: BTreeMap<String, Doubt>,
    /// Since when no node has been watched.
    searching_since: Option<Duration>,
    table: Arc<Table>,
    actions: Vec<WatchAction>,
    deadline: Option<Duration>,
}

#[derive(Debug)]
struct Target {
    name: String,
    /// What the last successful look-up gave. They outlast a failure, since look-ups may depend on this very cache.
    addresses: Vec<SocketAddr>,
    /// When the next look-up is due, or `None` while one is under way.
    due: Option<Duration>,
}

#[derive(Debug)]
struct Stream {
    address: SocketAddr,
    origin: Origin,
    /// When the node last spoke, or was called.
    heard_at: Duration,
    table: Option<BaseTable>,
}

/// Where an address comes from, in the order in which addresses that have waited equally long are called.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Origin {
    /// The row of a node that is in doubt.
    Doubt,
    /// A join target. Whichever node answers there is one of the cluster.
    Target,
    LiveRow,
    DeadRow,
}

#[derive(Debug)]
struct Doubt {
    address: SocketAddr,
    /// When the node's time to answer is up.
    until: Duration,
}

impl WatchSchedule {
    /// Makes a schedule with an empty table. `targets` are the `HOST:PORT`s to start from.
    pub fn new(targets: Vec<String>) -> Self {
        let target = |name| Target {
            name,
            addresses: Vec::new(),
            due: Some(Duration::ZERO),
        };
        Self {
            targets: targets.into_iter().map(target).collect(),
            streams: BTreeMap::new(),
            streams_opened: 0,
            ended_at: BTreeMap::new(),
            doubts: BTreeMap::new(),
            searching_since: None,
            table: Arc::default(),
            actions: Vec::new(),
            deadline: Some(Duration::ZERO),
        }
    }

    /// The table to route by. It stays as it is while no node is watched.
    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// The addresses of the nodes that are sending their tables, in the order in which they were called.
    pub fn sources(&self) -> impl Iterator<Item = SocketAddr> {
        let watched = self
            .streams
            .values()
            .filter(|stream| stream.table.is_some());
        watched.map(|stream| stream.address)
    }

    /// When [`Self::poll`] is next due, if no event comes first.
    pub fn deadline(&self) -> Option<Duration> {
        self.deadline
    }

    /// Takes note of an event.
    pub fn handle(&mut self, event: WatchEvent, now: Duration) {
        match event {
            WatchEvent::Received(id, update) => self.receive(id, update, now),
            WatchEvent::Failed(id, reason) => self.give_up(id, &reason, now),
            WatchEvent::Resolved {
                target: name,
                mut addresses,
            } => {
                addresses.truncate(MAX_ADDRESSES);
                for target in self.targets.iter_mut().filter(|target| target.name == name) {
                    target.due = Some(now + RESOLVE_PAUSE);
                    if !addresses.is_empty() {
                        target.addresses.clone_from(&addresses);
                    }
                }
            }
        }
    }

    /// What to do now, in order.
    pub fn poll(&mut self, now: Duration, rng: &mut impl Rng) -> Vec<WatchAction> {
        let is_silent = |(_, stream): &(&StreamId, &Stream)| stream.heard_at + SILENCE <= now;
        while let Some((&id, _)) = self.streams.iter().find(is_silent) {
            self.give_up(id, "it is silent", now);
        }
        if !self.doubts.is_empty() {
            self.update_table(now);
        }
        self.searching_since = if self.sources().next().is_some() {
            None
        } else {
            self.searching_since.or(Some(now))
        };
        let mut times = Vec::new();
        times.extend(self.start_lookups(now));
        times.extend(self.start_calls(now, rng));
        times.extend(
            self.streams
                .values()
                .map(|stream| stream.heard_at + SILENCE),
        );
        times.extend(self.doubts.values().map(|doubt| doubt.until));
        times.extend(self.searching_since.map(|since| since + FIRST_CALLS_FOR));
        self.deadline = times.into_iter().filter(|&time| time > now).min();
        std::mem::take(&mut self.actions)
    }

    fn receive(&mut self, id: StreamId, update: TableUpdate, now: Duration) {
        let Some(stream) = self.streams.get_mut(&id) else {
            return;
        };
        let Some(shared) = update.table else {
            if stream.table.is_some() {
                stream.heard_at = now;
            }
            return;
        };
        let table = BaseTable::from_wire(&shared.members);
        let is_stranger = stream.table.is_none()
            && stream.origin != Origin::Target
            && !self.table.nodes().is_empty()
            && table
                .iter()
                .all(|row| self.table.index_of(&row.name).is_none());
        if is_stranger {
            self.give_up(id, "a node of another cluster has its address", now);
            return;
        }
        let sender = update.sender.as_ref().and_then(Member::from_wire);
        let is_serving = is_serving(&table, sender.as_ref(), stream.address);
        stream.heard_at = now;
        stream.table = Some(table);
        self.update_table(now);
        if !is_serving {
            // A node that is not live detects no failures, so its table would go stale.
            self.give_up(id, "it is leaving", now);
        }
        self.close_redundant(now);
    }

    fn give_up(&mut self, id: StreamId, reason: &str, now: Duration) {
        let Some(stream) = self.streams.get(&id) else {
            return;
        };
        if stream.table.is_none() {
            self.close(id, WatchEnd::NoTable(reason.into()), now);
            return;
        }
        self.close(id, WatchEnd::Lost(reason.into()), now);
        self.update_table(now);
    }

    /// Closes each stream without which the merged table is the same, starting with the newest.
    fn close_redundant(&mut self, now: Duration) {
        let ids: Vec<_> = self.streams.keys().rev().copied().collect();
        for id in ids {
            let all = self.tables_except(None);
            let others = self.tables_except(Some(id));
            let can_close = !others.is_empty() && others.len() < all.len();
            if can_close && merge(&others) == merge(&all) {
                self.close(id, WatchEnd::Redundant, now);
            }
        }
    }

    /// Ends a stream, and with it the time that a node at its address had to deny its death.
    fn close(&mut self, id: StreamId, end: WatchEnd, now: Duration) {
        let Some(Stream { address, .. }) = self.streams.remove(&id) else {
            return;
        };
        self.ended_at.insert(address, now);
        for doubt in self.doubts.values_mut() {
            if doubt.address == address {
                doubt.until = doubt.until.min(now);
            }
        }
        self.actions.push(WatchAction::Close(id, address, end));
    }

    fn tables_except(&self, left_out: Option<StreamId>) -> Vec<&BaseTable> {
        let streams = self.streams.iter().filter(|(id, _)| Some(**id) != left_out);
        streams
            .filter_map(|(_, stream)| stream.table.as_ref())
            .collect()
    }

    /// Works out the table from what the watched nodes say, and from the doubts about that.
    fn update_table(&mut self, now: Duration) {
        let tables = self.tables_except(None);
        if tables.is_empty() {
            self.doubts.clear();
            return;
        }
        let mut rows = merge(&tables);
        for held in self.table.nodes() {
            // A table that lags does not undo a node's own word that it is dead.
            let is_behind = |row: &&Member| {
                row.is_live() && is_same_life(row, held) && row.version < held.version
            };
            if !held.is_live() && rows.get(&*held.name).is_some_and(is_behind) {
                rows.insert(&held.name, held);
            }
        }
        let mut doubts = BTreeMap::new();
        for row in self.accused(&rows) {
            let doubt = Doubt {
                address: row.grpc,
                until: self
                    .doubts
                    .get(&row.name)
                    .map_or(now + DOUBT, |doubt| doubt.until),
            };
            if doubt.until > now {
                rows.insert(&row.name, row);
            }
            doubts.insert(row.name.clone(), doubt);
        }
        let shares = rows.into_values().filter(|row| row.has_share());
        let base: BaseTable = shares.cloned().collect();
        let is_in_doubt = doubts.values().any(|doubt| doubt.until > now);
        self.doubts = doubts;
        // The first table waits until its dead have had their say.
        let must_wait = is_in_doubt && self.table.nodes().is_empty();
        if !must_wait && !base.iter().eq(self.table.nodes()) {
            self.table = Arc::new(Table::new(&base));
            self.actions.push(WatchAction::Publish(self.table.clone()));
        }
    }

    /// The live nodes that `rows` leave out or bury without their own word. Before the first table, it is all the dead.
    fn accused<'a>(&'a self, rows: &Rows<'a>) -> Vec<&'a Member> {
        if self.table.nodes().is_empty() {
            return rows
                .values()
                .copied()
                .filter(|row| row.state == State::Dead)
                .collect();
        }
        let is_accused = |held: &&Member| match rows.get(&*held.name) {
            None => true,
            Some(row) if row.is_live() => false,
            Some(row) => is_hearsay(row, held) || held.outranks(row),
        };
        let live = self.table.nodes().iter().filter(|held| held.is_live());
        live.filter(is_accused).collect()
    }

    /// Looks up the join targets that are due, and returns when the next is.
    fn start_lookups(&mut self, now: Duration) -> Option<Duration> {
        self.searching_since?;
        for target in &mut self.targets {
            if target.due.is_some_and(|due| due <= now) {
                target.due = None;
                self.actions.push(WatchAction::Resolve(target.name.clone()));
            }
        }
        self.targets.iter().filter_map(|target| target.due).min()
    }

    /// Calls the candidates that are due, those that have waited longest first, and returns when the next is due.
    fn start_calls(&mut self, now: Duration, rng: &mut impl Rng) -> Option<Duration> {
        let mut candidates = self.candidates(now);
        self.ended_at
            .retain(|address, _| candidates.contains_key(address));
        let least_pause = self.searching_since.map_or(RECHECK, |_| RETRY);
        let pause = least_pause.max(PAUSE_PER_ADDRESS * candidates.len() as u32);
        for stream in self.streams.values_mut() {
            if candidates.remove(&stream.address) == Some(Origin::Target) {
                stream.origin = Origin::Target;
            }
        }
        let due_at = |address: SocketAddr, origin: Origin| match self.ended_at.get(&address) {
            Some(&ended_at) if origin != Origin::Doubt => ended_at + pause,
            _ => Duration::ZERO,
        };
        let mut queue: Vec<_> = candidates
            .into_iter()
            .map(|(address, origin)| (due_at(address, origin), origin, address))
            .collect();
        queue.shuffle(rng);
        queue.sort_by_key(|&(due, origin, _)| (due, origin));
        let limit = match self.searching_since {
            Some(since) if now < since + FIRST_CALLS_FOR => FIRST_CALLS,
            _ => MAX_CALLS,
        };
        let calls = self.streams.len() - self.sources().count();
        for (due, origin, address) in queue.into_iter().take(limit.saturating_sub(calls)) {
            if due > now {
                return Some(due);
            }
            self.open(address, origin, now);
        }
        None
    }

    /// The addresses that are worth a call: those of the dead and the doubted, and in a search all that are known.
    fn candidates(&self, now: Duration) -> BTreeMap<SocketAddr, Origin> {
        let mut candidates = BTreeMap::new();
        for row in self.table.nodes() {
            if !row.is_live() {
                candidates.entry(row.grpc).or_insert(Origin::DeadRow);
            } else if self.searching_since.is_some() {
                candidates.insert(row.grpc, Origin::LiveRow);
            }
        }
        if self.searching_since.is_some() {
            for &address in self.targets.iter().flat_map(|target| &target.addresses) {
                candidates.insert(address, Origin::Target);
            }
        }
        for doubt in self.doubts.values().filter(|doubt| doubt.until > now) {
            candidates.insert(doubt.address, Origin::Doubt);
        }
        candidates
    }

    fn open(&mut self, address: SocketAddr, origin: Origin, now: Duration) {
        self.streams_opened += 1;
        let id = StreamId(self.streams_opened);
        let stream = Stream {
            address,
            origin,
            heard_at: now,
            table: None,
        };
        self.streams.insert(id, stream);
        self.actions.push(WatchAction::Open(id, address));
    }
}

/// Whether the node that sent `table` is live in it. One that does not say who it is, is known by its `address`.
fn is_serving(table: &BaseTable, sender: Option<&Member>, address: SocketAddr) -> bool {
    if let Some(sender) = sender {
        return table.get(&sender.name).is_some_and(Member::is_live);
    }
    let mut own_rows = table.iter().filter(|row| row.grpc == address).peekable();
    // A join target need not be the address that its node advertises.
    own_rows.peek().is_none() || own_rows.any(Member::is_live)
}
