//! The flood shield's place in a node: on the miss path, in the cache, and among the other nodes.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use shardns_cache::shield::{Noted, Pattern, Rule, RuleStatus, Ruling, Shield};
use shardns_cache::{Cache, Verdict};
use shardns_proto::dns::{Answer, Fresh, Name, rcode};
use shardns_proto::grpc;
use shardns_server::clock::Now;
use shardns_server::config;

use super::request::Request;
use super::store::Store;
use crate::upstream::{Failure, Source};

/// The new patterns whose negative entries may wait to be removed. The entries of any more stay until
/// they are evicted.
const MAX_TO_PURGE: usize = 64;
/// Each shield takes 64 KiB. Beyond this number, one that has no rules gives way.
const MAX_SHIELDS: usize = 64;
/// The default upstreams of all nodes count as one set, which has this number.
const ANY_DEFAULT_UPSTREAMS: u64 = 1;

/// A shield for each set of upstreams, since what one set denies, another may well have.
pub(crate) struct Shields {
    config: config::Shield,
    by_upstreams: Mutex<HashMap<u64, Shield>>,
    /// Whether there is any rule. While there is none, a miss takes no lock here.
    is_armed: AtomicBool,
    to_purge: Mutex<Vec<Rule>>,
}

/// A rule, and the set of upstreams that it protects.
pub(crate) struct HeldRule {
    upstreams: u64,
    pub(crate) status: RuleStatus,
}

/// What the result of a fetch shows of its name.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Finding {
    Records,
    /// The name itself does not exist, and not just the target of its alias.
    NoSuchName,
    /// The upstreams gave an empty NOERROR or an error. Some zones meet every made-up name so.
    Inconclusive,
}

impl Finding {
    /// `None` means that no upstream has replied.
    fn of(result: &Result<Fresh, Failure>) -> Option<Self> {
        let answer = match result {
            Ok(fresh) => Answer::parse(&fresh.bytes)?,
            Err(Failure::Refused) => return Some(Self::Inconclusive),
            Err(_) => return None,
        };
        Some(match answer.rcode() {
            rcode::NXDOMAIN if !answer.proves_name() => Self::NoSuchName,
            rcode::NOERROR if answer.is_denial() => Self::Inconclusive,
            _ => Self::Records,
        })
    }
}

impl Shields {
    pub(crate) fn new(config: &config::Shield) -> Self {
        Self {
            config: config.clone(),
            by_upstreams: Mutex::default(),
            is_armed: false.into(),
            to_purge: Mutex::default(),
        }
    }

    /// Rules on a request that would go upstream.
    pub(super) fn judge(&self, request: &Request<'_>, store: &Store) -> Ruling {
        if !self.is_armed.load(Relaxed) {
            return Ruling::Pass;
        }
        let name = &request.question.name;
        let settings = store.settings.load();
        let Some(route) = settings.route(request.view, name) else {
            return Ruling::Pass;
        };
        let mut shields = self.by_upstreams.lock();
        let Some(shield) = shields.get_mut(&set_number(route.source)) else {
            return Ruling::Pass;
        };
        shield.judge(name, request.now.millis(), || {
            is_known(name, &store.cache, request.now)
        })
    }

    /// Counts what the upstreams said of `name`, before `cache` has it. Returns whether a pattern stands for the name.
    pub(super) fn note(
        &self,
        name: &Name,
        source: Source,
        result: &Result<Fresh, Failure>,
        cache: &Cache,
        now: Now,
    ) -> bool {
        let Some(finding) = Finding::of(result).filter(|_| self.config.enabled) else {
            return false;
        };
        if finding == Finding::Inconclusive && is_known(name, cache, now) {
            return false;
        }
        let note = |shield: &mut Shield| match finding {
            Finding::NoSuchName => shield.note_nxdomain(name, now.millis()),
            Finding::Inconclusive => shield.note_inconclusive(name, now.millis()),
            Finding::Records => {
                shield.note_answer(name, now.millis());
                Noted::default()
            }
        };
        let noted = self.with_shield(source, now, note).unwrap_or_default();
        for rule in noted.learnt {
            self.arm(rule);
        }
        noted.covered
    }

