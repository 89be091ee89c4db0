//! Gets the cluster ready for one planned change of table: a node's join, return, drain or removal.
//!
//! The proposer asks every live node, again and again, to send its entries where they will belong. It
//! makes the change when all say that they have. The first node of the table is asked before the
//! others, and takes one change at a time, so two proposers never hold each other up.

use std::sync::Arc;
use std::time::Duration;

use shardns_cluster::{Member, State, Table};
use shardns_proto::grpc::prepare_reply::Readiness;
use shardns_server::clock::Now;

use super::outlet::GIVE_UP_AFTER;
use super::plan::is_same;
use super::reservation::fingerprint_after;

/// How often a node is asked while it works, and to renew the reservation while others do.
const ASK_WORKING_EVERY: Duration = Duration::from_millis(25);
const ASK_WAITING_EVERY: Duration = Duration::from_millis(100);
const ASK_READY_EVERY: Duration = Duration::from_millis(400);
/// A returning node runs no failure detector, so it cannot wait for the verdict on a node that does not
/// answer. After a power cut, every row of its stored table is such a node.
const RETURNING_GIVES_UP_AFTER: Duration = Duration::from_millis(500);
/// A join that waits for its turn may take this many times its own time on top.
const TURNS: u32 = 4;

/// One call to make.
#[derive(Debug)]
pub(crate) struct Ask {
    pub(crate) number: u64,
    pub(crate) peer: Member,
    /// The hash of the table that the change gives.
    pub(crate) table: u64,
}

/// Where a proposal stands.
#[derive(Debug)]
pub(crate) enum Standing {
    /// Make this call, report its result, and poll again at once.
    Ask(Ask),
    /// Poll again at this time, or when a call returns or the table changes.
    Wait(Now),
    /// Every node that can be reached is ready, so the change is to be made now.
    Ready,
    /// The time is up. The change is to be made, and the remaining entries move after it.
    OutOfTime,
}

struct Asked {
    peer: Member,
    readiness: Option<Readiness>,
    failing_since: Option<Now>,
    /// The number of the call that is under way, and when it began.
    calling: Option<(u64, Now)>,
    ask_at: Now,
}

pub(crate) struct Proposal {
    change: Member,
    table: Option<Arc<Table>>,
    /// The live nodes of `table`, in its order.
    nodes: Vec<Asked>,
    calls: u64,
    give_up_after: Duration,
    deadline: Now,
    /// The time that a join has for itself once its turn has come, and how late that may make it.
    grace: Duration,
    latest: Now,
}

impl Proposal {
    /// `change` is a row as it will be, and `proposer` the state of the node that asks.
    pub(crate) fn new(change: Member, proposer: State, deadline: Now, now: Now) -> Self {
        let grace = deadline.since(now);
        // A node that is told to stop has a fixed time, and so has an operator's command.
        let turns = if change.is_live() { TURNS } else { 0 };
        Self {
            change,
            table: None,
            nodes: Vec::new(),
            calls: 0,
            give_up_after: if proposer == State::Dead {
                RETURNING_GIVES_UP_AFTER
            } else {
                GIVE_UP_AFTER
            },
            deadline,
            grace,
            latest: deadline + grace * turns,
        }
    }

    pub(crate) fn change(&self) -> &Member {
        &self.change
    }

    pub(crate) fn poll(&mut self, table: &Arc<Table>, now: Now) -> Standing {
        if self.table.as_ref().is_none_or(|old| !is_same(old, table)) {
            self.start_over(table, now);
        }
        let give_up_after = self.give_up_after;
        let is_passed_over = |node: &Asked| node.is_unreachable(give_up_after, now);
        if self
            .nodes
            .iter()
            .all(|node| node.is_ready() || is_passed_over(node))
        {
            return Standing::Ready;
        }
        if now >= self.deadline {
            return Standing::OutOfTime;
        }
        // Until the first node that answers has given the turn, those after it are not asked.
        let first = self.nodes.iter().position(|node| !is_passed_over(node));
        let asked = match first {
            Some(first) if !self.nodes[first].has_given_turn() => first + 1,
            _ => self.nodes.len(),
        };
        let mut wake = self.deadline.min(now + ASK_WAITING_EVERY);
        for node in &mut self.nodes[..asked] {
            if node.calling.is_some() || node.readiness == Some(Readiness::ReadyForGood) {
                continue;
            }
            if node.ask_at > now {
                wake = wake.min(node.ask_at);
                continue;
            }
            self.calls += 1;
            node.calling = Some((self.calls, now));
            let table = fingerprint_after(table, &self.change);
            return Standing::Ask(Ask {
                number: self.calls,
                peer: node.peer.clone(),
                table,
            });
        }
        Standing::Wait(wake)
    }

