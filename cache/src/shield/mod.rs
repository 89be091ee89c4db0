//! The flood shield: it notices made-up names under one domain, and keeps them from the upstreams.

mod domain;
mod pattern;

use std::collections::HashMap;

use shardns_proto::dns::Name;

use crate::Millis;
use domain::Domain;
pub use pattern::Pattern;

/// The domains that are watched or have patterns at one time.
const MAX_DOMAINS: usize = 64;
/// Rough counts for all other domains, shared by hash.
const COUNTERS: usize = 4096;
/// The hashes of recent names, so that one name asked many times counts once.
const RECENT: usize = 8192;
/// In a prefix, these labels show a whole name that a stub resolver has extended with its search list.
const SEARCH_MARKS: [&[u8]; 9] = [
    b"com", b"net", b"org", b"io", b"edu", b"gov", b"svc", b"local", b"arpa",
];

/// What to do with a name that is not cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    Pass,
    /// It matches a pattern: answer NXDOMAIN.
    Block,
    /// The zone's unknown names are over their rate: answer SERVFAIL.
    Limit,
}

/// What is done about one flood.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub zone: Name,
    /// Of the labels before `zone`, joined by dots. `None` limits the rate of all the zone's unknown names.
    pub pattern: Option<Pattern>,
}

impl Rule {
    pub fn covers(&self, name: &Name) -> bool {
        let is_below = name != &self.zone && name.is_in(&self.zone);
        is_below
            && self
                .pattern
                .as_ref()
                .is_none_or(|pattern| pattern.matches(&prefix(name, &self.zone)))
    }
}

/// A rule and how it is doing.
#[derive(Clone, Debug)]
pub struct RuleStatus {
    pub rule: Rule,
    pub active: bool,
    /// Whether this node's own traffic is above the rate, and not just another's.
    pub seen_here: bool,
    pub blocked: u64,
}

/// What came of an upstream's NXDOMAIN.
#[derive(Debug, Default)]
pub struct Noted {
    /// An active pattern stands for the name, so it needs no entry of its own.
    pub covered: bool,
    pub learnt: Vec<Rule>,
}

pub struct Shield {
    threshold: u32,
    exempt: Vec<Name>,
    domains: HashMap<Name, Domain>,
    /// The second and the count in it.
    counters: Box<[(u32, u32)]>,
    recent: Box<[u32]>,
}

impl Shield {
    pub fn new(nxdomain_per_second: u32, exempt: Vec<Name>) -> Self {
        let (counters, recent) = (vec![(0, 0); COUNTERS].into(), vec![0; RECENT].into());
        Self {
            threshold: nxdomain_per_second,
            exempt,
            domains: HashMap::new(),
            counters,
            recent,
        }
    }

    /// Rules on a name that would go upstream. `is_known` says whether it is known to exist.
    pub fn judge(&mut self, name: &Name, now: Millis, is_known: impl FnOnce() -> bool) -> Ruling {
        let domain = self
            .domain_of(name)
            .and_then(|domain| self.domains.get_mut(&domain));
        domain.map_or(Ruling::Pass, |domain| domain.judge(name, now, is_known))
    }

    /// Counts an upstream's NXDOMAIN.
    pub fn note_nxdomain(&mut self, name: &Name, now: Millis) -> Noted {
        let hash = name.placement();
        let fingerprint = (hash >> 16) as u32;
        if std::mem::replace(&mut self.recent[hash as usize % RECENT], fingerprint) == fingerprint {
            return Noted::default();
        }
        let Some(domain) = self.domain_of(name) else {
            return Noted::default();
        };
        let (second, counter) = (
            (now / 1000) as u32,
            &mut self.counters[domain.placement() as usize % COUNTERS],
        );
        *counter = (
            second,
            if counter.0 == second {
                counter.1.saturating_add(1)
            } else {
                1
            },
        );
        if counter.1 <= self.threshold / 8 && !self.domains.contains_key(&domain) {
            return Noted::default();
        }
        self.watch(domain, now).note_nxdomain(name, now)
    }

    /// Takes on a rule of a node whose traffic is above the rate now. True means that it is new here.
    pub fn adopt(&mut self, rule: Rule, now: Millis) -> bool {
        let child = Name::from_labels([&b"x"[..]].into_iter().chain(rule.zone.labels())).ok();
        let domain = child.and_then(|child| self.domain_of(&child));
        domain.is_some_and(|domain| self.watch(domain, now).adopt(rule, now))
    }

    /// Drops what has expired, and lists the rest.
    pub fn rules(&mut self, now: Millis) -> Vec<RuleStatus> {
        self.domains.retain(|_, domain| domain.expire(now));
        self.domains
            .values()
            .flat_map(|domain| domain.rules(now))
            .collect()
    }

    fn watch(&mut self, name: Name, now: Millis) -> &mut Domain {
        if self.domains.len() >= MAX_DOMAINS && !self.domains.contains_key(&name) {
            let least = self
                .domains
                .iter()
                .min_by_key(|(_, domain)| domain.importance())
                .map(|(name, _)| name.clone());
            least.and_then(|name| self.domains.remove(&name));
        }
        self.domains
            .entry(name)
            .or_insert_with_key(|name| Domain::new(name.clone(), self.threshold, now))
    }

    /// The registered domain that `name` counts toward, unless it is exempt.
    fn domain_of(&self, name: &Name) -> Option<Name> {
        if self.exempt.iter().any(|zone| name.is_in(zone)) {
            return None;
        }
        let (text, labels) = (prefix(name, &Name::ROOT), name.labels().count());
        let suffix = psl::suffix(&text)?;
        let own = match suffix.as_bytes().split(|&byte| byte == b'.').count() {
            // Under a private top-level name such as `lan`, hosts sit directly below it.
            1 if labels == 2 && !suffix.is_known() => 1,
            suffix => suffix + 1,
        };
        let below = labels.checked_sub(own).filter(|&below| below > 0)?;
        if name
            .labels()
            .take(below)
            .skip(1)
            .any(|label| SEARCH_MARKS.contains(&label))
        {
            return None;
        }
        Name::from_wire(name.suffixes().nth(below)?)
    }
}

/// The labels of `name` before `zone`, joined by dots.
fn prefix(name: &Name, zone: &Name) -> Vec<u8> {
    name.labels()
        .take(name.labels().count() - zone.labels().count())
        .collect::<Vec<_>>()
        .join(&b'.')
}
