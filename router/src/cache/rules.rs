//! What the nodes have said of their settings: who shares answers, and what must stay within the cluster.

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use shardns_cluster::Table;
use shardns_proto::dns::Name;
use shardns_proto::grpc;
use shardns_server::clock::Now;

use super::network::Network;

/// The list of local names can be large, so only one link asks for it within this time.
const ASK_EVERY: Duration = Duration::from_secs(5);

/// One version of a node's settings.
pub(crate) struct Rules {
    pub(crate) digest: u64,
    allow: Vec<Network>,
    view_clients: Vec<Network>,
    clients_with_own_upstreams: Vec<Network>,
    /// In wire format.
    private_zones: HashSet<Vec<u8>>,
    /// The low bits of the hashes of the names in hosts files, in order, once a node has sent them.
    local_names: OnceLock<Vec<u32>>,
    ask_at: Mutex<Now>,
}

impl Rules {
    fn new(wire: grpc::Rules) -> Self {
        let networks = |subnets: &[String]| {
            subnets
                .iter()
                .filter_map(|text| Network::parse(text))
                .collect()
        };
        Self {
            digest: wire.digest,
            allow: networks(&wire.allow),
            view_clients: networks(&wire.view_clients),
            clients_with_own_upstreams: networks(&wire.clients_with_own_upstreams),
            private_zones: wire.private_zones.into_iter().collect(),
            local_names: OnceLock::new(),
            ask_at: Mutex::default(),
        }
    }

    /// Whether the node gives both clients the same answers.
    pub(crate) fn treats_alike(&self, a: IpAddr, b: IpAddr) -> bool {
        let allows = |client| self.allow.iter().any(|network| network.contains(client));
        let is_alike = |network: &Network| network.contains(a) == network.contains(b);
        allows(a) == allows(b) && self.view_clients.iter().all(is_alike)
    }

    /// Whether the caller is to ask a node for the local names now.
    pub(crate) fn claim_local_names(&self, now: Now) -> bool {
        let mut ask_at = self.ask_at.lock();
        let is_due = self.local_names.get().is_none() && *ask_at <= now;
        if is_due {
            *ask_at = now + ASK_EVERY;
        }
        is_due
    }

    pub(crate) fn set_local_names(&self, names: grpc::LocalNames) {
        if names.digest == self.digest {
            self.local_names.get_or_init(|| names.hashes);
        }
    }

    /// Whether the node is known to send this client's question for `name` to its default upstreams.
    fn is_public(&self, client: IpAddr, name: &Name) -> bool {
        let holds_client =
            |networks: &[Network]| networks.iter().any(|network| network.contains(client));
        let is_unlisted =
            |hashes: &Vec<u32>| hashes.binary_search(&(name.placement() as u32)).is_err();
        holds_client(&self.allow)
            && !holds_client(&self.clients_with_own_upstreams)
            && !name
                .suffixes()
                .any(|zone| self.private_zones.contains(zone))
            && self.local_names.get().is_some_and(is_unlisted)
    }
}

/// The rules of every node that has been heard from and is still in the table, which bounds them.
#[derive(Default)]
pub(super) struct RuleBook {
    by_node: BTreeMap<String, Arc<Rules>>,
    /// Each of those once.
    distinct: Vec<Arc<Rules>>,
}

/// Whether answers that were right before may be wrong now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    None,
    VoidsAnswers,
}

impl RuleBook {
    /// Takes a node's rules.
    pub(super) fn learn(&mut self, node: &str, wire: grpc::Rules) -> (Arc<Rules>, Change) {
        let known = self
            .distinct
            .iter()
            .find(|rules| rules.digest == wire.digest)
            .cloned();
        let is_news = known.is_none() && !self.distinct.is_empty();
        let rules = known.unwrap_or_else(|| Arc::new(Rules::new(wire)));
        let old = self.by_node.insert(node.into(), rules.clone());
        self.find_distinct();
        let has_changed = is_news || old.is_some_and(|old| old.digest != rules.digest);
        (
            rules,
            if has_changed {
                Change::VoidsAnswers
            } else {
                Change::None
            },
        )
    }

    /// Forgets the nodes that are not in `table`, unless that would leave none.
    pub(super) fn keep_only(&mut self, table: &Table) -> Change {
        let is_listed = |node: &String| table.index_of(node).is_some();
        let before = self.distinct.len();
        if self.by_node.keys().any(is_listed) {
            self.by_node.retain(|node, _| is_listed(node));
            self.find_distinct();
        }
        if self.distinct.len() < before {
            Change::VoidsAnswers
        } else {
            Change::None
        }
    }

    /// Whether the question may go to an upstream outside the cluster. None may before a node has spoken.
    pub(super) fn is_public(&self, client: IpAddr, name: &Name) -> bool {
        !self.is_empty()
            && self
                .distinct
                .iter()
                .all(|rules| rules.is_public(client, name))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.distinct.is_empty()
    }

    fn find_distinct(&mut self) {
        self.distinct = self.by_node.values().cloned().collect();
        self.distinct.sort_by_key(|rules| rules.digest);
        self.distinct.dedup_by_key(|rules| rules.digest);
    }
}
