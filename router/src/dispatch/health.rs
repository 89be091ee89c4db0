//! The health of a link: when to ping a quiet node, and when to give up on a silent one.
//!
//! Silence is counted in ticks, and ticks that the router missed are not made up. So a pause of
//! the router's own process is not held against the nodes.

use std::time::Duration;

use shardns_server::clock::Now;

/// How often the links' health and the batches' deadlines are checked.
pub const TICK: Duration = Duration::from_millis(50);
/// A tick that is late by no more than this is the timer's jitter, and does not shift later ticks.
const JITTER: Duration = Duration::from_millis(5);
/// A link with anything open is pinged after so many quiet ticks. A node answers a ping at once,
/// however slow its upstream is.
const PING_BUSY: u32 = 2;
/// A link with nothing open is pinged after so many quiet ticks, which is once a second.
const PING_IDLE: u32 = 20;
/// The ticks that a ping or a connection may take. They allow for one retransmission, and fail over
/// in about 0.55 s.
const PATIENCE: u32 = 8;
/// The same when there is no other node to turn to, or when no query waits for the link.
const LONG_PATIENCE: u32 = 60;
/// A node cannot answer a ping while it is receiving or looking up a share, so it gets a tick more
/// for so many names.
const NAMES_PER_TICK: usize = 2000;
/// Connecting and exchanging hellos takes at least so many round trips.
const ROUND_TRIPS_TO_CONNECT: u32 = 2;

/// Turns the time into ticks.
#[derive(Default)]
pub(super) struct Ticker {
    due: Now,
}

impl Ticker {
    pub(super) fn due(&self) -> Now {
        self.due
    }

    /// Takes a tick if one is due, and says whether one was. However late it is, it is one tick.
    pub(super) fn advance(&mut self, now: Now) -> bool {
        if now < self.due {
            return false;
        }
        let is_late = now.since(self.due) > JITTER;
        self.due = if is_late { now } else { self.due } + TICK;
        true
    }
}

/// What depends on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Demand {
    /// Nothing is open on it.
    Idle,
    /// Queries wait for it, and another link is up that could take them.
    Busy,
    /// Queries wait for it, and no other link is up.
    BusyAlone,
}

/// What to do about a link after a tick.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Wait,
    Ping,
    GiveUp,
}

pub(super) struct Health {
    /// The ticks since anything arrived.
    quiet_ticks: u32,
    /// The value of `quiet_ticks` when the node was asked to speak, if it has yet to do so.
    asked_at: Option<u32>,
    /// The ticks of a round trip, known once the node has said hello. A distant node gets that many
    /// more for a ping.
    round_trip: Option<u32>,
    /// The number of bytes that have arrived of an incomplete frame.
    partial_bytes: usize,
}

impl Health {
    /// The health of a link whose hello has just been queued.
    pub(super) fn new() -> Self {
        Self {
            quiet_ticks: 0,
            asked_at: Some(0),
            round_trip: None,
            partial_bytes: 0,
        }
    }

    /// Whether the node has said hello.
    #[inline]
    pub(super) fn is_up(&self) -> bool {
        self.round_trip.is_some()
    }

    pub(super) fn heard_hello(&mut self) {
        self.round_trip = Some(self.quiet_ticks / ROUND_TRIPS_TO_CONNECT);
        self.heard_frame();
    }

    #[inline]
    pub(super) fn heard_frame(&mut self) {
        self.partial_bytes = 0;
        self.end_silence();
    }

    /// Notes the start of a frame. It is shown again on every turn, and is news only if it has grown.
    pub(super) fn heard_part(&mut self, bytes: usize) {
        if bytes != self.partial_bytes {
            self.partial_bytes = bytes;
            self.end_silence();
        }
    }

