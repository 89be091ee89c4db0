//! The flood state of one registered domain.

use std::collections::HashMap;

use shardns_proto::dns::Name;

use super::pattern;
use super::rule::{Noted, Rule, RuleStatus, Ruling, prefix};
use super::scope::{Scope, Shape};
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

/// This many extended names a second go upstream from each inner zone whatever the rules say, so that the misses
/// under `com.corp.example` do not cost `db.prod.corp.example` its answer.
const QUIET_ZONE_NAMES: u32 = 6;
/// Those names together may take 1/2 of the threshold, so that a flood gains little by changing its inner zone.
const QUIET_DIVISOR: u32 = 2;
/// An inconclusive flood has ended when the upstreams answer more than 1 name for each 2 that they do not.
const MISSES_PER_ANSWER: u32 = 2;

/// What the upstreams said of the names that are counted.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Evidence {
    Nxdomain,
    /// They gave an empty NOERROR or an error, as they may for a real name.
    Inconclusive,
}

/// The names that are counted together, and to which the rules that they lead to apply.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Subject {
    domain: Name,
    shape: Shape,
    evidence: Evidence,
}

impl Subject {
    pub(super) fn new(scope: &Scope, evidence: Evidence) -> Self {
        Self {
            domain: scope.domain.clone(),
            shape: scope.shape(),
            evidence,
        }
    }

    /// Whether a pattern may be learnt for `zone`. Other nodes apply it to the names of the zone's own shape.
    fn allows_patterns(&self, zone: &Name) -> bool {
        self.evidence == Evidence::Nxdomain
            && Scope::below(zone).is_some_and(|scope| scope.shape() == self.shape)
    }

    /// The ruling for the excess over a limit. A stub gives up its search at SERVFAIL, and goes on at NXDOMAIN.
    fn excess(&self) -> Ruling {
        match (self.shape, self.evidence) {
            (Shape::Extended, Evidence::Nxdomain) => Ruling::Block,
            _ => Ruling::Limit,
        }
    }
}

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
    /// The number of fruitless queries and refused names.
    all: u32,
    /// The number of those names that no pattern covers.
    unmatched: u32,
    /// The number of names that went upstream although they match a pattern.
    trickled: u32,
    /// The number of names that went upstream under a limit.
    allowed: u32,
    /// The number of fruitless queries.
    missed: u32,
    /// The number of names that the upstreams gave records for. Only inconclusive subjects count them.
    answered: u32,
    /// The number of names that went upstream because their inner zone was quiet.
    quiet: u32,
    /// The same number for each inner zone, so there are no more keys than such names.
    quiet_by_zone: HashMap<u64, u32>,
}

/// The counts, samples and rules of a watched domain.
pub(super) struct Domain {
    subject: Subject,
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
    pub(super) fn new(subject: Subject, threshold: u32, now: Millis) -> Self {
        Self {
            subject,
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
        inner_zone: Option<u64>,
        now: Millis,
        is_known: impl FnOnce() -> bool,
    ) -> Ruling {
        self.roll(now);
        let Some(index) = self.active_rule(name, now) else {
            return Ruling::Pass;
        };
        if is_known() || inner_zone.is_some_and(|zone| self.try_pass_quiet(zone)) {
            return Ruling::Pass;
        }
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
            Coverage::Unmatched => self.subject.excess(),
        }
    }

    pub(super) fn note_answer(&mut self, now: Millis) {
        self.roll(now);
        self.window.answered += 1;
    }

    pub(super) fn note_miss(&mut self, name: &Name, now: Millis) -> Noted {
        self.roll(now);
        self.window.missed += 1;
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
            learn(
                &self.subject,
                &self.subject.domain,
                samples.iter().collect(),
                &mut rules,
            );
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

    /// Counts an extended name against the share of its inner zone. Returns whether the share had room.
    fn try_pass_quiet(&mut self, zone: u64) -> bool {
        if self.window.quiet >= self.threshold / QUIET_DIVISOR {
            return false;
        }
        let passed = self.window.quiet_by_zone.entry(zone).or_default();
        let has_room = *passed < QUIET_ZONE_NAMES;
        if has_room {
            *passed += 1;
            self.window.quiet += 1;
        }
        has_room
    }

    /// Starts a new window if the present one is over.
    fn roll(&mut self, now: Millis) {
        if now >= self.window.start + SECOND {
            // Refused names count toward the rate, so real ones would keep up a limit that an outage began.
            if self.window.answered * MISSES_PER_ANSWER > self.window.missed {
                self.above_until = Millis::MIN;
            }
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
        if self.window.all.saturating_sub(self.window.answered) > self.threshold {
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
fn learn(subject: &Subject, zone: &Name, samples: Vec<&Name>, rules: &mut Vec<Rule>) {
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
            Some(child) if group.len() >= QUORUM => learn(subject, &child, group, rules),
            _ => rest.extend(group.iter().map(|name| prefix(name, zone))),
        }
    }
    let patterns = if subject.allows_patterns(zone) {
        pattern::extract(rest.iter().map(Vec::as_slice).collect(), QUORUM)
    } else {
        Vec::new()
    };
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
