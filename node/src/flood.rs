//! The flood shield's place in a node: on the miss path, in the cache, and among the other nodes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use shardns_cache::shield::{Pattern, Rule, RuleStatus, Ruling, Shield};
use shardns_cache::{Cache, Record, Verdict};
use shardns_proto::dns::{Answer, Name, rcode};
use shardns_proto::grpc::handoff_client::HandoffClient;
use shardns_proto::grpc::{self, Floods};
use shardns_server::clock::Now;
use shardns_server::config;

use crate::node::Node;

/// Well within the two seconds for which a warning holds.
const WARN_EVERY: Duration = Duration::from_millis(500);
/// New patterns whose negative entries are yet to be removed. Those of any more stay until they are evicted.
const MAX_TO_PURGE: usize = 64;
/// Each takes 64 KiB. Beyond this number, one that has no rules gives way.
const MAX_SHIELDS: usize = 64;

pub(crate) struct Flood {
    config: config::Shield,
    /// One for each set of upstreams: what one set denies, another may well have.
    shields: Mutex<HashMap<u64, Shield>>,
    /// Whether there is any rule. While there is none, a miss takes no lock here.
    armed: AtomicBool,
    to_purge: Mutex<Vec<Rule>>,
}

/// The default upstreams of all nodes count as one set.
fn shield_key(source: u64) -> u64 {
    if source & 1 == 1 { 1 } else { source }
}

impl Flood {
    pub(crate) fn new(config: &config::Shield) -> Self {
        Self {
            config: config.clone(),
            shields: Mutex::default(),
            armed: false.into(),
            to_purge: Mutex::default(),
        }
    }

    /// `source` gives that of the name's route.
    pub(crate) fn judge(
        &self,
        name: &Name,
        source: impl FnOnce() -> Option<u64>,
        cache: &Cache,
    ) -> Ruling {
        let Some(source) = self.armed.load(Relaxed).then(source).flatten() else {
            return Ruling::Pass;
        };
        let (now, mut shields) = (Now::read(), self.shields.lock());
        let Some(shield) = shields.get_mut(&shield_key(source)) else {
            return Ruling::Pass;
        };
        shield.judge(name, now.millis(), || {
            let mut is_known = false;
            cache.visit_name(name, now.millis(), |record| {
                is_known |= Answer::parse(record.answer).is_some_and(|answer| answer.proves_name());
                Verdict::Keep
            });
            is_known
        })
    }

    /// Counts an upstream's NXDOMAIN, and says whether a pattern stands for it.
    pub(crate) fn note_nxdomain(&self, name: &Name, source: u64, now: Now) -> bool {
        let noted = self
            .with_shield(source, |shield| shield.note_nxdomain(name, now.millis()))
            .unwrap_or_default();
        noted.learnt.into_iter().for_each(|rule| self.arm(rule));
        noted.covered
    }

    pub(crate) fn adopt(&self, floods: Vec<grpc::Flood>) {
        for grpc::Flood {
            zone,
            pieces,
            source,
        } in floods
        {
            let Some((zone, pattern)) = Name::from_wire(&zone).zip(Pattern::new(pieces)) else {
                continue;
            };
            let rule = Rule {
                zone,
                pattern: Some(pattern),
            };
            if self.with_shield(source, |shield| {
                shield.adopt(rule.clone(), Now::read().millis())
            }) == Some(true)
            {
                self.arm(rule);
            }
        }
    }

    /// Every rule, after the source that it is for.
    pub(crate) fn rules(&self) -> Vec<(u64, RuleStatus)> {
        let (now, mut shields, mut rules) = (Now::read().millis(), self.shields.lock(), Vec::new());
        for (&source, shield) in shields.iter_mut() {
            rules.extend(shield.rules(now).into_iter().map(|status| (source, status)));
        }
        self.armed.store(!rules.is_empty(), Relaxed);
        rules
    }

    fn with_shield<R>(&self, source: u64, act: impl FnOnce(&mut Shield) -> R) -> Option<R> {
        let (key, mut shields) = (
            shield_key(source),
            self.config.enabled.then(|| self.shields.lock())?,
        );
        if shields.len() >= MAX_SHIELDS && !shields.contains_key(&key) {
            shields
                .extract_if(|_, shield| shield.rules(Now::read().millis()).is_empty())
                .next()?;
        }
        let exempt = || {
            self.config
                .exempt
                .iter()
                .map(|zone| zone.0.clone())
                .collect()
        };
        Some(act(shields.entry(key).or_insert_with(|| {
            Shield::new(self.config.nxdomain_per_second, exempt())
        })))
    }

    /// Removes the negative entries that new patterns have replaced.
    pub(crate) fn purge(&self, cache: &Cache) {
        let rules = std::mem::take(&mut *self.to_purge.lock());
        let is_replaced = |record: &Record<'_>| {
            Answer::parse(record.answer)
                .is_some_and(|answer| answer.rcode() == rcode::NXDOMAIN && !answer.proves_name())
                && rules.iter().any(|rule| rule.covers(&record.question.name))
        };
        if !rules.is_empty() {
            cache.scan_all(Now::read().millis(), |record| {
                if is_replaced(record) {
                    Verdict::Remove
                } else {
                    Verdict::Keep
                }
            });
        }
    }

    fn arm(&self, rule: Rule) {
        self.armed.store(true, Relaxed);
        let Some(pattern) = &rule.pattern else {
            return tracing::warn!(zone = %rule.zone, "flood without a pattern: limiting the zone's unknown names");
        };
        tracing::warn!(zone = %rule.zone, %pattern, "flood pattern");
        let mut to_purge = self.to_purge.lock();
        if to_purge.len() < MAX_TO_PURGE {
            to_purge.push(rule);
        }
    }
}

/// Tells the other nodes of the patterns that are in use here, for as long as they are.
pub(crate) async fn warn_peers(node: Arc<Node>) {
    let mut ticks = tokio::time::interval(WARN_EVERY);
    loop {
        ticks.tick().await;
        let floods = node
            .flood
            .rules()
            .into_iter()
            .filter(|(_, status)| status.seen_here)
            .filter_map(|(source, status)| {
                Some(grpc::Flood {
                    zone: status.rule.zone.wire().into(),
                    pieces: status.rule.pattern?.pieces().into(),
                    source,
                })
            });
        let request = Floods {
            cluster: node.gossip.cluster().into(),
            floods: floods.collect(),
        };
        let (view, me) = (node.gossip.view(), node.gossip.me());
        let peers = view
            .base
            .iter()
            .filter(|row| row.is_up() && row.name != me.name && !request.floods.is_empty());
        // A warning that is lost is sent again at the next tick.
        join_all(peers.map(async |peer| {
            tokio::time::timeout(
                WARN_EVERY,
                HandoffClient::new(node.peers.get(peer.grpc)).warn(request.clone()),
            )
            .await
        }))
        .await;
    }
}
