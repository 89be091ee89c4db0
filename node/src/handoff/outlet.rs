//! The hand-off to one node: what waits for it, what it has refused, and when to try it again.

use std::time::Duration;

use shardns_cache::{Place, Worth};
use shardns_cluster::{Member, Table};
use shardns_proto::grpc::Receipt;
use shardns_server::clock::Now;
use shardns_server::observe::Counter;

use super::plan::live_in;
use super::queue::{Cargo, Item, Queue};

/// How soon a message that failed is tried again, at first and at most.
const FIRST_RETRY: Duration = Duration::from_millis(25);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
/// Gossip declares a death in about 3 seconds. A node that has been failing for twice that lives on
/// behind a fault of the network, and nothing waits for it any longer.
pub(super) const GIVE_UP_AFTER: Duration = Duration::from_secs(6);
/// How often a node whose settings differ is asked whether they still do.
const PROBE_EVERY: Duration = Duration::from_secs(1);
/// A full node has room again once it has dropped what it gave away, 10 seconds after a change.
const ROOM_AFTER: Duration = Duration::from_secs(12);
/// Past this many waiting copies of changed entries, no more are queued. The node is sent all of its
/// copies afresh once it has caught up.
const MAX_CHANGED_COPIES: usize = 65_536;

/// A message that has been sent and not answered.
struct InFlight {
    number: u64,
    cargo: Cargo,
    /// The number of entries in it.
    len: usize,
    /// The entries to queue again if it fails. A new plan takes them over.
    items: Vec<Item>,
}

#[derive(Clone, Copy)]
struct Failing {
    since: Now,
    wait: Duration,
}

/// What has come of the entries that the node had no room for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Room {
    Enough,
    /// They are offered once more at this time.
    RetryAt(Now),
    Retried,
}

pub(super) struct Outlet {
    pub(super) peer: Member,
    /// By [`Cargo`].
    queues: [Queue; 3],
    in_flight: Option<InFlight>,
    /// Nothing is sent before this time.
    ready_at: Now,
    failing: Option<Failing>,
    room: Room,
    /// While the node refuses entries for its settings, the time at which to ask it again.
    probe_at: Option<Now>,
    /// The hash of the node's routes in its last receipt.
    routes: Option<u64>,
    /// Whether the node may lack entries that are not in the queues, and so needs all of them again.
    lacks_entries: bool,
}

impl Outlet {
    pub(super) fn new(peer: Member) -> Self {
        Self {
            peer,
            queues: Default::default(),
            in_flight: None,
            ready_at: Now::default(),
            failing: None,
            room: Room::Enough,
            probe_at: None,
            routes: None,
            lacks_entries: true,
        }
    }

    pub(super) fn push(&mut self, cargo: Cargo, item: Item) {
        self.queues[cargo as usize].push(item);
    }

    /// Queues the copy of an entry that has changed, unless too many wait.
    pub(super) fn push_changed(&mut self, item: Item) {
        if self.queues[Cargo::Copies as usize].len() < MAX_CHANGED_COPIES {
            self.push(Cargo::Copies, item);
        } else {
            self.lacks_entries = true;
        }
    }

    pub(super) fn pop(&mut self, cargo: Cargo) -> Option<Item> {
        self.queues[cargo as usize].pop()
    }

    /// The most urgent cargo that waits, and the worth of its best entry.
    pub(super) fn best(&self) -> Option<(Cargo, Worth)> {
        let by_urgency = [Cargo::Live, Cargo::Copies, Cargo::Expired];
        by_urgency
            .into_iter()
            .find_map(|cargo| Some((cargo, self.queues[cargo as usize].best()?)))
    }

    /// When the next message may go, if there is one and none is on its way.
    pub(super) fn due(&self) -> Option<Now> {
        if self.in_flight.is_some() {
            return None;
        }
        if self.best().is_some() {
            return Some(self.ready_at);
        }
        self.probe_at.map(|at| at.max(self.ready_at))
    }

