//! The failure detector: foca's SWIM, over the rows of the base table.
//!
//! foca knows a member as one version of one row. So its verdict kills exactly that version, and a node denies its death
//! by raising its version and starting a new detector. Finding members and healing partitions are the base table's job.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZero;
use std::time::Duration;

use foca::{Config, Foca, NoCustomBroadcast, Notification, PeriodicParams, PostcardCodec, Timer};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Millis;
use crate::Member;

/// A death is noticed in about one period, confirmed in a second, and declared after `SUSPICION`: 3 s in all.
const PROBE_PERIOD: Duration = Duration::from_millis(400);
const PROBE_RTT: Duration = Duration::from_millis(180);
/// Long enough for a rumour to reach its subject and the denial to return, through TCP retransmissions.
const SUSPICION: Duration = Duration::from_millis(2000);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Id {
    name_hash: u64,
    boot: u64,
    version: u64,
    address: SocketAddr,
}

impl Id {
    pub(super) fn of(row: &Member) -> Self {
        Self {
            name_hash: xxh3_64(row.name.as_bytes()),
            boot: row.boot,
            version: row.version,
            address: row.grpc,
        }
    }

    pub(super) fn is(&self, row: &Member) -> bool {
        (self.boot, self.version) == (row.boot, row.version) && *self == Self::of(row)
    }
}

impl foca::Identity for Id {
    type Addr = u64;

    fn renew(&self) -> Option<Self> {
        None
    }

    fn addr(&self) -> u64 {
        self.name_hash
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        (self.boot, self.version, self.address) > (other.boot, other.version, other.address)
    }
}

/// What foca has asked for.
#[derive(Default)]
pub(super) struct Effects {
    pub(super) packets: Vec<(SocketAddr, Vec<u8>)>,
    pub(super) deaths: Vec<Id>,
    /// The others hold this node for dead.
    pub(super) buried: bool,
    now: Millis,
    /// By time, and then in the order in which they were set.
    timers: BTreeMap<(Millis, u64), Timer<Id>>,
    timers_set: u64,
}

impl foca::Runtime<Id> for Effects {
    fn notify(&mut self, notification: Notification<'_, Id>) {
        match notification {
            Notification::MemberDown(id) => self.deaths.push(*id),
            Notification::Defunct => self.buried = true,
            _ => {}
        }
    }

    fn send_to(&mut self, to: Id, data: &[u8]) {
        self.packets.push((to.address, data.into()));
    }

    fn submit_after(&mut self, event: Timer<Id>, after: Duration) {
        self.timers_set += 1;
        self.timers.insert(
            (self.now + after.as_millis() as Millis, self.timers_set),
            event,
        );
    }
}

pub(super) struct Detector {
    foca: Foca<Id, PostcardCodec, SmallRng, NoCustomBroadcast>,
    pub(super) effects: Effects,
}

impl Detector {
    pub(super) fn new(me: &Member, seed: u64) -> Self {
        let three = const { NonZero::new(3).unwrap() };
        let config = Config {
            probe_period: PROBE_PERIOD,
            probe_rtt: PROBE_RTT,
            num_indirect_probes: three,
            max_transmissions: const { NonZero::new(12).unwrap() },
            suspect_to_down_after: SUSPICION,
            remove_down_after: Some(Duration::from_secs(600)),
            // gRPC has no MTU to keep under.
            max_packet_size: const { NonZero::new(8192).unwrap() },
            // foca would also tell a member that it is dead after it has refuted a suspicion. The dead learn of their
            // deaths by comparing tables.
            notify_down_members: false,
            periodic_announce: None,
            periodic_announce_to_down_members: None,
            // It sends nothing while there is no news.
            periodic_gossip: Some(PeriodicParams {
                frequency: Duration::from_millis(150),
                num_members: three,
            }),
        };
        Self {
            foca: Foca::new(
                Id::of(me),
                config,
                SmallRng::seed_from_u64(seed),
                PostcardCodec,
            ),
            effects: Effects::default(),
        }
    }

    /// Probes those of `rows` that are up, and no longer the others.
    pub(super) fn learn<'a>(&mut self, rows: impl Iterator<Item = &'a Member>, now: Millis) {
        let state = |row: &Member| {
            if row.is_up() {
                foca::State::Alive
            } else {
                foca::State::Down
            }
        };
        self.effects.now = now;
        report(self.foca.apply_many(
            rows.map(|row| foca::Member::new(Id::of(row), 0, state(row))),
            false,
            &mut self.effects,
        ));
    }

    pub(super) fn receive(&mut self, packet: &[u8], now: Millis) {
        self.effects.now = now;
        report(self.foca.handle_data(packet, &mut self.effects));
    }

    pub(super) fn tick(&mut self, now: Millis) {
        self.effects.now = now;
        while let Some(timer) = self
            .effects
            .timers
            .first_entry()
            .filter(|timer| timer.key().0 <= now)
        {
            let timer = timer.remove();
            report(self.foca.handle_timer(timer, &mut self.effects));
        }
    }

    /// Whether foca has given up on this version of the row.
    pub(super) fn holds_down(&self, row: &Member) -> bool {
        let id = Id::of(row);
        self.foca
            .iter_membership_state()
            .any(|member| *member.id() == id && member.state() == foca::State::Down)
    }

    pub(super) fn deadline(&self) -> Option<Millis> {
        self.effects.timers.keys().next().map(|key| key.0)
    }
}

/// foca's errors are about single packets and timers, and leave it sound.
fn report(result: Result<(), foca::Error>) {
    if let Err(error) = result {
        tracing::debug!(%error, "the failure detector skipped an event");
    }
}