    /// Takes the result of a call. `None` means that it failed.
    pub(crate) fn answered(&mut self, number: u64, readiness: Option<Readiness>, now: Now) {
        let is_called = |node: &&mut Asked| node.calling.is_some_and(|(call, _)| call == number);
        let Some(node) = self.nodes.iter_mut().find(is_called) else {
            return;
        };
        let began = node.calling.take().map_or(now, |(_, began)| began);
        node.readiness = readiness;
        node.failing_since = match readiness {
            Some(_) => None,
            None => node.failing_since.or(Some(began)),
        };
        node.ask_at = now
            + match readiness {
                Some(Readiness::Working) => ASK_WORKING_EVERY,
                Some(Readiness::Ready | Readiness::ReadyForGood) => ASK_READY_EVERY,
                Some(Readiness::Busy) | None => ASK_WAITING_EVERY,
            };
        if readiness == Some(Readiness::Busy) {
            self.deadline = self.latest.min(now + self.grace);
        }
    }

    /// The names of the nodes that have not said that they are ready.
    pub(crate) fn unready(&self) -> Vec<&str> {
        let unready = self.nodes.iter().filter(|node| !node.is_ready());
        unready.map(|node| &*node.peer.name).collect()
    }

    /// What was said under another table counts for nothing, but a node that failed is still failing.
    fn start_over(&mut self, table: &Arc<Table>, now: Now) {
        let old = std::mem::take(&mut self.nodes);
        for peer in table.nodes().iter().filter(|row| row.is_live()) {
            let before = old.iter().find(|node| node.peer.instance == peer.instance);
            self.nodes.push(Asked {
                peer: peer.clone(),
                readiness: None,
                failing_since: before.and_then(|node| node.failing_since),
                calling: None,
                ask_at: now,
            });
        }
        self.table = Some(table.clone());
    }
}

impl Asked {
    fn is_ready(&self) -> bool {
        matches!(
            self.readiness,
            Some(Readiness::Ready | Readiness::ReadyForGood)
        )
    }

    fn has_given_turn(&self) -> bool {
        self.is_ready() || self.readiness == Some(Readiness::Working)
    }

    fn is_unreachable(&self, patience: Duration, now: Now) -> bool {
        self.failing_since
            .is_some_and(|since| now.since(since) >= patience)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{member, table};

    fn at(millis: u64) -> Now {
        Now::from_millis(millis)
    }

    fn join() -> Proposal {
        Proposal::new(member('z', State::Live), State::Joining, at(25_000), at(0))
    }

    /// Makes the calls that are due, and returns the names that were called and the standing after that.
    fn round(
        proposal: &mut Proposal,
        table: &Arc<Table>,
        now: Now,
        answer: impl Fn(&str) -> Option<Readiness>,
    ) -> (String, Standing) {
        let mut called = String::new();
        loop {
            match proposal.poll(table, now) {
                Standing::Ask(ask) => {
                    called += &ask.peer.name;
                    proposal.answered(ask.number, answer(&ask.peer.name), now);
                }
                standing => return (called, standing),
            }
        }
    }

    #[test]
    fn only_the_first_node_is_asked_until_it_gives_the_turn_and_waiting_costs_no_grace() {
        let table = table("abc", "");
        let mut proposal = join();
        for second in 0..60 {
            let (called, standing) = round(&mut proposal, &table, at(second * 1000), |_| {
                Some(Readiness::Busy)
            });
            assert_eq!(called, "a");
            assert!(matches!(standing, Standing::Wait(_)));
        }
        let (called, standing) = round(&mut proposal, &table, at(60_000), |_| {
            Some(Readiness::Ready)
        });
        assert_eq!(called, "abc");
        assert!(matches!(standing, Standing::Ready));
    }

    #[test]
    fn a_crashed_node_is_waited_for_until_the_table_shows_it_and_then_all_are_asked_again() {
        let mut proposal = join();
        let answer = |name: &str| (name != "c").then_some(Readiness::Ready);
        for now in [0, 3000] {
            let (_, standing) = round(&mut proposal, &table("abc", ""), at(now), answer);
            assert!(matches!(standing, Standing::Wait(_)));
        }
        assert_eq!(proposal.unready(), ["c"]);
        let (called, standing) = round(&mut proposal, &table("ab", "c"), at(3100), answer);
        assert_eq!(called, "ab");
        assert!(matches!(standing, Standing::Ready));
    }

    #[test]
    fn a_first_node_that_cannot_be_reached_is_passed_over() {
        let table = table("abc", "");
        let mut proposal = join();
        let answer = |name: &str| (name != "a").then_some(Readiness::Ready);
        assert_eq!(round(&mut proposal, &table, at(0), answer).0, "a");
        assert!(matches!(
            round(&mut proposal, &table, at(6000), answer).1,
            Standing::Ready
        ));
    }

    #[test]
    fn a_drain_keeps_its_deadline_however_long_it_waits() {
        let table = table("ab", "");
        let mut proposal = Proposal::new(member('b', State::Dead), State::Live, at(1000), at(0));
        round(&mut proposal, &table, at(900), |_| Some(Readiness::Busy));
        assert!(matches!(
            proposal.poll(&table, at(1000)),
            Standing::OutOfTime
        ));
    }
}
