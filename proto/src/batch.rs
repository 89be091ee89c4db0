//! The two-reply batch protocol. `docs/batch-protocol.md` specifies it.

use std::net::Ipv4Addr;
use std::time::Duration;

use crate::be32;
use crate::dns::{Answer, rcode};

/// The length of every message's header.
pub const HEADER: usize = 13;
/// The most names in a request over TCP.
pub const MAX_NAMES: usize = 65_535;
/// The longest request over TCP: every name at the length that its length byte allows.
pub const MAX_REQUEST: usize = HEADER + MAX_NAMES * 256;
/// The most names in a request over UDP.
pub const MAX_UDP_NAMES: usize = 200;
/// The longest request over UDP.
pub const MAX_UDP_REQUEST: usize = 1232;
/// Names still open after this get [`Code::Failure`].
pub const DEADLINE: Duration = Duration::from_secs(20);

const MAGIC: [u8; 4] = *b"SDNS";
const SECOND: u8 = 0x80;
const ERROR: u8 = 0x40;

/// Why a name has no address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Code {
    #[error("no such name")]
    NoSuchName = 1,
    #[error("no IPv4 address")]
    NoAddress = 2,
    #[error("upstream failure or timeout")]
    Failure = 3,
    #[error("not a host name")]
    NotAHost = 4,
    #[error("refused or overloaded")]
    Refused = 5,
    #[error("the address lies in 0.0.0.1-0.0.0.255")]
    ReservedAddress = 6,
}

/// The four bytes that answer one name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item([u8; 4]);

impl Item {
    /// In a first reply: the answer follows in the second. In a second reply it is the address 127.0.0.1.
    pub const PENDING: Self = Self([127, 0, 0, 1]);

    /// The address, or why there is none. A code of a later release reads as [`Code::Failure`].
    pub fn result(self) -> Result<Ipv4Addr, Code> {
        match self.0 {
            [0, 0, 0, 1] => Err(Code::NoSuchName),
            [0, 0, 0, 2] => Err(Code::NoAddress),
            [0, 0, 0, 4] => Err(Code::NotAHost),
            [0, 0, 0, 5] => Err(Code::Refused),
            [0, 0, 0, 6] => Err(Code::ReservedAddress),
            [0, 0, 0, 1..=255] => Err(Code::Failure),
            address => Ok(address.into()),
        }
    }

    fn is_code(self) -> bool {
        matches!(self.0, [0, 0, 0, 1..=255])
    }
}

impl From<Code> for Item {
    fn from(code: Code) -> Self {
        Self([0, 0, 0, code as u8])
    }
}

impl From<&Answer<'_>> for Item {
    fn from(answer: &Answer<'_>) -> Self {
        match (
            answer.rcode(),
            answer.address().map(|address| Self(address.octets())),
        ) {
            (rcode::NOERROR, Some(item)) if item.is_code() => Code::ReservedAddress.into(),
            (rcode::NOERROR, Some(item)) => item,
            (rcode::NOERROR, None) => Code::NoAddress.into(),
            (rcode::NXDOMAIN, _) => Code::NoSuchName.into(),
            _ => Code::Failure.into(),
        }
    }
}

/// Why bytes are not a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadMessage {
    /// It gets no reply.
    #[error("not a message of the batch protocol")]
    Foreign,
    /// It gets [`write_error`] with this request number.
    #[error("a malformed or oversized message")]
    Malformed(u32),
}

/// The length of the message that starts `stream`, once its header is there.
pub fn message_len(stream: &[u8]) -> Result<Option<usize>, BadMessage> {
    if stream.get(4..8).is_some_and(|magic| magic != MAGIC) {
        return Err(BadMessage::Foreign);
    }
    let (Some(length), Some(number), true) =
        (be32(stream, 0), be32(stream, 8), stream.len() >= HEADER)
    else {
        return Ok(None);
    };
    match length as usize {
        length @ HEADER..=MAX_REQUEST => Ok(Some(length)),
        _ => Err(BadMessage::Malformed(number)),
    }
}

/// The request number and body of a whole message.
fn open(message: &[u8]) -> Result<(u32, &[u8]), BadMessage> {
    let length = message_len(message)?.ok_or(BadMessage::Foreign)?;
    let number = be32(message, 8).ok_or(BadMessage::Foreign)?;
    if length == message.len() {
        Ok((number, &message[HEADER..]))
    } else {
        Err(BadMessage::Malformed(number))
    }
}

/// A well-formed request.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub number: u32,
    /// The number of names.
    pub count: usize,
    /// Each name after its length byte.
    pub body: &'a [u8],
}

