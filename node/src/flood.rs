//! The flood shield's place in a node: on the miss path, in the cache, and among the other nodes.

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

pub(crate) struct Flood {
    shield: Option<Mutex<Shield>>,
    /// Whether there is any rule. While there is none, a miss takes no lock here.
    armed: AtomicBool,
    to_purge: Mutex<Vec<Rule>>,
}

impl Flood {
    pub(crate) fn new(config: &config::Shield) -> Self {
        let exempt = config.exempt.iter().map(|zone| zone.0.clone()).collect();
        let shield = config.enabled.then(|| Mutex::new(Shield::new(config.nxdomain_per_second, exempt)));
        Self { shield, armed: AtomicBool::new(false), to_purge: Mutex::default() }
    }

    pub(crate) fn judge(&self, name: &Name, cache: &Cache, now: Now) -> Ruling {
        let Some(shield) = self.shield.as_ref().filter(|_| self.armed.load(Relaxed)) else { return Ruling::Pass };
        shield.lock().judge(name, now.millis(), || {
            let mut is_known = false;
            cache.visit_name(name, now.millis(), |record| {
                is_known |= Answer::parse(record.answer).is_some_and(|answer| answer.proves_name());
                Verdict::Keep
            });
            is_known
        })
    }

    /// Counts an upstream's NXDOMAIN, and says whether a pattern stands for it.
    pub(crate) fn note_nxdomain(&self, name: &Name, now: Now) -> bool {
        let Some(shield) = &self.shield else { return false };
        let noted = shield.lock().note_nxdomain(name, now.millis());
        noted.learnt.into_iter().for_each(|rule| self.arm(rule));
        noted.covered
    }

    pub(crate) fn adopt(&self, floods: Vec<grpc::Flood>) {
        let Some(shield) = &self.shield else { return };
        for flood in floods {
            let Some((zone, pattern)) = Name::from_wire(&flood.zone).zip(Pattern::new(flood.pieces)) else { continue };
            let rule = Rule { zone, pattern: Some(pattern) };
            self.armed.store(true, Relaxed);
            if shield.lock().adopt(rule.clone(), Now::read().millis()) {
                self.arm(rule);
            }
        }
    }

    pub(crate) fn rules(&self) -> Vec<RuleStatus> {
        let Some(shield) = &self.shield else { return Vec::new() };
        let mut shield = shield.lock();
        let rules = shield.rules(Now::read().millis());
        self.armed.store(!rules.is_empty(), Relaxed);
        rules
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
            cache.scan_all(
                Now::read().millis(),
                |record| if is_replaced(record) { Verdict::Remove } else { Verdict::Keep },
            );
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
        let to_wire =
            |Rule { zone, pattern }| Some(grpc::Flood { zone: zone.wire().into(), pieces: pattern?.pieces().into() });
        let floods =
            node.flood.rules().into_iter().filter(|status| status.seen_here).filter_map(|status| to_wire(status.rule));
        let request = Floods { cluster: node.gossip.cluster().into(), floods: floods.collect() };
        let (view, me) = (node.gossip.view(), node.gossip.me());
        let peers = view.base.iter().filter(|row| row.is_up() && row.name != me.name && !request.floods.is_empty());
        // A warning that is lost is sent again at the next tick.
        join_all(peers.map(async |peer| {
            tokio::time::timeout(WARN_EVERY, HandoffClient::new(node.peers.get(peer.grpc)).warn(request.clone())).await
        }))
        .await;
    }
}
