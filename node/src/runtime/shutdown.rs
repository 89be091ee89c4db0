//! The order of a shutdown, and the part of `cluster.drain_grace` that each step may take.

use std::time::Duration;

use shardns_cluster::State;
use shardns_server::clock::Now;

/// The first save keeps the entries whatever becomes of the hand-off, which starts by then at the latest.
const SAVED_BY_PERCENT: u32 = 20;
/// Nodes that are stopped together all have their signals within this, and then refuse each other's
/// entries. Until then one would push out what another is about to save.
const STOPPING_TOGETHER: Duration = Duration::from_millis(250);
/// The hand-off may take most of the grace, since it is what keeps the cluster warm.
const HAND_OVER_BY_PERCENT: u32 = 60;
/// Open queries end within 4 seconds, so a node that is still busy by then has clients that keep coming.
const QUIET_BY_PERCENT: u32 = 70;
/// The last fifth of the grace is for the snapshot.
const LATECOMERS_BY_PERCENT: u32 = 80;
/// The time that the news of this node's death needs to reach the routers.
const FAREWELL: Duration = Duration::from_millis(250);
/// How often a node that waits for its open queries looks at them.
const POLL: Duration = Duration::from_millis(25);

/// What the node knows when it asks for the next step.
#[derive(Clone, Copy)]
pub(crate) struct Situation {
    /// The state that the node gives itself.
    pub(crate) own_state: State,
    /// Whether its row in the table is live. That of a removed node is not.
    pub(crate) is_live_in_table: bool,
    /// Whether it has a state directory.
    pub(crate) saves: bool,
    /// Whether any other node is live.
    pub(crate) has_heirs: bool,
    /// The queries and fetches that have not ended.
    pub(crate) open: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Serve on until then.
    Wait(Now),
    /// Write the state directory before any entry is sent away.
    SaveFirst { deadline: Now },
    /// Have every node send its entries where they belong once this one is dead.
    HandOver { deadline: Now },
    /// Give the node's row this state.
    Leave(State),
    /// Send away what is left, and what has been fetched since the hand-off.
    SendLatecomers { deadline: Now },
    /// Write the state directory, and exit.
    Save { deadline: Now },
}

#[derive(Clone, Copy)]
enum Stage {
    Delaying,
    SavingFirst,
    HandingOver,
    Left { at: Now, was_live: bool },
    Saving,
}

pub(crate) struct Shutdown {
    stage: Stage,
    /// The end of `shutdown_delay`, from which the grace counts.
    start: Now,
    grace: Duration,
}

impl Shutdown {
    pub(crate) fn new(delay: Duration, grace: Duration, now: Now) -> Self {
        Self {
            stage: Stage::Delaying,
            start: now + delay,
            grace,
        }
    }

    /// The step to take now that the last one has ended.
    pub(crate) fn next(&mut self, situation: Situation, now: Now) -> Step {
        let hands_over = situation.has_heirs && situation.is_live_in_table;
        let all_signalled = self
            .after(SAVED_BY_PERCENT)
            .min(self.start + STOPPING_TOGETHER);
        match self.stage {
            Stage::Delaying if now < self.start => Step::Wait(self.start),
            Stage::Delaying if hands_over && situation.saves => {
                self.stage = Stage::SavingFirst;
                Step::SaveFirst {
                    deadline: self.after(SAVED_BY_PERCENT),
                }
            }
            Stage::SavingFirst if now < all_signalled => Step::Wait(all_signalled),
            Stage::Delaying | Stage::SavingFirst if hands_over => {
                self.stage = Stage::HandingOver;
                Step::HandOver {
                    deadline: self.after(HAND_OVER_BY_PERCENT),
                }
            }
            Stage::Delaying | Stage::SavingFirst | Stage::HandingOver => {
                self.stage = Stage::Left {
                    at: now,
                    was_live: situation.own_state == State::Live,
                };
                match situation.own_state {
                    State::Joining => Step::Leave(State::Abandoned),
                    _ => Step::Leave(State::Dead),
                }
            }
            Stage::Left { at, was_live } => {
                let deadline = self.after(LATECOMERS_BY_PERCENT);
                let farewell = if situation.has_heirs { FAREWELL } else { POLL };
                let told_at = deadline.min(at + farewell);
                if now < told_at {
                    return Step::Wait(told_at);
                }
                if situation.open > 0 && now < self.after(QUIET_BY_PERCENT) {
                    return Step::Wait(now + POLL);
                }
                self.stage = Stage::Saving;
                if situation.has_heirs && was_live {
                    return Step::SendLatecomers { deadline };
                }
                self.next(situation, now)
            }
            Stage::Saving => Step::Save {
                deadline: self.start + self.grace,
            },
        }
    }

