//! The health of a link, judged by the round trips of its pings against those of the other links.
//!
//! A pong queues behind the node's replies, so it is late when they are, and it never waits for an
//! upstream. Time is counted in ticks, and ticks that the router missed are not made up. So a pause
//! of the router's own process is not held against the nodes.

use std::collections::VecDeque;
use std::time::Duration;

use shardns_server::clock::Now;

/// How often the links' health and all deadlines are checked.
pub const TICK: Duration = Duration::from_millis(50);
/// A tick that is late by no more than this is the timer's jitter, and does not shift later ticks.
const JITTER: Duration = Duration::from_millis(5);
/// The ticks between pings while anything is open on a link, or while another link is in doubt.
const PING_BUSY: u64 = 2;
/// The ticks between pings otherwise, which is once a second.
const PING_IDLE: u64 = 20;
/// No more pings are sent while so many are unanswered.
const MAX_PINGS: usize = 32;
/// The ticks that a ping or a connection may take. They allow for one retransmission, and fail over
/// in about 0.5 s.
const PATIENCE: u64 = 8;
/// The same when no query waits for the link.
const IDLE_PATIENCE: u64 = 60;
/// When no link is well, one is kept through so many ticks of silence, which is 10 s.
const OUTAGE_PATIENCE: u64 = 200;
/// A node cannot answer a ping while it is receiving or looking up a share, so it gets a tick more
/// for so many names.
const NAMES_PER_TICK: usize = 2000;
/// Connecting and exchanging hellos takes at least so many round trips.
const ROUND_TRIPS_TO_CONNECT: u64 = 2;
/// A node that was too slow must answer so many pings at once before it is trusted again. The pongs
/// are 36 KiB, which a path of under about 700 kbit/s cannot carry in time.
pub(super) const TRIAL_PINGS: usize = 4096;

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

/// Whether anything depends on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Demand {
    Idle,
    Busy,
}

/// What a link's pings say of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// It is well, or no worse than the others.
    Keep,
    /// It is late while another link is prompt, so the fault is this node's.
    Slow,
    /// No link is well, and this one has been silent for too long to hope for.
    Lost,
}

/// A hello, a ping or a trial's pings that the node has yet to answer.
struct Asked {
    at: u64,
    /// The ticks that the batch names ahead of it may take.
    allowance: u64,
    answers_due: usize,
}

pub(super) struct Health {
    /// The present tick. All links of a worker count alike.
    now: u64,
    /// The oldest is first.
    asked: VecDeque<Asked>,
    last_ping: u64,
    /// When the newest ping that has been answered was sent.
    last_answered: u64,
    /// When the link was last late, or said hello.
    well_since: u64,
    /// The ticks since anything arrived.
    quiet_ticks: u64,
    /// The ticks of the shortest round trip, known once the node has said hello. A distant node gets
    /// that many more for a ping.
    round_trip: Option<u64>,
    is_on_trial: bool,
    /// The number of bytes that have arrived of an incomplete frame.
    partial_bytes: usize,
}

impl Health {
    /// The health of a link whose hello was queued in the tick `now`.
    pub(super) fn new(now: u64) -> Self {
        let hello = Asked {
            at: now,
            allowance: 0,
            answers_due: 1,
        };
        Self {
            now,
            asked: VecDeque::from([hello]),
            last_ping: now,
            last_answered: now,
            well_since: now,
            quiet_ticks: 0,
            round_trip: None,
            is_on_trial: false,
            partial_bytes: 0,
        }
    }

    /// Whether the node has said hello.
    #[inline]
    pub(super) fn is_up(&self) -> bool {
        self.round_trip.is_some()
    }

    /// Whether the node has yet to show that it is fast enough again.
    #[inline]
    pub(super) fn is_on_trial(&self) -> bool {
        self.is_on_trial
    }

    pub(super) fn heard_hello(&mut self) {
        self.round_trip = Some(PATIENCE.min(self.waited() / ROUND_TRIPS_TO_CONNECT));
        self.asked.clear();
        self.well_since = self.now;
    }

    /// Notes that [`TRIAL_PINGS`] have been sent, before any other ping.
    pub(super) fn start_trial(&mut self) {
        self.is_on_trial = true;
        self.asked.push_back(Asked {
            at: self.now,
            // A new connection needs one more round trip to open its window so far.
            allowance: self.round_trip.unwrap_or(0),
            answers_due: TRIAL_PINGS,
        });
    }

    /// Says whether this pong is the last that the oldest ping or trial needed.
    pub(super) fn heard_pong(&mut self) -> bool {
        let Some(oldest) = self.asked.front_mut() else {
            return false;
        };
        oldest.answers_due -= 1;
        if oldest.answers_due > 0 {
            return false;
        }
        self.last_answered = oldest.at;
        self.round_trip = self.round_trip.min(Some(self.waited()));
        self.is_on_trial = false;
        self.asked.pop_front();
        true
    }

    #[inline]
    pub(super) fn heard_frame(&mut self) {
        self.partial_bytes = 0;
        self.quiet_ticks = 0;
    }

