//! How fast one upstream is asked: within the operator's cap, and more slowly while it drops queries.
//!
//! A client's query is held up only by the cap. Bulk work gets what such queries leave of either rate.

use std::time::Duration;

use parking_lot::Mutex;
use shardns_server::clock::{Now, sleep_until};

/// Fewer lost queries than this are chance.
const MIN_LOST: u32 = 16;
/// So is the loss of less than 1 query in this many, which a poor line has at any rate.
const LOSS_DIVISOR: u32 = 20;
/// Queries are counted over this many seconds, since a loss shows only when its retry is answered.
const SECONDS_COUNTED: usize = 3;
/// After a loss the rate is this part of what the upstream has answered in a second.
const BACK_OFF: f64 = 0.8;
/// The rate never falls below this many queries a second.
const MIN_RATE: f64 = 200.0;
/// The rate grows by this factor in each second without loss.
const GROWTH: f64 = 1.12;
/// After this time without loss the rate has grown 30 times, and is forgotten.
const SLOWED_FOR: Duration = Duration::from_secs(30);
/// How far bulk work may run ahead of its rate, which makes up for coarse timers.
const BULK_BURST: Duration = Duration::from_millis(10);
/// How far clients' queries may run ahead of the cap.
const CLIENT_BURST: Duration = Duration::from_millis(100);
/// A client's query waits no longer than this for the cap, and a burst holds up bulk work no longer.
const MAX_BACKLOG: Duration = Duration::from_secs(1);

/// The rate of one upstream, shared by all workers. `cap` is the operator's limit in queries a second.
#[derive(Default)]
pub(super) struct Throttle {
    pub(super) rates: Mutex<Rates>,
    /// Bulk work takes its turns in order of arrival, so only the first in line needs a timer.
    line: tokio::sync::Mutex<()>,
}

impl Throttle {
    /// Waits until a query of bulk work may be sent.
    pub(super) async fn bulk_turn(&self, cap: Option<u32>) {
        let _first_in_line = self.line.lock().await;
        loop {
            let turn = self.rates.lock().take_for_bulk(cap, Now::read());
            match turn {
                Ok(()) => return,
                Err(retry_at) => sleep_until(retry_at).await,
            }
        }
    }
}

/// The decisions of a [`Throttle`].
#[derive(Default)]
pub(super) struct Rates {
    /// When the queries so far will have been paid for at the cap.
    capped_until: Now,
    /// The same at the rate that losses have set.
    slowed_until: Now,
    last_cut: Option<Cut>,
    /// Each second has the place of its number, modulo the length.
    seconds: [Second; SECONDS_COUNTED],
}

#[derive(Clone, Copy)]
struct Cut {
    at: Now,
    rate: f64,
}

#[derive(Clone, Copy, Default)]
struct Second {
    number: usize,
    answered: u32,
    lost: u32,
}

impl Rates {
    /// Books a client's query, and returns when it may be sent. `None` means that the wait would be too long.
    pub(super) fn book_for_client(&mut self, cap: Option<u32>, now: Now) -> Option<Now> {
        let wait = self.capped_until.since(now + CLIENT_BURST);
        if wait > MAX_BACKLOG {
            return None;
        }
        self.charge(cap, now);
        Some(now + wait)
    }

    /// Takes the turn for a query of bulk work, or says when to try again.
    fn take_for_bulk(&mut self, cap: Option<u32>, now: Now) -> Result<(), Now> {
        let paid_until = self.capped_until.max(self.slowed_until);
        let wait = paid_until.since(now + BULK_BURST);
        if !wait.is_zero() {
            return Err(now + wait);
        }
        self.charge(cap, now);
        Ok(())
    }

    /// Records a reply.
    pub(super) fn answered(&mut self, now: Now) {
        self.second(now).answered += 1;
    }

