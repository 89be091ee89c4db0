//! The time limits, addresses and framing that both clients apply to their sockets.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use crate::outcome::Error;
use crate::wire;

/// How long the first and the second reply may take over UDP before TCP is used. The second takes
/// as long as an upstream may.
pub(crate) const UDP_TIMEOUTS: [Duration; 2] =
    [Duration::from_secs(1), Duration::from_millis(4500)];
/// This holds the longest reply over UDP, which has 1,213 bytes.
pub(crate) const DATAGRAM_BUFFER: usize = 2048;
/// This leaves time to send a lost SYN twice more.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A server replies by its deadline, and the network gets as long as it does for connecting.
pub(crate) const READ_TIMEOUT: Duration = wire::DEADLINE.saturating_add(CONNECT_TIMEOUT);
/// A busy server reads again once its open requests have met their deadline.
pub(crate) const WRITE_TIMEOUT: Duration = wire::DEADLINE;

/// The address to bind a UDP socket to, for reaching `server`.
pub(crate) fn local_address(server: SocketAddr) -> SocketAddr {
    match server {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    }
}

/// The length of the whole message that starts with `header`.
pub(crate) fn message_len(header: &[u8]) -> Result<usize, Error> {
    match wire::message_len(header) {
        Ok(Some(length)) => Ok(length),
        Ok(None) | Err(_) => Err(Error::Protocol),
    }
}

/// Rewords an error from reading a reply, to say what the server did.
pub(crate) fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::WouldBlock => no_reply(),
        io::ErrorKind::UnexpectedEof => {
            io::Error::new(error.kind(), "the server closed the connection")
        }
        _ => error,
    }
}

/// The error for a reply that did not come in time.
pub(crate) fn no_reply() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the server did not reply")
}
