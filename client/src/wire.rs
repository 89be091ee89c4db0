//! The messages of the batch protocol, which `docs/batch-protocol.md` specifies.
//!
//! The clients and the servers share this module. A program that only resolves names does not need
//! it.

use std::net::Ipv4Addr;
use std::time::Duration;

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

// These are the offsets of the header's fields.
const LENGTH_AT: usize = 0;
const MAGIC_AT: usize = 4;
const NUMBER_AT: usize = 8;
const FLAGS_AT: usize = 12;

/// This flag marks a second reply.
const SECOND: u8 = 0x80;
/// This flag marks a reply that holds an error code or rejects the request.
const ERROR: u8 = 0x40;

/// The length of an item.
const ITEM_LEN: usize = 4;
/// The length of the index before each item of a second reply.
const INDEX_LEN: usize = 2;

/// Why a name has no address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Code {
    /// The name does not exist.
    #[error("no such name")]
    NoSuchName = 1,
    /// The name exists, and has no A record.
    #[error("no IPv4 address")]
    NoAddress = 2,
    /// The upstreams failed or took too long, or no node could be reached.
    #[error("upstream failure or timeout")]
    Failure = 3,
    /// The text is not a valid host name.
    #[error("not a host name")]
    NotAHost = 4,
    /// The server does not serve this client, or is overloaded.
    #[error("refused or overloaded")]
    Refused = 5,
    /// The real address would read as one of these codes.
    #[error("the address lies in 0.0.0.1-0.0.0.255")]
    ReservedAddress = 6,
}

/// The four bytes that answer one name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item([u8; 4]);

impl Item {
    /// In a first reply, this says that the answer follows in the second. In a second reply, it is
    /// the address 127.0.0.1.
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

    #[inline]
    fn is_code(self) -> bool {
        matches!(self.0, [0, 0, 0, 1..=255])
    }
}

impl From<Code> for Item {
    #[inline]
    fn from(code: Code) -> Self {
        Self([0, 0, 0, code as u8])
    }
}

impl From<Ipv4Addr> for Item {
    /// An address that would read as a code becomes [`Code::ReservedAddress`].
    #[inline]
    fn from(address: Ipv4Addr) -> Self {
        let item = Self(address.octets());
        if item.is_code() {
            return Code::ReservedAddress.into();
        }
        item
    }
}

/// Why bytes are not a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadMessage {
    /// The bytes belong to another protocol, and get no reply.
    #[error("not a message of the batch protocol")]
    Foreign,
    /// The message breaks a rule, and gets [`write_error`] with this request number.
    #[error("a malformed or oversized message")]
    Malformed(u32),
}

/// The length of the message that starts `stream`, once its header is there.
pub fn message_len(stream: &[u8]) -> Result<Option<usize>, BadMessage> {
    if field(stream, MAGIC_AT).is_some_and(|magic| magic != MAGIC) {
        return Err(BadMessage::Foreign);
    }
    let Some(header) = Header::read(stream) else {
        return Ok(None);
    };
    match header.length as usize {
        length @ HEADER..=MAX_REQUEST => Ok(Some(length)),
        _ => Err(BadMessage::Malformed(header.number)),
    }
}

/// A well-formed request.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// The number that the client chose, which the replies echo.
    pub number: u32,
    /// The number of names.
    pub count: usize,
    /// The names, each after its length byte.
    pub body: &'a [u8],
}

impl<'a> Request<'a> {
    /// Reads a whole message that came over TCP.
    pub fn parse(message: &'a [u8]) -> Result<Self, BadMessage> {
        let number = Header::of_whole(message)?.number;
        let body = &message[HEADER..];
        let mut count = 0;
        let mut at = 0;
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
        let body = self.body;
        let mut next = 0;
        std::iter::from_fn(move || {
            let at = next;
            let name = name_at(body, at)?;
            next += 1 + name.len();
            Some((at, name))
        })
    }
}

/// The name whose length byte is at `at` in a request's body.
#[inline]
pub fn name_at(body: &[u8], at: usize) -> Option<&[u8]> {
    let length = usize::from(*body.get(at)?);
    let start = at + 1;
    body.get(start..start + length)
}

