//! The flood state of one registered domain.

use std::collections::HashMap;

use shardns_proto::dns::Name;

use super::{Noted, Rule, RuleStatus, Ruling, pattern, prefix};
use crate::Millis;

const MAX_RULES: usize = 16;
const RULE_LIFE: Millis = 3_600_000;
/// How long a domain counts as above the rate after it last was. It bridges one second's count to the next.
const LINGER: Millis = 2000;
/// The names that one round of learning looks at.
const SAMPLES: usize = 96;
/// The samples that a pattern or a sub-zone must cover.
const QUORUM: usize = SAMPLES / 10;
/// A round takes about a millisecond.
const LEARN_EVERY: Millis = 100;
/// The part of the threshold that may go upstream each second: of names that match a pattern, and of limited names.
const TRICKLE: u32 = 100;
const ALLOWANCE: u32 = 10;

struct Held {
    rule: Rule,
    until: Millis,
    blocked: u64,
}

/// Counts for the present second.
#[derive(Default)]
struct Window {
    start: Millis,
    all: u32,
    /// Names that no pattern covers.
    unmatched: u32,
    trickled: u32,
    allowed: u32,
}

pub(super) struct Domain {
    name: Name,
    threshold: u32,
    window: Window,
    above_until: Millis,
    above_elsewhere_until: Millis,
    limit_until: Millis,
    next_round: Millis,
    samples: Vec<Name>,
    rules: Vec<Held>,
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
        let Some(index) = self.active_rule(name, now).filter(|_| !is_known()) else {
            return Ruling::Pass;
        };
        self.roll(now);
        let has_pattern = self.rules[index].rule.pattern.is_some();
        let (passed, part, ruling) = match has_pattern {
            true => (&mut self.window.trickled, TRICKLE, Ruling::Block),
            false => (&mut self.window.allowed, ALLOWANCE, Ruling::Limit),
        };
        // Spread over the second, so that a real name has the same chance whenever it is asked.
        let per_second = Millis::from((self.threshold / part).max(1));
        if Millis::from(*passed) * 1000 <= per_second * (now - self.window.start) {
            *passed += 1;
            return Ruling::Pass;
        }
        self.rules[index].blocked += 1;
        self.count(has_pattern, now);
        ruling
    }

    pub(super) fn note_nxdomain(&mut self, name: &Name, now: Millis) -> Noted {
        self.roll(now);
        let matched = self
            .rules
            .iter()
            .any(|held| held.rule.pattern.is_some() && held.rule.covers(name));
        self.count(matched, now);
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
            learn(&self.name, samples.iter().collect(), &mut noted.learnt);
            noted.learnt.retain(|rule| self.hold(rule.clone(), now));
        }
        noted
    }

    pub(super) fn adopt(&mut self, rule: Rule, now: Millis) -> bool {
        self.above_elsewhere_until = now + LINGER;
        self.hold(rule, now)
    }

    /// Drops expired rules, and says whether the domain is still worth its place.
    pub(super) fn expire(&mut self, now: Millis) -> bool {
        let (above, limiting) = (self.is_above(now), now < self.limit_until);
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
        !self.rules.is_empty() || now < self.window.start + 5 * LINGER
    }

    pub(super) fn rules(&self, now: Millis) -> impl Iterator<Item = RuleStatus> {
        self.rules
            .iter()
            .map(move |Held { rule, blocked, .. }| RuleStatus {
                rule: rule.clone(),
                active: self.is_active(rule, now),
                seen_here: now < self.above_until,
                blocked: *blocked,
            })
    }

    pub(super) fn importance(&self) -> (Millis, Millis) {
        (
            self.above_until.max(self.above_elsewhere_until),
            self.window.start,
        )
    }

    fn is_above(&self, now: Millis) -> bool {
        now < self.above_until.max(self.above_elsewhere_until)
    }

    fn is_active(&self, rule: &Rule, now: Millis) -> bool {
        self.is_above(now) && (rule.pattern.is_some() || now < self.limit_until)
    }

    /// A pattern goes before a limit.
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

    fn roll(&mut self, now: Millis) {
        if now >= self.window.start + 1000 {
            self.window = Window {
                start: now,
                ..Window::default()
            };
        }
    }

    fn count(&mut self, matched: bool, now: Millis) {
        self.window.all += 1;
        self.window.unmatched += u32::from(!matched);
        if self.window.all > self.threshold {
            self.above_until = now + LINGER;
        }
        if self.window.unmatched > self.threshold / 2 {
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
        self.rules.push(Held {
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
    if patterns.is_empty() && rest.len() >= 2 * QUORUM {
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