impl<'a> Request<'a> {
    /// Reads a whole message that came over TCP.
    pub fn parse(message: &'a [u8]) -> Result<Self, BadMessage> {
        let (number, body) = open(message)?;
        let (mut count, mut at) = (0, 0);
        while let Some(&length) = body.get(at) {
            at += 1 + usize::from(length);
            count += 1;
        }
        if at > body.len() || count > MAX_NAMES {
            return Err(BadMessage::Malformed(number));
        }
        Ok(Self {
            number,
            count,
            body,
        })
    }

    /// Reads a datagram.
    pub fn parse_udp(datagram: &'a [u8]) -> Result<Self, BadMessage> {
        let request = Self::parse(datagram)?;
        if request.count > MAX_UDP_NAMES || datagram.len() > MAX_UDP_REQUEST {
            return Err(BadMessage::Malformed(request.number));
        }
        Ok(request)
    }

    /// Each name, with the offset of its length byte in `body`.
    pub fn names(&self) -> impl Iterator<Item = (usize, &'a [u8])> + use<'a> {
        let (body, mut next) = (self.body, 0);
        std::iter::from_fn(move || {
            let (at, name) = (next, name_at(body, next)?);
            next += 1 + name.len();
            Some((at, name))
        })
    }
}

/// The name whose length byte is at `at` in a request's body.
#[inline]
pub fn name_at(body: &[u8], at: usize) -> Option<&[u8]> {
    body.get(at + 1..at + 1 + usize::from(*body.get(at)?))
}

/// A well-formed reply.
#[derive(Clone, Copy, Debug)]
pub struct Reply<'a> {
    pub number: u32,
    flags: u8,
    body: &'a [u8],
}

impl<'a> Reply<'a> {
    /// Reads a whole message.
    pub fn parse(message: &'a [u8]) -> Result<Self, BadMessage> {
        let (number, body) = open(message)?;
        let reply = Self {
            number,
            flags: message[HEADER - 1],
            body,
        };
        if body.len().is_multiple_of(reply.item_len()) {
            Ok(reply)
        } else {
            Err(BadMessage::Malformed(number))
        }
    }

    pub fn is_second(&self) -> bool {
        self.flags & SECOND != 0
    }

    /// Whether the server found the request malformed.
    pub fn is_rejection(&self) -> bool {
        self.flags & ERROR != 0 && self.body.is_empty()
    }

    /// Each item, with the index of its name in the request.
    pub fn items(&self) -> impl ExactSizeIterator<Item = (usize, Item)> + use<'a> {
        self.body
            .chunks_exact(self.item_len())
            .enumerate()
            .map(|(position, bytes)| match *bytes {
                [high, low, a, b, c, d] => {
                    (u16::from_be_bytes([high, low]).into(), Item([a, b, c, d]))
                }
                _ => (position, Item([bytes[0], bytes[1], bytes[2], bytes[3]])),
            })
    }

    fn item_len(&self) -> usize {
        if self.is_second() { 6 } else { 4 }
    }
}

/// Appends a request. A name too long for its length byte goes as an empty one, which is no host name either.
pub fn write_request<'a>(
    out: &mut Vec<u8>,
    number: u32,
    names: impl IntoIterator<Item = &'a [u8]>,
) {
    write_message(out, number, |out| {
        for name in names {
            let length = u8::try_from(name.len()).unwrap_or(0);
            out.push(length);
            out.extend_from_slice(&name[..length.into()]);
        }
        0
    });
}

/// Appends a first reply.
pub fn write_first(out: &mut Vec<u8>, number: u32, items: impl IntoIterator<Item = Item>) {
    write_message(out, number, |out| {
        items
            .into_iter()
            .fold(0, |flags, item| flags | write_item(out, item))
    });
}

/// Appends a second reply. The indexes must ascend.
pub fn write_second(out: &mut Vec<u8>, number: u32, items: impl IntoIterator<Item = (u16, Item)>) {
    write_message(out, number, |out| {
        items.into_iter().fold(SECOND, |flags, (index, item)| {
            out.extend_from_slice(&index.to_be_bytes());
            flags | write_item(out, item)
        })
    });
}

/// Appends the reply to a malformed request.
pub fn write_error(out: &mut Vec<u8>, number: u32) {
    write_message(out, number, |_| ERROR);
}

#[inline]
fn write_item(out: &mut Vec<u8>, item: Item) -> u8 {
    out.extend_from_slice(&item.0);
    if item.is_code() { ERROR } else { 0 }
}

/// `body` appends the body and returns the flags.
fn write_message(out: &mut Vec<u8>, number: u32, body: impl FnOnce(&mut Vec<u8>) -> u8) {
    let start = out.len();
    out.extend_from_slice([[0; 4], MAGIC, number.to_be_bytes()].as_flattened());
    out.push(0);
    out[start + HEADER - 1] = body(out);
    let length = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
}
