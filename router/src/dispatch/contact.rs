//! Whether a worker is in touch with the nodes, and so how far it may trust the cache.

use std::time::Duration;

use shardns_server::clock::Now;

/// A node's reply vouches for the cache for so long from when it was asked for. `flush` waits 3 s for a
/// router, so one that has not heard of the flush by then has stopped trusting its cache.
const LEASE: Duration = Duration::from_millis(2500);
/// Links that have all stalled get so long to recover before the worker answers without them.
const HOPE: Duration = Duration::from_secs(1);
/// A longer gap between ticks means that the process was frozen. It then gets as long to connect again.
const PAUSE: Duration = Duration::from_secs(1);

/// The state of a worker's best link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    Works,
    Stalled,
    None,
}

#[derive(Default)]
pub(super) struct Contact {
    trusted_until: Now,
    last_tick: Option<Now>,
    /// Until then a lack of links says nothing of the path.
    waking_until: Now,
    /// Since when no link has worked.
    cut_off_since: Option<Now>,
    is_alone: bool,
}

impl Contact {
    /// Notes the reply of a node that reports its flushes, to what was sent at `asked`.
    #[inline]
    pub(super) fn vouch(&mut self, asked: Now) {
        self.trusted_until = self.trusted_until.max(asked + LEASE);
    }

    /// A time that is not after the present.
    pub(super) fn last_tick(&self) -> Now {
        self.last_tick.unwrap_or_default()
    }

    pub(super) fn tick(&mut self, reach: Reach, now: Now) {
        let last_tick = self.last_tick.replace(now);
        if last_tick.is_some_and(|last| now.since(last) > PAUSE) {
            self.waking_until = now + PAUSE;
        }
        self.observe(reach, now);
    }

    /// Takes a change in the links.
    pub(super) fn observe(&mut self, reach: Reach, now: Now) {
        let is_waking =
            now < self.waking_until || self.last_tick.is_some_and(|last| now.since(last) > PAUSE);
        if reach == Reach::Works || is_waking {
            self.cut_off_since = None;
            self.is_alone = false;
            return;
        }
        let since = *self.cut_off_since.get_or_insert(now);
        self.is_alone |= reach == Reach::None || now >= since + HOPE;
    }

    /// Whether unexpired entries may be given: either no flush can have been missed, or no node can be asked.
    #[inline]
    pub(super) fn trusts_cache(&self, now: Now) -> bool {
        now < self.trusted_until || self.cut_off_since.is_some()
    }

    /// Whether stale entries and the fallback are to be used.
    #[inline]
    pub(super) fn is_alone(&self) -> bool {
        self.is_alone
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tick_through(contact: &mut Contact, reach: Reach, from: i64, to: i64) {
        for millis in (from..=to).step_by(50) {
            contact.tick(reach, Now::from_millis(millis as _));
        }
    }

    #[test]
    fn stalled_links_get_a_second_before_the_worker_is_alone() {
        let mut contact = Contact::default();
        tick_through(&mut contact, Reach::Stalled, 0, 950);
        assert!(contact.trusts_cache(Now::from_millis(950)));
        assert!(!contact.is_alone());
        tick_through(&mut contact, Reach::Stalled, 1000, 1000);
        assert!(contact.is_alone());
        contact.observe(Reach::Works, Now::from_millis(1010));
        assert!(!contact.is_alone());
        assert!(!contact.trusts_cache(Now::from_millis(1010)));
    }

    #[test]
    fn a_worker_that_was_frozen_trusts_nothing_until_it_has_tried_to_connect() {
        let mut contact = Contact::default();
        contact.tick(Reach::Works, Now::from_millis(0));
        contact.vouch(Now::from_millis(0));
        assert!(contact.trusts_cache(Now::from_millis(2499)));
        contact.observe(Reach::None, Now::from_millis(30_000));
        assert!(!contact.trusts_cache(Now::from_millis(30_000)));
        tick_through(&mut contact, Reach::None, 30_000, 30_950);
        assert!(!contact.trusts_cache(Now::from_millis(30_950)));
        tick_through(&mut contact, Reach::None, 31_000, 31_000);
        assert!(contact.trusts_cache(Now::from_millis(31_000)) && contact.is_alone());
    }
}
