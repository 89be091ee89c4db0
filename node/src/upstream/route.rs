//! Where the queries for a zone go.

use std::sync::Arc;

use shardns_proto::dns::{Name, TtlBounds};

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
}