    /// Notes the start of a frame. It is shown again on every turn, and is news only if it has grown.
    pub(super) fn heard_part(&mut self, bytes: usize) {
        if bytes != self.partial_bytes {
            self.partial_bytes = bytes;
            self.quiet_ticks = 0;
        }
    }

    pub(super) fn tick(&mut self) {
        self.now += 1;
        self.quiet_ticks += 1;
        if self.is_late(PATIENCE) {
            self.well_since = self.now;
        }
    }

    pub(super) fn is_ping_due(&self, demand: Demand) -> bool {
        let period = match demand {
            Demand::Idle => PING_IDLE,
            Demand::Busy => PING_BUSY,
        };
        self.is_up() && self.asked.len() < MAX_PINGS && self.now - self.last_ping >= period
    }

    /// Notes a ping that was sent behind so many batch names.
    pub(super) fn pinged(&mut self, names_ahead: usize) {
        self.last_ping = self.now;
        self.asked.push_back(Asked {
            at: self.now,
            allowance: (names_ahead / NAMES_PER_TICK) as u64,
            answers_due: 1,
        });
    }

    /// Whether the link may soon be late, so that the others should be measured for comparison.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.is_late(PING_BUSY)
    }

    /// Whether the link is late and nothing arrives on it, as when TCP is backing off.
    pub(super) fn is_stalled(&self) -> bool {
        self.is_late(PATIENCE) && self.quiet_ticks > PATIENCE
    }

    /// Whether the node has had all the time that a connection gets, and has not said hello.
    pub(super) fn has_never_answered(&self) -> bool {
        !self.is_up() && self.is_late(IDLE_PATIENCE)
    }

    /// The latest tick in which this link shows that the router's own path worked. A link that has
    /// just recovered shows nothing, which gives the others time to recover too.
    pub(super) fn path_worked_at(&self) -> Option<u64> {
        let is_prompt = self.is_up() && !self.is_on_trial && !self.is_late(PATIENCE / 2);
        (is_prompt && self.now - self.well_since >= PATIENCE).then_some(self.last_answered)
    }

    /// Judges the link, given the latest [`Self::path_worked_at`] of all links.
    pub(super) fn verdict(&self, demand: Demand, path_worked_at: Option<u64>) -> Verdict {
        let patience = match demand {
            Demand::Idle if !self.is_on_trial => IDLE_PATIENCE,
            _ => PATIENCE,
        };
        if !self.is_late(patience) {
            Verdict::Keep
        } else if path_worked_at > self.asked.front().map(|oldest| oldest.at) {
            Verdict::Slow
        } else if self.quiet_ticks > OUTAGE_PATIENCE {
            Verdict::Lost
        } else {
            Verdict::Keep
        }
    }

    fn is_late(&self, patience: u64) -> bool {
        let allowance = self.asked.front().map_or(0, |oldest| oldest.allowance);
        self.waited() > patience + allowance + self.round_trip.unwrap_or(0)
    }

    /// The ticks for which the oldest unanswered ping has waited.
    fn waited(&self) -> u64 {
        self.asked.front().map_or(0, |oldest| self.now - oldest.at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ticks until a link is slow, if a ping is never answered while other bytes arrive.
    fn ticks_until_slow(connect_ticks: u64, names: usize, demand: Demand) -> u64 {
        let mut health = Health::new(0);
        for _ in 0..connect_ticks {
            health.tick();
        }
        health.heard_hello();
        health.pinged(names);
        for ticks in 1..1000 {
            health.tick();
            health.heard_frame();
            assert_eq!(health.verdict(demand, None), Verdict::Keep);
            if health.verdict(demand, Some(health.now)) == Verdict::Slow {
                return ticks;
            }
        }
        panic!("the link waits for ever");
    }

    #[test]
    fn distance_large_shares_and_idleness_earn_more_time() {
        assert_eq!(ticks_until_slow(0, 0, Demand::Busy), 9);
        assert_eq!(ticks_until_slow(6, 0, Demand::Busy), 12);
        assert_eq!(ticks_until_slow(50, 0, Demand::Busy), 17);
        assert_eq!(ticks_until_slow(0, 10_000, Demand::Busy), 14);
        assert_eq!(ticks_until_slow(0, 0, Demand::Idle), 61);
    }

    #[test]
    fn a_node_that_never_says_hello_is_given_up_unpinged() {
        let mut health = Health::new(0);
        for _ in 0..=PATIENCE {
            health.tick();
            assert!(!health.is_ping_due(Demand::Busy));
        }
        assert_eq!(health.verdict(Demand::Busy, Some(1)), Verdict::Slow);
    }

    #[test]
    fn part_of_a_frame_ends_a_stall_only_when_it_grows() {
        let mut health = Health::new(0);
        health.heard_part(5);
        for _ in 0..=PATIENCE {
            health.tick();
        }
        health.heard_part(5);
        assert!(health.is_stalled());
        health.heard_part(6);
        assert!(!health.is_stalled());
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