    /// Whether the message that is due would be an empty one, which only asks for a receipt.
    pub(super) fn wants_probe(&self, now: Now) -> bool {
        self.probe_at.is_some_and(|at| at <= now)
    }

    pub(super) fn is_sending(&self) -> bool {
        self.in_flight.is_some()
    }

    pub(super) fn is_failing(&self) -> bool {
        self.failing.is_some()
    }

    /// The number of entries that wait or are on their way.
    pub(super) fn len(&self) -> usize {
        let sent = self
            .in_flight
            .as_ref()
            .map_or(0, |message| message.items.len());
        sent + self.queues.iter().map(Queue::len).sum::<usize>()
    }

    /// Whether entries that the node owns wait or are on their way.
    pub(super) fn owes_entries(&self) -> bool {
        let is_queued = |cargo: Cargo| self.queues[cargo as usize].len() > 0;
        let is_sent =
            |message: &InFlight| message.cargo != Cargo::Copies && !message.items.is_empty();
        is_queued(Cargo::Live)
            || is_queued(Cargo::Expired)
            || self.in_flight.as_ref().is_some_and(is_sent)
    }

    pub(super) fn is_given_up(&self, now: Now) -> bool {
        self.failing
            .is_some_and(|failing| now.since(failing.since) >= GIVE_UP_AFTER)
    }

    /// Whether the node has all of its entries from here, or has had every chance to take them.
    pub(super) fn is_served(&self) -> bool {
        let may_yet_take = self.probe_at.is_some() || matches!(self.room, Room::RetryAt(_));
        !self.owes_entries() && !may_yet_take && !self.lacks_entries
    }

    /// Whether it is time to go through the whole cache for this node again.
    pub(super) fn wants_everything(&self, now: Now) -> bool {
        let may_have_room = matches!(self.room, Room::RetryAt(at) if at <= now);
        (self.lacks_entries || may_have_room) && self.len() == 0
    }

    /// Starts a new plan, and says whether the node must be taken to hold nothing.
    pub(super) fn replan(&mut self, now: Now) -> bool {
        if matches!(self.room, Room::RetryAt(at) if at <= now) {
            self.room = Room::Retried;
            self.lacks_entries = true;
        }
        std::mem::take(&mut self.lacks_entries)
    }

    /// A new table brings new entries, which get their own second chance.
    pub(super) fn note_new_table(&mut self) {
        if self.room == Room::Retried {
            self.room = Room::Enough;
        }
    }

    /// What the node refused may be acceptable now that this node's own routes have changed.
    pub(super) fn note_own_routes_changed(&mut self) {
        if self.probe_at.take().is_some() {
            self.lacks_entries = true;
        }
    }

    /// Empties the queues, so that a new plan can send their entries wherever they now belong.
    pub(super) fn take_back(&mut self, owned: &mut Vec<Place>, copies: &mut Vec<Place>) {
        self.queues[Cargo::Live as usize].drain_into(owned);
        self.queues[Cargo::Expired as usize].drain_into(owned);
        self.queues[Cargo::Copies as usize].drain_into(copies);
        // The message may yet fail, and by then its entries may belong to another node.
        if let Some(message) = &mut self.in_flight {
            let places = if message.cargo == Cargo::Copies {
                copies
            } else {
                owned
            };
            places.extend(message.items.drain(..).map(|item| item.place));
        }
    }

    pub(super) fn note_sent(&mut self, number: u64, cargo: Cargo, items: Vec<Item>, now: Now) {
        self.in_flight = Some(InFlight {
            number,
            cargo,
            len: items.len(),
            items,
        });
        if self.probe_at.is_some() {
            self.probe_at = Some(now + PROBE_EVERY);
        }
    }

    pub(super) fn awaits(&self, number: u64) -> bool {
        self.in_flight
            .as_ref()
            .is_some_and(|message| message.number == number)
    }

