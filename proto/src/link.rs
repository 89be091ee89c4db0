//! The frames between a router worker and a node. `docs/architecture.md` specifies them.

use std::net::IpAddr;

use crate::dns::Transport;
use crate::{batch, be16, be32};

/// The version that this release speaks.
pub const VERSION: u16 = 1;

const MAGIC: &[u8; 4] = b"SDNL";
/// The size of a frame's header, which holds the length, the kind and the tag.
const HEADER: usize = 9;
const KIND_AT: usize = 4;
const TAG_AT: usize = 5;
/// Room for the header and the client that come before a message.
const MAX_PREFIX: usize = 64;
const MAX_FRAME: usize = batch::MAX_REQUEST + MAX_PREFIX;

// The kinds of frame.
const HELLO: u8 = 1;
const PING: u8 = 2;
const PONG: u8 = 3;
const QUERY: u8 = 4;
const BATCH: u8 = 5;
const REPLY: u8 = 6;

// The flags that come before a client's address.
const OVER_STREAM: u8 = 0x01;
const IPV6: u8 = 0x02;
const WANTS_SCOPE: u8 = 0x04;

/// The scope byte of a reply that must not be reused.
const NO_SCOPE: u8 = 0xff;

/// Who asked, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client {
    /// The address that the query came from.
    pub address: IpAddr,
    /// How the query reached the router.
    pub transport: Transport,
}

/// One frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// The first frame each way. The router gives the highest version that it speaks, and the node the one to use.
    Hello {
        /// The version of the link protocol.
        version: u16,
        /// The name of the sender's cluster.
        cluster: &'a [u8],
    },
    /// Asks the peer for a sign of life.
    Ping,
    /// Answers a ping.
    Pong,
    /// A DNS query.
    Query {
        /// The number that the reply will carry.
        tag: u32,
        /// The client that sent the query.
        client: Client,
        /// Whether the router would like to reuse the reply.
        wants_scope: bool,
        /// The query as the client sent it.
        message: &'a [u8],
    },
    /// A request of the batch protocol with the node's share of the names.
    Batch {
        /// The number that the replies will carry.
        tag: u32,
        /// The client that sent the request.
        client: Client,
        /// The request in the batch format.
        message: &'a [u8],
    },
    /// A DNS or batch reply.
    Reply {
        /// The tag of the query or request that this answers.
        tag: u32,
        /// If set, the reply holds for a second for all clients that share this many leading address bits with the client
        /// that asked.
        scope: Option<u8>,
        /// The reply as the client is to get it.
        message: &'a [u8],
    },
}

/// The peer does not speak the link protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a malformed link frame; check that both ends have the same TLS settings and that this is a link port"
)]
pub struct BadFrame;

impl<'a> Frame<'a> {
    /// The frame that starts `stream` and its length, once it is whole.
    #[inline]
    pub fn parse(stream: &'a [u8]) -> Result<Option<(Self, usize)>, BadFrame> {
        let Some(length) = be32(stream, 0).map(|length| length as usize) else {
            return Ok(None);
        };
        if !(HEADER..=MAX_FRAME).contains(&length) {
            return Err(BadFrame);
        }
        match stream.get(..length) {
            Some(frame) => Ok(Some((Self::read(frame).ok_or(BadFrame)?, length))),
            None => Ok(None),
        }
    }

    #[inline]
    fn read(frame: &'a [u8]) -> Option<Self> {
        let tag = be32(frame, TAG_AT)?;
        let body = &frame[HEADER..];
        Some(match frame[KIND_AT] {
            HELLO => {
                let body = body.strip_prefix(MAGIC)?;
                Self::Hello {
                    version: be16(body, 0)?,
                    cluster: &body[2..],
                }
            }
            PING => Self::Ping,
            PONG => Self::Pong,
            QUERY => {
                let (client, message) = read_client(body)?;
                Self::Query {
                    tag,
                    client,
                    wants_scope: body[0] & WANTS_SCOPE != 0,
                    message,
                }
            }
            BATCH => {
                let (client, message) = read_client(body)?;
                Self::Batch {
                    tag,
                    client,
                    message,
                }
            }
            REPLY => {
                let (&scope, message) = body.split_first()?;
                Self::Reply {
                    tag,
                    scope: (scope != NO_SCOPE).then_some(scope),
                    message,
                }
            }
            _ => return None,
        })
    }

    /// Appends the frame.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        self.write_with(out, |_| {});
    }

    /// Appends the frame, with whatever `more` appends added to its message.
    #[inline]
    pub fn write_with(&self, out: &mut Vec<u8>, more: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();

        match *self {
            Self::Hello { version, cluster } => {
                write_header(out, HELLO, 0);
                out.extend_from_slice(MAGIC);
                out.extend_from_slice(&version.to_be_bytes());
                out.extend_from_slice(cluster);
            }
            Self::Ping => write_header(out, PING, 0),
            Self::Pong => write_header(out, PONG, 0),
            Self::Query {
                tag,
                client,
                wants_scope,
                message,
            } => {
                write_header(out, QUERY, tag);
                write_client(out, client, if wants_scope { WANTS_SCOPE } else { 0 });
                out.extend_from_slice(message);
            }
            Self::Batch {
                tag,
                client,
                message,
            } => {
                write_header(out, BATCH, tag);
                write_client(out, client, 0);
                out.extend_from_slice(message);
            }
            Self::Reply {
                tag,
                scope,
                message,
            } => {
                write_header(out, REPLY, tag);
                out.push(scope.unwrap_or(NO_SCOPE));
                out.extend_from_slice(message);
            }
        }
        more(out);
        let length = (out.len() - start) as u32;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }
}

/// Appends a header whose length is still zero.
#[inline]
fn write_header(out: &mut Vec<u8>, kind: u8, tag: u32) {
    let [a, b, c, d] = tag.to_be_bytes();
    out.extend_from_slice(&[0, 0, 0, 0, kind, a, b, c, d]);
}

/// Reads the client at the start of a frame's body, and returns it with the message that follows.
#[inline]
fn read_client(body: &[u8]) -> Option<(Client, &[u8])> {
    let (&flags, rest) = body.split_first()?;
    let transport = if flags & OVER_STREAM == 0 {
        Transport::Udp
    } else {
        Transport::Stream
    };
    if flags & IPV6 == 0 {
        let (octets, message) = rest.split_first_chunk::<4>()?;
        let address = IpAddr::from(*octets);
        Some((Client { address, transport }, message))
    } else {
        let (octets, message) = rest.split_first_chunk::<16>()?;
        let address = IpAddr::from(*octets);
        Some((Client { address, transport }, message))
    }
}

#[inline]
fn write_client(out: &mut Vec<u8>, client: Client, mut flags: u8) {
    if client.transport == Transport::Stream {
        flags |= OVER_STREAM;
    }
    match client.address {
        IpAddr::V4(address) => {
            let [a, b, c, d] = address.octets();
            out.extend_from_slice(&[flags, a, b, c, d]);
        }
        IpAddr::V6(address) => {
            out.push(flags | IPV6);
            out.extend_from_slice(&address.octets());
        }
    }
}
