//! The flood shield: it notices made-up names under one domain, and keeps them from the upstreams.

mod domain;
mod pattern;
mod rule;

use std::collections::HashMap;

use shardns_proto::dns::Name;

use crate::Millis;
use domain::{Domain, SECOND};
pub use pattern::Pattern;
use rule::prefix;
pub use rule::{Noted, Rule, RuleStatus, Ruling};

/// The most domains that are watched or have patterns at one time.
const MAX_DOMAINS: usize = 64;
/// The number of rough counters, which all domains share by hash.
const COUNTERS: usize = 4096;
/// The number of recent names that are remembered, so that a name that is asked many times counts once.
const RECENT: usize = 8192;
/// The low bits of a name's hash pick its place among the recent names, so its fingerprint skips this many.
const FINGERPRINT_SHIFT: u32 = 16;
/// A domain is watched once its rough count exceeds 1/8 of the threshold, so that it has an exact count in good time.
const WATCH_DIVISOR: u32 = 8;
/// In a prefix, these labels show a whole name that a stub resolver has extended with its search list.
const SEARCH_MARKS: [&[u8]; 9] = [
    b"com", b"net", b"org", b"io", b"edu", b"gov", b"svc", b"local", b"arpa",
];

/// A rough count of the NXDOMAINs in one second, for all the domains that hash to it.
#[derive(Clone, Copy, Default)]
struct Counter {
    second: u32,
    count: u32,
}

impl Counter {
    /// Counts an NXDOMAIN, and returns the count for the second that `now` is in.
    fn add(&mut self, now: Millis) -> u32 {
        let second = (now / SECOND) as u32;
        if self.second != second {
            *self = Self { second, count: 0 };
        }
        self.count = self.count.saturating_add(1);
        self.count
    }
}

/// Counts NXDOMAINs by registered domain, learns rules from floods of them, and judges names by those rules.
pub struct Shield {
    /// The NXDOMAINs a second above which a domain counts as flooded.
    threshold: u32,
    exempt: Vec<Name>,
    domains: HashMap<Name, Domain>,
    /// The rough counts, which show when a domain is worth watching.
    counters: Box<[Counter]>,
    /// The fingerprints of recent names.
    recent: Box<[u32]>,
}

impl Shield {
    /// Makes a shield that acts on domains with more than `nxdomain_per_second`, except for names in the `exempt`
    /// zones.
    pub fn new(nxdomain_per_second: u32, exempt: Vec<Name>) -> Self {
        Self {
            threshold: nxdomain_per_second,
            exempt,
            domains: HashMap::new(),
            counters: vec![Counter::default(); COUNTERS].into(),
            recent: vec![0; RECENT].into(),
        }
    }

    /// Rules on a name that would go upstream. `is_known` says whether it is known to exist.
    pub fn judge(&mut self, name: &Name, now: Millis, is_known: impl FnOnce() -> bool) -> Ruling {
        let Some(domain) = self.domain_of(name) else {
            return Ruling::Pass;
        };
        match self.domains.get_mut(&domain) {
            Some(watched) => watched.judge(name, now, is_known),
            None => Ruling::Pass,
        }
    }

    /// Counts an upstream's NXDOMAIN.
    pub fn note_nxdomain(&mut self, name: &Name, now: Millis) -> Noted {
        let hash = name.placement();
        let fingerprint = (hash >> FINGERPRINT_SHIFT) as u32;
        let recent = &mut self.recent[hash as usize % RECENT];
        if *recent == fingerprint {
            return Noted::default();
        }
        *recent = fingerprint;
        let Some(domain) = self.domain_of(name) else {
            return Noted::default();
        };
        let count = self.counters[domain.placement() as usize % COUNTERS].add(now);
        if count <= self.threshold / WATCH_DIVISOR && !self.domains.contains_key(&domain) {
            return Noted::default();
        }
        self.watch(domain, now).note_nxdomain(name, now)
    }

    /// Takes on a rule from another node, whose traffic is above the rate. Returns whether the rule is new here.
    pub fn adopt(&mut self, rule: Rule, now: Millis) -> bool {
        // Any name below the rule's zone shows which registered domain the rule belongs to.
        let labels = [&b"x"[..]].into_iter().chain(rule.zone.labels());
        let Ok(child) = Name::from_labels(labels) else {
            return false;
        };
        let Some(domain) = self.domain_of(&child) else {
            return false;
        };
        self.watch(domain, now).adopt(rule, now)
    }

    /// Drops what has expired, and lists the rest.
    pub fn rules(&mut self, now: Millis) -> Vec<RuleStatus> {
        self.domains.retain(|_, domain| domain.expire(now));
        self.domains
            .values()
            .flat_map(|domain| domain.rules(now))
            .collect()
    }

    /// The state of the domain `name`. If the table is full, the least important domain makes way for it.
    fn watch(&mut self, name: Name, now: Millis) -> &mut Domain {
        if self.domains.len() >= MAX_DOMAINS && !self.domains.contains_key(&name) {
            let least = self
                .domains
                .iter()
                .min_by_key(|(_, domain)| domain.importance())
                .map(|(name, _)| name.clone());
            if let Some(least) = least {
                self.domains.remove(&least);
            }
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
        let text = prefix(name, &Name::ROOT);
        let labels = name.labels().count();
        let suffix = psl::suffix(&text)?;
        let suffix_labels = suffix.as_bytes().split(|&byte| byte == b'.').count();
        // Under a private top-level name such as `lan`, hosts sit directly below it.
        let is_private_host = suffix_labels == 1 && labels == 2 && !suffix.is_known();
        let domain_labels = if is_private_host {
            1
        } else {
            suffix_labels + 1
        };
        if labels <= domain_labels {
            return None;
        }
        let prefix_labels = labels - domain_labels;
        let mut inner_labels = name.labels().take(prefix_labels).skip(1);
        if inner_labels.any(|label| SEARCH_MARKS.contains(&label)) {
            return None;
        }
        Name::from_wire(name.suffixes().nth(prefix_labels)?)
    }
}