    /// Puts the message that is on its way back into the queue, and waits before the next.
    pub(super) fn note_failure(&mut self, why: &str, now: Now) {
        let Some(message) = self.in_flight.take() else {
            return;
        };
        for item in message.items {
            self.push(message.cargo, item);
        }
        let failing = match self.failing {
            Some(failing) => Failing {
                wait: LONGEST_RETRY.min(failing.wait * 2),
                ..failing
            },
            None => {
                tracing::warn!(node = %self.peer.name, error = %why, "cannot hand entries over; trying again");
                Failing {
                    since: now,
                    wait: FIRST_RETRY,
                }
            }
        };
        self.ready_at = now + failing.wait;
        self.failing = Some(failing);
    }

    /// Takes the node's receipt for the message that is on its way, and returns the number of entries
    /// that it has taken as their owner.
    pub(super) fn note_receipt(&mut self, receipt: &Receipt, now: Now) -> usize {
        let Some(message) = self.in_flight.take() else {
            return 0;
        };
        let refused = receipt.no_room.saturating_add(receipt.other_settings);
        let taken = message.len.saturating_sub(refused as usize);
        Counter::HandoffSent.add_many(taken as u64);
        self.failing = None;
        let name = &self.peer.name;
        Counter::HandoffNoRoom.add_many(receipt.no_room.into());
        Counter::HandoffOtherSettings.add_many(receipt.other_settings.into());
        if receipt.no_room > 0 && message.cargo == Cargo::Live && self.room == Room::Enough {
            tracing::warn!(node = %name, "the node is full, and refuses the entries that are worth least");
            self.room = Room::RetryAt(now + ROOM_AFTER);
        }
        // A node that changes its routes drops the entries of the old ones, and may take what it refused.
        if self
            .routes
            .replace(receipt.routes)
            .is_some_and(|old| old != receipt.routes)
        {
            self.lacks_entries = true;
            self.probe_at = None;
        }
        if receipt.other_settings > 0 && self.probe_at.is_none() {
            tracing::warn!(
                node = %name,
                "the node refuses entries, since its views or upstreams differ; they are sent again when that changes"
            );
            self.probe_at = Some(now + PROBE_EVERY);
        }
        if message.cargo == Cargo::Copies {
            0
        } else {
            taken
        }
    }
}

/// An outlet for each other node that is live in the target.
#[derive(Default)]
pub(super) struct Outlets {
    /// By the node's index in the target.
    by_target: Vec<Option<Outlet>>,
    /// For each node of the table in force, its index in the target.
    in_target: Vec<Option<usize>>,
}

impl Outlets {
    /// Keeps the outlets of the processes that are live in `target`, and opens the missing ones.
    pub(super) fn follow(&mut self, target: &Table, in_force: &Table, me: &str) {
        let mut old = std::mem::take(&mut self.by_target);
        for peer in target.nodes() {
            let is_its_own = |outlet: &mut Outlet| outlet.peer.instance == peer.instance;
            let kept = old.iter_mut().find_map(|outlet| outlet.take_if(is_its_own));
            let is_wanted = peer.is_live() && peer.name != me;
            self.by_target
                .push(is_wanted.then(|| kept.unwrap_or_else(|| Outlet::new(peer.clone()))));
        }
        self.in_target = in_force
            .nodes()
            .iter()
            .map(|node| live_in(target, node))
            .collect();
    }

    /// The outlet of the node with this index in the target.
    pub(super) fn of_owner(&mut self, index: usize) -> Option<&mut Outlet> {
        self.by_target.get_mut(index)?.as_mut()
    }

    /// The outlet of the node with this index in the table in force.
    pub(super) fn of_standby(&mut self, index: usize) -> Option<&mut Outlet> {
        self.of_owner((*self.in_target.get(index)?)?)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Outlet> {
        self.by_target.iter().flatten()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Outlet> {
        self.by_target.iter_mut().flatten()
    }
}
