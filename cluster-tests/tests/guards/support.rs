//! What several files of cases share.

use cluster_tests::{Process, Reply};

/// Extended errors (RFC 8914).
pub(crate) const BLOCKED: u16 = 15;
pub(crate) const PROHIBITED: u16 = 18;

/// How often `limit` has turned something away.
#[track_caller]
pub(crate) fn refusals(server: &Process, limit: &str) -> usize {
    server.metric(&format!(
        r#"shardns_limit_refusals_total{{limit="{limit}"}}"#
    )) as usize
}

/// Whether the extended error, which ends the reply, has this text.
pub(crate) fn explains(reply: &Reply, text: &str) -> bool {
    reply.extended_error().is_some() && reply.bytes.ends_with(text.as_bytes())
}
