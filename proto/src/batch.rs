//! The two-reply batch protocol, which `docs/batch-protocol.md` specifies.
//!
//! The messages are defined in `shardns-client`, so that a client builds without this crate. This
//! module adds the step from a DNS answer to an [`Item`].

pub use shardns_client::wire::*;

use crate::dns::{Answer, rcode};

impl From<&Answer<'_>> for Item {
    fn from(answer: &Answer<'_>) -> Self {
        match answer.rcode() {
            rcode::NOERROR => match answer.address() {
                Some(address) => address.into(),
                None => Code::NoAddress.into(),
            },
            rcode::NXDOMAIN => Code::NoSuchName.into(),
            _ => Code::Failure.into(),
        }
    }
}
