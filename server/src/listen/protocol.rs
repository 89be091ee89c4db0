//! The protocols that clients speak.

/// What a listener speaks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    /// Plain DNS, over UDP and TCP.
    Dns,
    /// The batch protocol, over UDP and TCP.
    Batch,
    /// DNS over TLS.
    Dot,
    /// DNS over HTTPS.
    Doh,
}
