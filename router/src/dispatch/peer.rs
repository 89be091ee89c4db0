//! One process of one node: whether queries may go to it, and when to connect to it again.

use std::net::SocketAddr;
use std::time::Duration;

use shardns_cluster::Member;
use shardns_server::clock::Now;

use super::health::TICK;
use super::interface::{LinkError, LinkId};

/// The first back-off. It is no shorter than a tick, so it never ends before the driver next wakes.
const FIRST_RETRY: Duration = TICK;
/// The back-off doubles up to this, so a node that is back is in use within a second.
const LAST_RETRY: Duration = Duration::from_secs(1);

/// A connection that has not been answered gets another beside it after this long, because TCP's own
/// retries come ever more seldom.
const NEXT_CONNECTION: Duration = Duration::from_millis(500);

/// A node's process. It is connected to for as long as the table holds it as live.
#[derive(Clone, Copy)]
pub(super) struct Peer {
    instance: u64,
    address: SocketAddr,
    is_live: bool,
    /// The link that takes queries. One that follows a failure takes none before the node's hello.
    route: Option<LinkId>,
    /// No connection is made before this time.
    connect_at: Now,
    /// The back-off after the next failure.
    retry: Duration,
    /// Whether a failure has been reported since the node was last trusted.
    is_reported: bool,
    /// Whether a link has been too slow since the node was last trusted.
    needs_trial: bool,
}

/// What the failure of a link means to an operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outage {
    /// A live node has become unreachable.
    New,
    /// The outage has been reported, or the table holds the node as dead.
    Known,
}

impl Peer {
    /// A new live node is trusted to be there: its queries queue on `link` while that connects.
    pub(super) fn live(member: &Member, link: LinkId) -> Self {
        Self {
            is_live: true,
            route: Some(link),
            ..Self::dead(member)
        }
    }

    pub(super) fn dead(member: &Member) -> Self {
        Self {
            instance: member.instance,
            address: member.link,
            is_live: false,
            route: None,
            connect_at: Now::default(),
            needs_trial: false,
            retry: FIRST_RETRY,
            is_reported: false,
        }
    }

    /// This peer under `member`, its row in a new table, or `None` if the row needs a fresh start.
    pub(super) fn carried_on_as(&self, member: &Member) -> Option<Self> {
        let is_same_process = member.instance == self.instance && member.link == self.address;
        let is_given_up = !self.is_live && self.route().is_none();
        (is_same_process && !is_given_up).then_some(Self {
            is_live: member.is_live(),
            ..*self
        })
    }

    /// The link that takes this node's queries.
    #[inline]
    pub(super) fn route(&self) -> Option<LinkId> {
        self.route
    }

    pub(super) fn needs_trial(&self) -> bool {
        self.needs_trial
    }

    /// When to make a new link, if the node lacks one and should have one.
    pub(super) fn reconnect_at(&self) -> Option<Now> {
        (self.is_live && self.route.is_none()).then_some(self.connect_at)
    }

    pub(super) fn may_connect(&self, now: Now) -> bool {
        self.connect_at <= now
    }

    pub(super) fn connecting(&mut self, now: Now) {
        self.connect_at = now + NEXT_CONNECTION;
    }

    pub(super) fn link_greeted(&mut self, link: LinkId) {
        self.route = Some(link);
    }

    /// Notes that the node's link is up and not on trial.
    pub(super) fn trust(&mut self) {
        self.retry = FIRST_RETRY;
        self.is_reported = false;
        self.needs_trial = false;
    }

    pub(super) fn link_failed(&mut self, link: LinkId, error: &LinkError, now: Now) -> Outage {
        let is_timeout = matches!(error, LinkError::Silent);
        if self.route == Some(link) {
            self.route = None;
            self.needs_trial |= is_timeout;
        } else if is_timeout || self.route.is_some() {
            // A later connection is under way, or has succeeded.
            return Outage::Known;
        }
        self.connect_at = now + self.retry;
        self.retry = LAST_RETRY.min(self.retry * 2);
        if !self.is_live || self.is_reported {
            return Outage::Known;
        }
        self.is_reported = true;
        Outage::New
    }
}

#[cfg(test)]
mod tests {
    use shardns_cluster::State::{Dead, Live};

    use super::super::fakes::member;
    use super::*;

    const LINK: LinkId = LinkId { serial: 0, slot: 0 };
    const START: Now = Now::from_millis(0);

    #[test]
    fn the_back_off_doubles_and_an_outage_is_reported_once() {
        let mut peer = Peer::live(&member(0, Live), LINK);
        for _ in 0..2 {
            assert_eq!(
                peer.link_failed(LINK, &LinkError::Closed, START),
                Outage::New
            );
            for millis in [50, 100, 200, 400, 800, 1000, 1000] {
                assert_eq!(peer.reconnect_at(), Some(Now::from_millis(millis)));
                peer.connecting(START);
                assert_eq!(peer.route(), None);
                assert_eq!(
                    peer.link_failed(LINK, &LinkError::Closed, START),
                    Outage::Known
                );
            }
            peer.link_greeted(LINK);
            peer.trust();
        }
    }

    #[test]
    fn a_dead_node_keeps_its_link_but_gets_no_new_one() {
        let peer = Peer::live(&member(0, Live), LINK);
        let mut peer = peer.carried_on_as(&member(0, Dead)).unwrap();
        assert_eq!(peer.route(), Some(LINK));
        assert_eq!(
            peer.link_failed(LINK, &LinkError::Closed, START),
            Outage::Known
        );
        assert_eq!(peer.reconnect_at(), None);
        assert!(peer.carried_on_as(&member(0, Live)).is_none());
    }

    #[test]
    fn a_restarted_node_is_another_peer() {
        let mut row = member(0, Live);
        let peer = Peer::live(&row, LINK);
        row.instance += 1;
        assert!(peer.carried_on_as(&row).is_none());
    }
}
