//! Where the queries for a zone go.

use std::sync::Arc;
use std::time::Duration;

use shardns_proto::dns::{Name, TtlBounds};
use shardns_server::clock::Now;
use shardns_server::config::UpstreamOrder;

use super::health::Health;
use super::source::Source;

/// The upstreams of one zone in one view.
#[derive(Clone)]
pub(crate) struct Route {
    pub(crate) zone: Name,
    /// In the order of the configuration, each one once.
    pub(crate) upstreams: Vec<Arc<Health>>,
    pub(crate) bounds: TtlBounds,
    /// For how many seconds an expired entry is kept.
    pub(crate) max_stale: u32,
    pub(crate) source: Source,
    pub(crate) order: UpstreamOrder,
    /// How long a reply is waited for.
    pub(crate) timeout: Duration,
    /// The most queries a second that each upstream gets.
    pub(crate) max_rate: Option<u32>,
}

impl Route {
    /// Whether an upstream has lately dropped many queries.
    pub(crate) fn is_losing_queries(&self, now: Now) -> bool {
        let is_slowed =
            |health: &Arc<Health>| health.throttle.rates.lock().slowed_rate(now).is_some();
        self.upstreams.iter().any(is_slowed)
    }
}