/// A well-formed reply.
#[derive(Clone, Copy, Debug)]
pub struct Reply<'a> {
    /// The number of the request that this answers.
    pub number: u32,
    flags: u8,
    body: &'a [u8],
}

impl<'a> Reply<'a> {
    /// Reads a whole message.
    pub fn parse(message: &'a [u8]) -> Result<Self, BadMessage> {
        let header = Header::of_whole(message)?;
        let reply = Self {
            number: header.number,
            flags: header.flags,
            body: &message[HEADER..],
        };
        if !reply.body.len().is_multiple_of(reply.item_len()) {
            return Err(BadMessage::Malformed(reply.number));
        }
        Ok(reply)
    }

    /// Whether this is the second reply, which answers the names that the first called pending.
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
        if self.is_second() {
            INDEX_LEN + ITEM_LEN
        } else {
            ITEM_LEN
        }
    }
}

/// Appends a request. A name too long for its length byte goes as an empty one, which is no host
/// name either.
pub fn write_request<'a>(
    out: &mut Vec<u8>,
    number: u32,
    names: impl IntoIterator<Item = &'a [u8]>,
) {
    let start = start_message(out, number);
    for name in names {
        let length = u8::try_from(name.len()).unwrap_or(0);
        out.push(length);
        out.extend_from_slice(&name[..length.into()]);
    }
    finish_message(&mut out[start..], 0);
}

/// Appends a first reply.
pub fn write_first(out: &mut Vec<u8>, number: u32, items: impl IntoIterator<Item = Item>) {
    let start = start_message(out, number);
    let mut flags = 0;
    for item in items {
        out.extend_from_slice(&item.0);
        if item.is_code() {
            flags |= ERROR;
        }
    }
    finish_message(&mut out[start..], flags);
}

/// Appends a second reply. The indexes must ascend.
pub fn write_second(out: &mut Vec<u8>, number: u32, items: impl IntoIterator<Item = (u16, Item)>) {
    let start = start_message(out, number);
    let mut flags = SECOND;
    for (index, item) in items {
        out.extend_from_slice(&index.to_be_bytes());
        out.extend_from_slice(&item.0);
        if item.is_code() {
            flags |= ERROR;
        }
    }
    finish_message(&mut out[start..], flags);
}

/// Appends the reply to a malformed request.
pub fn write_error(out: &mut Vec<u8>, number: u32) {
    let start = start_message(out, number);
    finish_message(&mut out[start..], ERROR);
}

/// Appends a header without its length and flags, and returns its offset in `out`.
#[inline]
fn start_message(out: &mut Vec<u8>, number: u32) -> usize {
    let mut header = [0; HEADER];
    header[MAGIC_AT..NUMBER_AT].copy_from_slice(&MAGIC);
    header[NUMBER_AT..FLAGS_AT].copy_from_slice(&number.to_be_bytes());
    let start = out.len();
    out.extend_from_slice(&header);
    start
}

/// Fills in the length and flags of a message whose body is complete.
#[inline]
fn finish_message(message: &mut [u8], flags: u8) {
    let length = message.len() as u32;
    message[LENGTH_AT..MAGIC_AT].copy_from_slice(&length.to_be_bytes());
    message[FLAGS_AT] = flags;
}

/// The fields of a header that differ between messages.
struct Header {
    length: u32,
    number: u32,
    flags: u8,
}

impl Header {
    /// Reads the header at the start of `stream` if all of it is there, and checks nothing.
    fn read(stream: &[u8]) -> Option<Self> {
        Some(Self {
            length: u32::from_be_bytes(field(stream, LENGTH_AT)?),
            number: u32::from_be_bytes(field(stream, NUMBER_AT)?),
            flags: *stream.get(FLAGS_AT)?,
        })
    }

    /// Reads the header of `message`, which must be exactly one message.
    fn of_whole(message: &[u8]) -> Result<Self, BadMessage> {
        let length = message_len(message)?.ok_or(BadMessage::Foreign)?;
        let header = Self::read(message).ok_or(BadMessage::Foreign)?;
        if length != message.len() {
            return Err(BadMessage::Malformed(header.number));
        }
        Ok(header)
    }
}

/// The four bytes at the offset `at`.
fn field(stream: &[u8], at: usize) -> Option<[u8; 4]> {
    stream.get(at..)?.first_chunk().copied()
}
