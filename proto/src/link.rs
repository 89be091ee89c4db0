//! The frames between a router worker and a node. `docs/architecture.md` specifies them.

use std::net::IpAddr;

use crate::dns::Transport;
use crate::{batch, be16, be32};

/// The version that this release speaks.
pub const VERSION: u16 = 1;

const MAGIC: &[u8; 4] = b"SDNL";
/// The length, the kind and the tag.
const HEADER: usize = 9;
const MAX_FRAME: usize = batch::MAX_REQUEST + 64;

const HELLO: u8 = 1;
const PING: u8 = 2;
const PONG: u8 = 3;
const QUERY: u8 = 4;
const BATCH: u8 = 5;
const REPLY: u8 = 6;

const OVER_STREAM: u8 = 0x01;
const IPV6: u8 = 0x02;
const WANTS_SCOPE: u8 = 0x04;
const NO_SCOPE: u8 = 0xff;

/// Who asked, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client {
    pub address: IpAddr,
    pub transport: Transport,
}

/// One frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// The first frame each way. The router gives the highest version that it speaks, and the node the one to use.
    Hello {
        version: u16,
        cluster: &'a [u8],
    },
    Ping,
    Pong,
    /// A DNS query. With `wants_scope` the router would like to reuse the reply.
    Query {
        tag: u32,
        client: Client,
        wants_scope: bool,
        message: &'a [u8],
    },
    /// A request of the batch protocol with the node's share of the names.
    Batch {
        tag: u32,
        client: Client,
        message: &'a [u8],
    },
    /// A DNS or batch reply. With a `scope`, it holds for a second for all clients that share that many leading
    /// address bits with the one that asked.
    Reply {
        tag: u32,
        scope: Option<u8>,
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
        let (tag, body) = (be32(frame, 5)?, &frame[HEADER..]);
        Some(match frame[4] {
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
            BATCH => read_client(body).map(|(client, message)| Self::Batch {
                tag,
                client,
                message,
            })?,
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
        let mut header = |kind, tag: u32| {
            let [a, b, c, d] = tag.to_be_bytes();
            out.extend_from_slice(&[0, 0, 0, 0, kind, a, b, c, d]);
        };
        match *self {
            Self::Hello { version, cluster } => {
                header(HELLO, 0);
                out.extend_from_slice(MAGIC);
                out.extend_from_slice(&version.to_be_bytes());
                out.extend_from_slice(cluster);
            }
            Self::Ping => header(PING, 0),
            Self::Pong => header(PONG, 0),
            Self::Query {
                tag,
                client,
                wants_scope,
                message,
            } => {
                header(QUERY, tag);
                write_client(out, client, if wants_scope { WANTS_SCOPE } else { 0 });
                out.extend_from_slice(message);
            }
            Self::Batch {
                tag,
                client,
                message,
            } => {
                header(BATCH, tag);
                write_client(out, client, 0);
                out.extend_from_slice(message);
            }
            Self::Reply {
                tag,
                scope,
                message,
            } => {
                header(REPLY, tag);
                out.push(scope.unwrap_or(NO_SCOPE));
                out.extend_from_slice(message);
            }
        }
        more(out);
        let length = (out.len() - start) as u32;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }
}

#[inline]
fn read_client(body: &[u8]) -> Option<(Client, &[u8])> {
    let (&flags, rest) = body.split_first()?;
    let transport = if flags & OVER_STREAM == 0 {
        Transport::Udp
    } else {
        Transport::Stream
    };
    let (address, message) = match flags & IPV6 {
        0 => rest
            .split_first_chunk::<4>()
            .map(|(address, rest)| (IpAddr::from(*address), rest))?,
        _ => rest
            .split_first_chunk::<16>()
            .map(|(address, rest)| (IpAddr::from(*address), rest))?,
    };
    Some((Client { address, transport }, message))
}

#[inline]
fn write_client(out: &mut Vec<u8>, client: Client, flags: u8) {
    let flags = flags
        | if client.transport == Transport::Stream {
            OVER_STREAM
        } else {
            0
        };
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
