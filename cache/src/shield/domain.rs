//! The flood state of one registered domain.

use std::collections::HashMap;

use shardns_proto::dns::Name;

use super::pattern;
use super::rule::{Noted, Rule, RuleStatus, Ruling, prefix};
use crate::Millis;

/// The period over which rates are counted.
pub(super) const SECOND: Millis = 1000;
/// The most rules that one domain holds. The oldest makes way for a new one.
const MAX_RULES: usize = 16;
/// A pattern is kept for 1 hour after it was last learnt or adopted, in case its flood returns.
const RULE_LIFE: Millis = 3600 * SECOND;
/// How long a domain counts as above the rate after it last was. It bridges one second's count to the next.
const LINGER: Millis = 2000;
/// The number of names that one round of learning looks at.
const SAMPLES: usize = 96;
/// The number of samples that a pattern or a sub-zone must cover.
const QUORUM: usize = SAMPLES / 10;
/// The least time between rounds of learning. A round takes about 1 ms.
const LEARN_EVERY: Millis = 100;
/// Each second, 1/100 of the threshold may go upstream among the names that match a pattern.
const TRICKLE_DIVISOR: u32 = 100;
/// Each second, 1/10 of the threshold may go upstream among the names that a limit covers.
const ALLOWANCE_DIVISOR: u32 = 10;
/// Limits apply while the names that no pattern covers exceed 1/2 of the threshold.
const LIMIT_DIVISOR: u32 = 2;
/// A zone without a pattern gets a limit only if it holds this many of the samples.
const LIMIT_QUORUM: usize = 2 * QUORUM;
/// How long a domain without rules is watched after its last window began.
const IDLE_LIFE: Millis = 5 * LINGER;

/// Whether one of the domain's patterns covers a name.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Coverage {
    Matched,
    Unmatched,
}

/// How much a domain deserves its place in a full table. The fields are compared in order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Importance {
    above_until: Millis,
    window_start: Millis,
}

/// A rule that the domain holds, with its expiry and the number of queries that it has refused.
struct HeldRule {
    rule: Rule,
    until: Millis,
    blocked: u64,
}

/// Counts for the present second.
#[derive(Default)]
struct Window {
    start: Millis,
    /// The number of NXDOMAINs and refused names.
    all: u32,
    /// The number of those names that no pattern covers.
    unmatched: u32,
    /// The number of names that went upstream although they match a pattern.
    trickled: u32,
    /// The number of names that went upstream under a limit.
    allowed: u32,
}

/// The counts, samples and rules of a watched domain.
pub(super) struct Domain {
    name: Name,
    threshold: u32,
    window: Window,
    /// Until this time, this node's own traffic counts as above the rate.
    above_until: Millis,
    /// Until this time, another node's traffic counts as above the rate.
    above_elsewhere_until: Millis,
    /// Until this time, the rules without a pattern apply.
    limit_until: Millis,
    /// The earliest time for the next round of learning.
    next_round: Millis,
    samples: Vec<Name>,
    rules: Vec<HeldRule>,
}

impl Domain {
    pub(super) fn new(name: Name, threshold: u32, now: Millis) -> Self {
        Self {
            name,
            threshold,
            window: Window {
                start: now,
                ..Window::default()
            },
            above_until: Millis::MIN,
            above_elsewhere_until: Millis::MIN,
            limit_until: Millis::MIN,
            next_round: now,
            samples: Vec::new(),
            rules: Vec::new(),
        }
    }

    pub(super) fn judge(
        &mut self,
        name: &Name,
        now: Millis,
        is_known: impl FnOnce() -> bool,
    ) -> Ruling {
        let Some(index) = self.active_rule(name, now) else {
            return Ruling::Pass;
        };
        if is_known() {
            return Ruling::Pass;
        }
        self.roll(now);
        let coverage = match self.rules[index].rule.pattern {
            Some(_) => Coverage::Matched,
            None => Coverage::Unmatched,
        };
        if self.try_pass(coverage, now) {
            return Ruling::Pass;
        }
        self.rules[index].blocked += 1;
        self.count(coverage, now);
        match coverage {
            Coverage::Matched => Ruling::Block,
            Coverage::Unmatched => Ruling::Limit,
        }
    }

    pub(super) fn note_nxdomain(&mut self, name: &Name, now: Millis) -> Noted {
        self.roll(now);
        let matched = self
            .rules
            .iter()
            .any(|held| held.rule.pattern.is_some() && held.rule.covers(name));
        let coverage = if matched {
            Coverage::Matched
        } else {
            Coverage::Unmatched
        };
        self.count(coverage, now);
        let mut noted = Noted {
            covered: matched && self.is_above(now),
            learnt: Vec::new(),
        };
        if matched || now >= self.above_until {
            return noted;
        }
        if self.samples.len() < SAMPLES {
            self.samples.push(name.clone());
        } else if now >= self.next_round {
            self.next_round = now + LEARN_EVERY;
            let samples = std::mem::take(&mut self.samples);
            let mut rules = Vec::new();
            learn(&self.name, samples.iter().collect(), &mut rules);
            for rule in rules {
                let is_new = self.hold(rule.clone(), now);
                if is_new {
                    noted.learnt.push(rule);
                }
            }
        }
        noted
    }

