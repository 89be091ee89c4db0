//! One node's part in keeping the base table and the flush log. It does no I/O, and time is passed in.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use prost::Message;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use shardns_proto::grpc::Shared;
use shardns_proto::grpc::envelope::Body;

use super::detector::Detector;
use crate::{BaseTable, FlushLog, Member, Scope, State};

/// Milliseconds on a monotonic clock.
pub type Millis = i64;

/// How often the state is compared with one running node's, and with one that is held for dead.
const COMPARE_EVERY: Millis = 1000;
/// A death that only another's table tells of may be the view from the far side of a partition. The accused is told,
/// and has this long to deny it.
const DOUBT: Millis = 1500;
/// A node that never went live has no share to keep.
const ABANDONED_FOR: Millis = 60_000;

/// Something that only the process around the membership can settle.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// An operator has removed this node.
    Removed,
    /// Another process has taken this node's name. Unless it is still running, call [`Membership::enter`].
    Rival(Member),
}

pub struct Membership {
    /// The row that this node wants the others to hold.
    me: Member,
    entered: bool,
    base: BaseTable,
    flushes: FlushLog,
    /// It runs while this node is up.
    detector: Option<Detector>,
    doubts: BTreeMap<String, (Member, Millis)>,
    down_since: BTreeMap<String, Millis>,
    remove_dead_after: Option<Millis>,
    next_comparison: Millis,
    revision: u64,
    digest: Option<u64>,
    rng: SmallRng,
    outbox: Vec<(SocketAddr, Body)>,
}

impl Membership {
    /// A node that only listens until it enters. The `boot` of `me` is the least that it will use.
    pub fn new(me: Member, remove_dead_after: Option<Millis>) -> Self {
        Self {
            rng: SmallRng::seed_from_u64(me.instance),
            me: me.with_state(State::Joining),
            entered: false,
            base: BaseTable::default(),
            flushes: FlushLog::default(),
            detector: None,
            doubts: BTreeMap::new(),
            down_since: BTreeMap::new(),
            remove_dead_after,
            next_comparison: 0,
            revision: 0,
            digest: None,
            outbox: Vec::new(),
        }
    }

    pub fn me(&self) -> &Member {
        &self.me
    }

    pub fn base(&self) -> &BaseTable {
        &self.base
    }

    pub fn flushes(&self) -> &FlushLog {
        &self.flushes
    }

