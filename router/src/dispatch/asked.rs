//! What a router remembers of a request, so that it can judge the entry that comes back.

use std::net::IpAddr;
use std::time::Duration;

use shardns_proto::dns::Question;
use shardns_server::clock::Now;

use crate::cache::Epoch;

/// When a request was made, on the clock and among the flushes.
#[derive(Clone, Copy, Default)]
pub(super) struct Asked {
    pub(super) at: Now,
    pub(super) epoch: Epoch,
}

/// A request for an entry that is about to expire. No client waits for it.
pub(super) struct Renewal {
    pub(super) question: Question,
    pub(super) client: IpAddr,
    /// While it waits for its turn, the time is that at which it is due.
    pub(super) asked: Asked,
    /// The wait before the next request, if this one brings the old entry.
    pub(super) pause: Duration,
}