    pub(super) fn adopt(&mut self, rule: Rule, now: Millis) -> bool {
        self.above_elsewhere_until = now + LINGER;
        self.hold(rule, now)
    }

    /// Drops expired rules, and says whether the domain is still worth its place.
    pub(super) fn expire(&mut self, now: Millis) -> bool {
        let above = self.is_above(now);
        let limiting = now < self.limit_until;
        self.rules.retain(|held| {
            if held.rule.pattern.is_some() {
                above || now < held.until
            } else {
                limiting
            }
        });
        if !above {
            self.samples = Vec::new();
        }
        !self.rules.is_empty() || now < self.window.start + IDLE_LIFE
    }

    pub(super) fn rules(&self, now: Millis) -> impl Iterator<Item = RuleStatus> {
        self.rules
            .iter()
            .map(move |HeldRule { rule, blocked, .. }| RuleStatus {
                rule: rule.clone(),
                active: self.is_active(rule, now),
                seen_here: now < self.above_until,
                blocked: *blocked,
            })
    }

    pub(super) fn importance(&self) -> Importance {
        Importance {
            above_until: self.above_until.max(self.above_elsewhere_until),
            window_start: self.window.start,
        }
    }

    fn is_above(&self, now: Millis) -> bool {
        now < self.above_until.max(self.above_elsewhere_until)
    }

    fn is_active(&self, rule: &Rule, now: Millis) -> bool {
        self.is_above(now) && (rule.pattern.is_some() || now < self.limit_until)
    }

    /// The index of the active rule that covers `name`. A pattern goes before a limit.
    fn active_rule(&self, name: &Name, now: Millis) -> Option<usize> {
        let covering = self
            .rules
            .iter()
            .enumerate()
            .filter(|(_, held)| self.is_active(&held.rule, now) && held.rule.covers(name));
        covering
            .max_by_key(|(_, held)| held.rule.pattern.is_some())
            .map(|(index, _)| index)
    }

    /// Counts a name that a rule covers against the share that may go upstream. Returns whether the share had room.
    fn try_pass(&mut self, coverage: Coverage, now: Millis) -> bool {
        let share = match coverage {
            Coverage::Matched => self.threshold / TRICKLE_DIVISOR,
            Coverage::Unmatched => self.threshold / ALLOWANCE_DIVISOR,
        };
        let passed = match coverage {
            Coverage::Matched => &mut self.window.trickled,
            Coverage::Unmatched => &mut self.window.allowed,
        };
        // The share is spread over the second, so that a real name has the same chance whenever it is asked.
        let per_second = Millis::from(share.max(1));
        let elapsed = now - self.window.start;
        let has_room = Millis::from(*passed) * SECOND <= per_second * elapsed;
        if has_room {
            *passed += 1;
        }
        has_room
    }

    /// Starts a new window if the present one is over.
    fn roll(&mut self, now: Millis) {
        if now >= self.window.start + SECOND {
            self.window = Window {
                start: now,
                ..Window::default()
            };
        }
    }

    fn count(&mut self, coverage: Coverage, now: Millis) {
        self.window.all += 1;
        if coverage == Coverage::Unmatched {
            self.window.unmatched += 1;
        }
        if self.window.all > self.threshold {
            self.above_until = now + LINGER;
        }
        if self.window.unmatched > self.threshold / LIMIT_DIVISOR {
            self.limit_until = now + LINGER;
        }
    }

    /// Keeps `rule` for another hour, and says whether it is new.
    fn hold(&mut self, rule: Rule, now: Millis) -> bool {
        if let Some(held) = self.rules.iter_mut().find(|held| held.rule == rule) {
            held.until = now + RULE_LIFE;
            return false;
        }
        if rule.pattern.is_none() && now >= self.limit_until {
            return false;
        }
        if self.rules.len() == MAX_RULES {
            self.rules.remove(0);
        }
        self.rules.push(HeldRule {
            rule,
            until: now + RULE_LIFE,
            blocked: 0,
        });
        true
    }
}

/// Finds the rules for `samples`, which lie below `zone`. Those that crowd into a sub-zone get rules of that sub-zone,
/// so that its label never passes for a pattern and the rest of `zone` is left alone.
fn learn(zone: &Name, samples: Vec<&Name>, rules: &mut Vec<Rule>) {
    let mut groups = HashMap::<Option<&[u8]>, Vec<&Name>>::new();
    for name in samples {
        let child = name
            .suffixes()
            .skip(1)
            .take_while(|suffix| suffix.len() > zone.wire().len())
            .last();
        groups.entry(child).or_default().push(name);
    }
    let mut rest = Vec::new();
    for (child, group) in groups {
        match child.and_then(Name::from_wire) {
            Some(child) if group.len() >= QUORUM => learn(&child, group, rules),
            _ => rest.extend(group.iter().map(|name| prefix(name, zone))),
        }
    }
    let patterns = pattern::extract(rest.iter().map(Vec::as_slice).collect(), QUORUM);
    if patterns.is_empty() && rest.len() >= LIMIT_QUORUM {
        rules.push(Rule {
            zone: zone.clone(),
            pattern: None,
        });
    }
    rules.extend(patterns.into_iter().map(|pattern| Rule {
        zone: zone.clone(),
        pattern: Some(pattern),
    }));
}