    /// Takes on the patterns that another node is using.
    pub(crate) fn adopt(&self, floods: Vec<grpc::Flood>, now: Now) {
        for flood in floods {
            let Some(zone) = Name::from_wire(&flood.zone) else {
                continue;
            };
            let Some(pattern) = Pattern::new(flood.pieces) else {
                continue;
            };
            let rule = Rule {
                zone,
                pattern: Some(pattern),
            };
            let adopt = |shield: &mut Shield| shield.adopt(rule.clone(), now.millis());
            let is_new = self
                .with_shield(Source::from_wire(flood.source), now, adopt)
                .unwrap_or(false);
            if is_new {
                self.arm(rule);
            }
        }
    }

    /// Drops the rules that have expired, and lists the rest.
    pub(crate) fn rules(&self, now: Now) -> Vec<HeldRule> {
        let mut rules = Vec::new();
        let mut shields = self.by_upstreams.lock();
        for (&upstreams, shield) in shields.iter_mut() {
            for status in shield.rules(now.millis()) {
                rules.push(HeldRule { upstreams, status });
            }
        }
        self.is_armed.store(!rules.is_empty(), Relaxed);
        rules
    }

    /// The patterns that this node's own traffic keeps in use, for the other nodes to adopt.
    pub(crate) fn warnings(&self, now: Now) -> Vec<grpc::Flood> {
        let mut floods = Vec::new();
        for HeldRule { upstreams, status } in self.rules(now) {
            if status.seen_here
                && let Some(pattern) = status.rule.pattern
            {
                floods.push(grpc::Flood {
                    zone: status.rule.zone.wire().into(),
                    pieces: pattern.pieces().into(),
                    source: upstreams,
                });
            }
        }
        floods
    }

    /// Removes the negative entries that new patterns have replaced.
    pub(crate) fn purge(&self, cache: &Cache, now: Now) {
        let rules = std::mem::take(&mut *self.to_purge.lock());
        if rules.is_empty() {
            return;
        }
        cache.scan_all(now.millis(), |record| {
            let is_denial = Answer::parse(record.answer)
                .is_some_and(|answer| answer.rcode() == rcode::NXDOMAIN && !answer.proves_name());
            if is_denial && rules.iter().any(|rule| rule.covers(&record.question.name)) {
                Verdict::Remove
            } else {
                Verdict::Keep
            }
        });
    }

    /// Runs `act` on the shield for `source`. `None` means that the shield is off, or that there is no
    /// room for another.
    fn with_shield<R>(
        &self,
        source: Source,
        now: Now,
        act: impl FnOnce(&mut Shield) -> R,
    ) -> Option<R> {
        if !self.config.enabled {
            return None;
        }
        let number = set_number(source);
        let mut shields = self.by_upstreams.lock();
        if shields.len() >= MAX_SHIELDS && !shields.contains_key(&number) {
            let mut idle = shields.extract_if(|_, shield| shield.rules(now.millis()).is_empty());
            idle.next()?;
        }
        let shield = shields.entry(number).or_insert_with(|| {
            let exempt = self.config.exempt.iter().map(|zone| zone.0.clone());
            Shield::new(self.config.nxdomain_per_second, exempt.collect())
        });
        Some(act(shield))
    }

    fn arm(&self, rule: Rule) {
        self.is_armed.store(true, Relaxed);
        let Some(pattern) = &rule.pattern else {
            tracing::warn!(zone = %rule.zone, "flood without a pattern: limiting the zone's unknown names");
            return;
        };
        tracing::warn!(zone = %rule.zone, %pattern, "flood pattern");
        let mut to_purge = self.to_purge.lock();
        if to_purge.len() < MAX_TO_PURGE {
            to_purge.push(rule);
        }
    }
}

/// The number by which all nodes know a set of upstreams.
fn set_number(source: Source) -> u64 {
    if source.is_default() {
        ANY_DEFAULT_UPSTREAMS
    } else {
        source.to_wire()
    }
}

/// Whether any entry, of any type and even an expired one, shows that `name` exists.
fn is_known(name: &Name, cache: &Cache, now: Now) -> bool {
    let mut is_known = false;
    cache.visit_name(name, now.millis(), |record| {
        is_known |= Answer::parse(record.answer).is_some_and(|answer| answer.proves_name());
        Verdict::Keep
    });
    is_known
}
