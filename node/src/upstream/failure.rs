//! The ways in which a fetch ends without an answer.

use shardns_proto::dns::Extended;

/// Why there is no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// No upstream replied before the deadline.
    Silent,
    /// The same, from an upstream that is dropping queries. That says nothing of the name.
    Lost,
    /// The network or the connection to the upstream gave an error.
    Unreachable,
    /// The upstream replied with an error, such as SERVFAIL or REFUSED.
    Refused,
    /// Every upstream of the route sends queries back to this cluster.
    Loop,
    /// This node is at a limit. That is neither cached nor held against an upstream.
    Overloaded,
}

impl From<Failure> for Extended {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Silent | Failure::Lost => Self::TIMEOUT,
            Failure::Unreachable => Self::NETWORK,
            Failure::Refused => Self::UPSTREAM_FAILED,
            Failure::Loop => Self::LOOP,
            Failure::Overloaded => Self::OVERLOADED,
        }
    }
}
