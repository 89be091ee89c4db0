//! One process of one node: whether queries may go to it, and when to connect to it again.

use std::net::SocketAddr;
use std::time::Duration;

use shardns_cluster::Member;
use shardns_server::clock::Now;

use super::health::TICK;
use super::interface::LinkId;

/// The first back-off. It is no shorter than a tick, so it never ends before the driver next wakes.
const FIRST_RETRY: Duration = TICK;
/// The back-off doubles up to this, so a node that is back is in use within a second.
const LAST_RETRY: Duration = Duration::from_secs(1);

/// A node's process. It is connected to for as long as the table holds it as live.
#[derive(Clone, Copy)]
pub(super) struct Peer {
    instance: u64,
    address: SocketAddr,
    is_live: bool,
    state: State,
    /// The back-off after the next failure.
    retry: Duration,
    /// Whether a failure has been reported since the node last said hello.
    is_reported: bool,
}

#[derive(Clone, Copy)]
enum State {
    /// The link takes queries.
    Routed(LinkId),
    /// The link follows one that failed, so it takes no queries before the node's hello.
    Reconnecting(LinkId),
    /// There is no link, and none is made before this time.
    BackingOff(Now),
    /// There has never been a link.
    Unlinked,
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
            state: State::Routed(link),
            ..Self::dead(member)
        }
    }

    pub(super) fn dead(member: &Member) -> Self {
        Self {
            instance: member.instance,
            address: member.link,
            is_live: false,
            state: State::Unlinked,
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
        match self.state {
            State::Routed(link) => Some(link),
            _ => None,
        }
    }

    /// The link to this node, whether or not it takes queries.
    pub(super) fn link(&self) -> Option<LinkId> {
        match self.state {
            State::Routed(link) | State::Reconnecting(link) => Some(link),
            State::BackingOff(_) | State::Unlinked => None,
        }
    }

    /// When to make a new link, if one is wanted.
    pub(super) fn reconnect_at(&self) -> Option<Now> {
        match self.state {
            State::BackingOff(until) if self.is_live => Some(until),
            _ => None,
        }
    }

    pub(super) fn reconnecting(&mut self, link: LinkId) {
        self.state = State::Reconnecting(link);
    }

    pub(super) fn link_greeted(&mut self, link: LinkId) {
        self.state = State::Routed(link);
        self.retry = FIRST_RETRY;
        self.is_reported = false;
    }

    pub(super) fn link_failed(&mut self, now: Now) -> Outage {
        self.state = State::BackingOff(now + self.retry);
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
            assert_eq!(peer.link_failed(START), Outage::New);
            for millis in [50, 100, 200, 400, 800, 1000, 1000] {
                assert_eq!(peer.reconnect_at(), Some(Now::from_millis(millis)));
                peer.reconnecting(LINK);
                assert_eq!(peer.route(), None);
                assert_eq!(peer.link_failed(START), Outage::Known);
            }
            peer.link_greeted(LINK);
        }
    }

    #[test]
    fn a_dead_node_keeps_its_link_but_gets_no_new_one() {
        let peer = Peer::live(&member(0, Live), LINK);
        let mut peer = peer.carried_on_as(&member(0, Dead)).unwrap();
        assert_eq!(peer.route(), Some(LINK));
        assert_eq!(peer.link_failed(START), Outage::Known);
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
