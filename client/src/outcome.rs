//! What a call gives to its caller.

use std::io;
use std::net::Ipv4Addr;

use crate::wire::Code;

/// The outcome for one name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer<'a> {
    /// The name's place in the list, from 0.
    pub index: usize,
    /// The name, as the list gave it.
    pub name: &'a str,
    /// The name's address, or why it has none.
    pub result: Result<Ipv4Addr, Code>,
    /// Whether the answer came without waiting for an upstream.
    pub cached: bool,
}

/// Why a list was not resolved to its end.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server could not be reached, closed the connection or did not reply in time.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The server sent something that is not a reply to the request.
    #[error("the server does not speak the batch protocol, or found the request malformed")]
    Protocol,
}