    /// Records that the query sent at `asked_at` was lost, and slows down if many are.
    pub(super) fn lost(&mut self, asked_at: Now, now: Now) {
        // What was sent before the last cut says nothing of the present rate.
        if self.last_cut.is_some_and(|cut| asked_at <= cut.at) {
            return;
        }
        self.second(now).lost += 1;
        let number = self.second(now).number;
        let is_recent = |second: &&Second| second.number + SECONDS_COUNTED > number;
        let recent = self.seconds.iter().filter(is_recent);
        let lost: u32 = recent.clone().map(|second| second.lost).sum();
        let answered: u32 = recent.clone().map(|second| second.answered).sum();
        if lost < MIN_LOST || lost < answered / LOSS_DIVISOR {
            return;
        }
        let best = recent.map(|second| second.answered).max().unwrap_or(0);
        let carried = f64::from(best).min(self.slowed_rate(now).unwrap_or(f64::MAX));
        self.last_cut = Some(Cut {
            at: now,
            rate: (carried * BACK_OFF).max(MIN_RATE),
        });
        for second in &mut self.seconds {
            second.lost = 0;
        }
    }

    /// The queries a second that losses have left, if there were any lately.
    pub(super) fn slowed_rate(&self, now: Now) -> Option<f64> {
        let cut = self.last_cut?;
        let age = now.since(cut.at);
        (age < SLOWED_FOR).then(|| cut.rate * GROWTH.powf(age.as_secs_f64()))
    }

    fn charge(&mut self, cap: Option<u32>, now: Now) {
        if let Some(cap) = cap {
            // The clock counts microseconds, and rounding down would pass the cap.
            let interval = Duration::from_micros(1_000_000_u64.div_ceil(cap.into()));
            self.capped_until = self.capped_until.max(now) + interval;
        }
        if let Some(rate) = self.slowed_rate(now) {
            let until = self.slowed_until.max(now) + Duration::from_secs_f64(rate.recip());
            self.slowed_until = until.min(now + MAX_BACKLOG);
        }
    }

    fn second(&mut self, now: Now) -> &mut Second {
        let number = (now.millis() / 1000) as usize;
        let second = &mut self.seconds[number % SECONDS_COUNTED];
        if second.number < number {
            *second = Second {
                number,
                ..Second::default()
            };
        }
        second
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Now {
        Now::from_millis(millis)
    }

    /// 1,000 queries are answered at the start, and `lost` others prove lost at 1.5 s.
    fn after_losing(lost: u32) -> Rates {
        let mut rates = Rates::default();
        for _ in 0..1000 {
            rates.answered(at(0));
        }
        for _ in 0..lost {
            rates.lost(at(0), at(1500));
        }
        rates
    }

    /// The turns that bulk work gets in the second from 1.5 s, beside a client's query in each `period` ms.
    fn bulk_turns(rates: &mut Rates, cap: Option<u32>, period: u64) -> usize {
        let mut turns = 0;
        for millis in 1500..2500 {
            if millis % period == 0 {
                assert_eq!(rates.book_for_client(cap, at(millis)), Some(at(millis)));
            }
            while rates.take_for_bulk(cap, at(millis)).is_ok() {
                turns += 1;
            }
        }
        turns
    }

    #[test]
    fn only_heavy_loss_cuts_the_rate_and_only_once_and_for_a_while() {
        assert_eq!(after_losing(49).slowed_rate(at(1500)), None);
        let rates = after_losing(1000);
        assert_eq!(rates.slowed_rate(at(1500)), Some(800.0));
        assert!(rates.slowed_rate(at(4500)) > Some(1100.0));
        assert_eq!(rates.slowed_rate(at(31_500)), None);
    }

    #[test]
    fn bulk_work_gets_what_clients_leave() {
        let alone = bulk_turns(&mut after_losing(50), None, u64::MAX);
        let beside_500 = bulk_turns(&mut after_losing(50), None, 2);
        let capped = bulk_turns(&mut Rates::default(), Some(600), 2);
        assert!((800..880).contains(&alone), "{alone}");
        assert!((300..380).contains(&beside_500), "{beside_500}");
        assert!((95..110).contains(&capped), "{capped}");
    }

    #[test]
    fn the_cap_spreads_a_burst_over_a_second_and_refuses_the_rest() {
        let mut rates = Rates::default();
        let times = Vec::from_iter((0..200).map_while(|_| rates.book_for_client(Some(100), at(0))));
        assert_eq!(times.len(), 111);
        assert_eq!([times[10], times[11], times[110]], [0, 10, 1000].map(at));
    }
}