    /// Counts a tick. `unanswered_names` counts the batch names that the node has yet to look up,
    /// and is called only for a node that is late.
    pub(super) fn tick(
        &mut self,
        demand: Demand,
        unanswered_names: impl FnOnce() -> usize,
    ) -> Verdict {
        self.quiet_ticks += 1;
        let Some(asked_at) = self.asked_at else {
            return self.ping_if_due(demand);
        };
        let patience = match demand {
            Demand::Busy => PATIENCE,
            Demand::Idle | Demand::BusyAlone => LONG_PATIENCE,
        };
        let allowed = patience + self.round_trip.unwrap_or(0).min(PATIENCE);
        let late = (self.quiet_ticks - asked_at).saturating_sub(allowed);
        if late > 0 && late as usize > unanswered_names() / NAMES_PER_TICK {
            Verdict::GiveUp
        } else {
            Verdict::Wait
        }
    }

    fn ping_if_due(&mut self, demand: Demand) -> Verdict {
        let ping_after = match demand {
            Demand::Idle => PING_IDLE,
            Demand::Busy | Demand::BusyAlone => PING_BUSY,
        };
        if self.quiet_ticks < ping_after {
            return Verdict::Wait;
        }
        self.asked_at = Some(self.quiet_ticks);
        Verdict::Ping
    }

    #[inline]
    fn end_silence(&mut self) {
        self.quiet_ticks = 0;
        // A node that has not said hello still owes that.
        self.asked_at = if self.is_up() { None } else { Some(0) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn greeted_after(ticks: u32) -> Health {
        let mut health = Health::new();
        for _ in 0..ticks {
            assert_eq!(health.tick(Demand::Idle, || 0), Verdict::Wait);
        }
        health.heard_hello();
        health
    }

    /// The next verdict other than waiting, and the ticks that it took.
    fn next(health: &mut Health, demand: Demand, names: usize) -> (Verdict, u32) {
        for ticks in 1..1000 {
            let verdict = health.tick(demand, || names);
            if verdict != Verdict::Wait {
                return (verdict, ticks);
            }
        }
        panic!("the link waits for ever");
    }

    #[test]
    fn pings_and_patience_follow_the_demand() {
        for (demand, ping, give_up) in [
            (Demand::Busy, 2, 9),
            (Demand::BusyAlone, 2, 61),
            (Demand::Idle, 20, 61),
        ] {
            let mut health = greeted_after(0);
            assert_eq!(next(&mut health, demand, 0), (Verdict::Ping, ping));
            health.heard_frame();
            assert_eq!(next(&mut health, demand, 0), (Verdict::Ping, ping));
            assert_eq!(next(&mut health, demand, 0), (Verdict::GiveUp, give_up));
        }
    }

    #[test]
    fn distance_and_large_shares_earn_more_time() {
        for (connect, names, give_up) in [(6, 0, 12), (50, 0, 17), (0, 10_000, 14)] {
            let mut health = greeted_after(connect);
            next(&mut health, Demand::Busy, names);
            let verdict = next(&mut health, Demand::Busy, names);
            assert_eq!(verdict, (Verdict::GiveUp, give_up));
        }
    }

    #[test]
    fn a_node_that_never_says_hello_is_given_up_unpinged() {
        let mut health = Health::new();
        health.heard_frame();
        assert_eq!(next(&mut health, Demand::Busy, 0), (Verdict::GiveUp, 9));
    }

    #[test]
    fn part_of_a_frame_counts_only_when_it_grows() {
        let mut health = greeted_after(0);
        for bytes in [5, 6] {
            health.heard_part(bytes);
            assert_eq!(next(&mut health, Demand::Busy, 0), (Verdict::Ping, 2));
        }
        health.heard_part(6);
        assert_eq!(next(&mut health, Demand::Busy, 0), (Verdict::GiveUp, 9));
    }

    #[test]
    fn jitter_keeps_the_beat_and_a_pause_is_one_tick() {
        let mut ticker = Ticker::default();
        assert!(ticker.advance(Now::from_millis(2)));
        assert_eq!(ticker.due(), Now::from_millis(50));
        assert!(ticker.advance(Now::from_millis(9000)));
        assert!(!ticker.advance(Now::from_millis(9049)));
        assert!(ticker.advance(Now::from_millis(9050)));
    }
}