    /// The moment when `percent` of the grace has passed.
    fn after(&self, percent: u32) -> Now {
        self.start + self.grace * percent / 100
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IN_A_CLUSTER: Situation = Situation {
        own_state: State::Live,
        is_live_in_table: true,
        saves: false,
        has_heirs: true,
        open: 0,
    };

    fn at(millis: u64) -> Now {
        Now::from_millis(millis)
    }

    /// The steps other than waits, each with its time, of a shutdown with a grace of 10 seconds.
    fn steps(situation: Situation, delay: Duration) -> Vec<(Now, Step)> {
        let mut shutdown = Shutdown::new(delay, Duration::from_secs(10), at(0));
        let mut now = at(0);
        let mut steps = Vec::new();
        while !matches!(steps.last(), Some((_, Step::Save { .. }))) {
            match shutdown.next(situation, now) {
                Step::Wait(until) => now = until,
                step => steps.push((now, step)),
            }
        }
        steps
    }

    #[test]
    fn entries_move_before_the_node_leaves_and_the_grace_starts_after_the_delay() {
        let expected = [
            (at(2000), Step::HandOver { deadline: at(8000) }),
            (at(2000), Step::Leave(State::Dead)),
            (
                at(2250),
                Step::SendLatecomers {
                    deadline: at(10_000),
                },
            ),
            (
                at(2250),
                Step::Save {
                    deadline: at(12_000),
                },
            ),
        ];
        assert_eq!(steps(IN_A_CLUSTER, Duration::from_secs(2)), expected);
    }

    #[test]
    fn a_node_with_a_state_directory_saves_before_it_sends_anything() {
        let saving = Situation {
            saves: true,
            ..IN_A_CLUSTER
        };
        let expected = [
            (at(0), Step::SaveFirst { deadline: at(2000) }),
            (at(250), Step::HandOver { deadline: at(6000) }),
        ];
        assert_eq!(steps(saving, Duration::ZERO)[..2], expected);
    }

    #[test]
    fn a_lone_node_only_saves() {
        let alone = Situation {
            has_heirs: false,
            ..IN_A_CLUSTER
        };
        let expected = [
            (at(0), Step::Leave(State::Dead)),
            (
                at(25),
                Step::Save {
                    deadline: at(10_000),
                },
            ),
        ];
        assert_eq!(steps(alone, Duration::ZERO), expected);
    }

    #[test]
    fn a_node_that_never_went_live_gives_up_its_place_and_sends_nothing() {
        let joining = Situation {
            own_state: State::Joining,
            is_live_in_table: false,
            ..IN_A_CLUSTER
        };
        let expected = [
            (at(0), Step::Leave(State::Abandoned)),
            (
                at(250),
                Step::Save {
                    deadline: at(10_000),
                },
            ),
        ];
        assert_eq!(steps(joining, Duration::ZERO), expected);
    }

    #[test]
    fn queries_that_never_end_do_not_cost_the_snapshot() {
        let busy = Situation {
            open: 1,
            ..IN_A_CLUSTER
        };
        let last = steps(busy, Duration::ZERO).pop();
        assert_eq!(
            last,
            Some((
                at(7000),
                Step::Save {
                    deadline: at(10_000)
                }
            ))
        );
    }
}