    /// Rises whenever the base table or the flush log changes.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn shared(&self) -> Shared {
        Shared {
            members: self.base.to_wire(),
            ..self.flushes.to_wire()
        }
    }

    pub fn trouble(&self) -> Option<Trouble> {
        match self.base.get(&self.me.name)? {
            row if row.instance != self.me.instance => Some(Trouble::Rival(row.clone())),
            row => (row.state == State::Removed).then_some(Trouble::Removed),
        }
    }

    /// Takes the messages that are to be sent. Any may be lost, repeated or late.
    pub fn take_messages(&mut self) -> Vec<(SocketAddr, Body)> {
        std::mem::take(&mut self.outbox)
    }

    /// When [`Self::tick`] is next due.
    pub fn deadline(&self) -> Millis {
        let doubts = self.doubts.values().map(|doubt| doubt.1);
        doubts
            .chain(self.detector.as_ref().and_then(Detector::deadline))
            .fold(self.next_comparison, Millis::min)
    }

    /// Claims the node's name. A node that has a share keeps it, as dead, until it goes live.
    pub fn enter(&mut self, now: Millis) {
        let old = self.base.get(&self.me.name);
        self.me.boot = self
            .me
            .boot
            .max(old.map_or(0, |old| old.boot.saturating_add(1)));
        if !self.entered && old.is_some_and(Member::has_share) {
            self.me.state = State::Dead;
        }
        self.entered = true;
        self.announce(now);
    }

    /// Goes live, or marks this node dead. A node that went live alone turns dead by itself on finding that a cluster
    /// holds its share, and is to fetch that and go live again.
    pub fn set_state(&mut self, state: State, now: Millis) {
        self.me.state = state;
        self.announce(now);
    }

    /// Leaves a tombstone for the node of this name, and tells everyone.
    pub fn remove(&mut self, name: &str, now: Millis) {
        let Some(tombstone) = self
            .base
            .get(name)
            .map(|row| row.with_state(State::Removed))
        else {
            return;
        };
        self.broadcast(&tombstone);
        self.accept(tombstone, now);
    }

    /// Adds a flush to the log, and returns the update that tells of it.
    pub fn flush(&mut self, scope: &Scope, unix_ms: u64) -> Body {
        let flush = self.flushes.add(scope, self.me.instance, unix_ms);
        self.changed();
        Body::Update(Shared {
            flushes: vec![flush],
            ..Shared::default()
        })
    }

    pub fn receive(&mut self, from: SocketAddr, body: Body, now: Millis) {
        match body {
            Body::Swim(packet) => self
                .detector
                .iter_mut()
                .for_each(|detector| detector.receive(&packet, now)),
            Body::Digest(digest) if digest == self.digest() => {}
            Body::Digest(_) => self.outbox.push((from, Body::Offer(self.shared()))),
            Body::Update(shared) => self.merge(&shared, now),
            // It is to learn of its share before anyone routes to it.
            Body::Offer(offer) if self.is_from_lone_successor(&offer) => {
                self.outbox.push((from, Body::Update(self.shared())))
            }
            Body::Offer(offer) => {
                self.merge(&offer, now);
                let theirs = BaseTable::from_wire(&offer.members);
                let lacks = |row: &&Member| {
                    theirs
                        .get(&row.name)
                        .is_none_or(|theirs| row.outranks(theirs))
                };
                let members = self
                    .base
                    .iter()
                    .filter(lacks)
                    .map(Member::to_wire)
                    .collect();
                let flushes =
                    Some(&self.flushes).filter(|log| **log != FlushLog::from_wire(&offer));
                let update = Shared {
                    members,
                    ..flushes.map(FlushLog::to_wire).unwrap_or_default()
                };
                if update != Shared::default() {
                    self.outbox.push((from, Body::Update(update)));
                }
            }
        }
        self.heed_detector(now);
    }

    /// Starts an exchange with the node at `address`, after which both know all that either did.
    pub fn compare_with(&mut self, address: SocketAddr) {
        let digest = self.digest();
        self.outbox.push((address, Body::Digest(digest)));
    }

    pub fn tick(&mut self, now: Millis) {
        self.detector
            .iter_mut()
            .for_each(|detector| detector.tick(now));
        self.heed_detector(now);
        let undenied = self
            .doubts
            .extract_if(.., |_, doubt| doubt.1 <= now)
            .collect::<Vec<_>>();
        undenied
            .into_iter()
            .for_each(|(_, (row, _))| self.accept(row, now));
        if now < self.next_comparison {
            return;
        }
        self.next_comparison = now + COMPARE_EVERY;
        for up in [true, false]
            .into_iter()
            .filter(|_| self.entered)
            .collect::<Vec<_>>()
        {
            let others = self
                .base
                .iter()
                .filter(|row| row.name != self.me.name && row.state != State::Removed);
            if let Some(peer) = others.filter(|row| row.is_up() == up).choose(&mut self.rng) {
                self.compare_with(peer.grpc);
            }
        }
        let overdue = self.down_since.iter().filter_map(|(name, since)| {
            let row = self.base.get(name)?;
            let limit = if row.state == State::Dead {
                self.remove_dead_after?
            } else {
                ABANDONED_FOR
            };
            (now - since >= limit).then(|| row.with_state(State::Expired))
        });
        overdue
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|tombstone| self.accept(tombstone, now));
    }

    /// Whether `offer` comes from a node that has restarted and, knowing of no cluster, has gone live alone.
    fn is_from_lone_successor(&self, offer: &Shared) -> bool {
        let [row] = &offer.members[..] else {
            return false;
        };
        let held = self
            .base
            .get(&row.name)
            .filter(|held| held.name != self.me.name);
        row.state() == State::Live
            && held.is_some_and(|held| held.has_share() && held.instance != row.instance)
    }

    fn merge(&mut self, shared: &Shared, now: Millis) {
        let is_alone = self.me.is_live() && self.base.iter().count() == 1;
        self.merge_rows(shared, now);
        let own = shared
            .members
            .iter()
            .filter(|row| is_alone && row.name == self.me.name)
            .find_map(Member::from_wire);
        let has_peers = || {
            self.base
                .iter()
                .any(|row| row.is_live() && row.name != self.me.name)
        };
        if own.is_some_and(|old| old.has_share() && old.instance != self.me.instance) && has_peers()
        {
            self.set_state(State::Dead, now);
        }
    }

    fn merge_rows(&mut self, shared: &Shared, now: Millis) {
        if self.flushes.merge(shared) {
            self.changed();
        }
        for row in shared.members.iter().filter_map(Member::from_wire) {
            let Some(held) = self.base.get(&row.name) else {
                self.accept(row, now);
                continue;
            };
            let is_same_life = (held.boot, held.instance) == (row.boot, row.instance)
                && row.version <= held.version;
            let is_hearsay =
                is_same_life && held.is_up() && !row.is_up() && row.state != State::Removed;
            if !is_hearsay || row.name == self.me.name || !self.entered {
                self.accept(row, now);
            } else if row.outranks(held) && !self.doubts.contains_key(&row.name) {
                self.outbox.push((row.grpc, update(&row)));
                self.doubts.insert(row.name.clone(), (row, now + DOUBT));
            }
        }
    }

    fn accept(&mut self, row: Member, now: Millis) {
        if !self.base.merge(row.clone()) {
            return;
        }
        self.changed();
        if row.name == self.me.name {
            return self.defend(&row, now);
        }
        match row.state {
            State::Dead | State::Abandoned => _ = self.down_since.insert(row.name.clone(), now),
            _ => _ = self.down_since.remove(&row.name),
        }
        if let Some(detector) = &mut self.detector {
            detector.learn([&row].into_iter(), now);
            // The verdict may have come before the row.
            if row.is_up() && detector.holds_down(&row) {
                self.accept(deceased(&row), now);
            }
        }
    }

    /// Answers a row about this node that it did not write.
    fn defend(&mut self, row: &Member, now: Millis) {
        if !self.entered || *row == self.me {
            return;
        }
        match self.trouble() {
            None if row.state == State::Expired && self.me.is_up() => self.enter(now),
            None if row.state != State::Expired => {
                self.me.version = self.me.version.max(row.version);
                self.announce(now);
            }
            // Two processes cannot both be running at one address.
            Some(Trouble::Rival(rival)) if rival.grpc == self.me.grpc => self.enter(now),
            _ => self.detector = None,
        }
    }

    /// Publishes a new version of this node's row.
    fn announce(&mut self, now: Millis) {
        self.me.version = self.me.version.saturating_add(1);
        self.detector = None;
        if !self.base.merge(self.me.clone()) {
            if self
                .base
                .get(&self.me.name)
                .is_some_and(|row| row.state == State::Expired)
                && self.me.is_up()
                && self.me.boot < u64::MAX
            {
                self.enter(now);
            }
            return;
        }
        self.changed();
        self.broadcast(&self.me.clone());
        if self.me.is_up() {
            let detector = self
                .detector
                .insert(Detector::new(&self.me, self.rng.random()));
            detector.learn(
                self.base
                    .iter()
                    .filter(|row| row.name != self.me.name && !row.is_tombstone()),
                now,
            );
        }
    }

    /// The dead are told too, since they may only be returning or cut off.
    fn broadcast(&mut self, row: &Member) {
        let (others, body) = (
            self.base
                .iter()
                .filter(|row| row.name != self.me.name && !row.is_tombstone()),
            update(row),
        );
        self.outbox
            .extend(others.map(|other| (other.grpc, body.clone())));
    }

    fn heed_detector(&mut self, now: Millis) {
        let Some(Detector { effects, .. }) = &mut self.detector else {
            return;
        };
        self.outbox.extend(
            effects
                .packets
                .drain(..)
                .map(|(to, packet)| (to, Body::Swim(packet))),
        );
        if effects.buried {
            return self.announce(now);
        }
        for id in std::mem::take(&mut effects.deaths) {
            let row = self
                .base
                .iter()
                .find(|row| row.is_up() && id.is(row))
                .map(deceased);
            row.into_iter().for_each(|row| self.accept(row, now));
        }
    }

    fn changed(&mut self) {
        (self.revision, self.digest) = (self.revision + 1, None);
    }

    fn digest(&mut self) -> u64 {
        let digest = self
            .digest
            .unwrap_or_else(|| xxhash_rust::xxh3::xxh3_64(&self.shared().encode_to_vec()));
        *self.digest.insert(digest)
    }
}

fn deceased(row: &Member) -> Member {
    row.with_state(if row.is_live() {
        State::Dead
    } else {
        State::Abandoned
    })
}

fn update(row: &Member) -> Body {
    Body::Update(Shared {
        members: vec![row.to_wire()],
        ..Shared::default()
    })
}
