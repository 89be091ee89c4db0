//! A client for the batch protocol, written from its description.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use crate::net::Channel;
use crate::{PATIENCE, Transport};

pub const HEADER: usize = 13;
pub const SECOND: u8 = 0x80;
pub const ERROR: u8 = 0x40;

pub const PENDING: Ipv4Addr = Ipv4Addr::LOCALHOST;
pub const NO_SUCH_NAME: Ipv4Addr = Ipv4Addr::from_bits(1);
pub const NO_ADDRESS: Ipv4Addr = Ipv4Addr::from_bits(2);
pub const UPSTREAM_FAILED: Ipv4Addr = Ipv4Addr::from_bits(3);
pub const NOT_A_HOST: Ipv4Addr = Ipv4Addr::from_bits(4);
pub const REFUSED: Ipv4Addr = Ipv4Addr::from_bits(5);
pub const RESERVED_ADDRESS: Ipv4Addr = Ipv4Addr::from_bits(6);

const MAGIC: &[u8] = b"SDNS";

/// A request for `names`.
pub fn request(number: u32, names: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut body = Vec::new();
    for name in names {
        body.push(u8::try_from(name.as_ref().len()).expect("at most 255 bytes"));
        body.extend(name.as_ref());
    }
    message(number, &body)
}

/// Any body behind a right header.
pub fn message(number: u32, body: &[u8]) -> Vec<u8> {
    [
        &((HEADER + body.len()) as u32).to_be_bytes(),
        MAGIC,
        &number.to_be_bytes(),
        &[0],
        body,
    ]
    .concat()
}

/// One reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub number: u32,
    pub flags: u8,
    pub body: Vec<u8>,
}

impl Reply {
    /// The body of a first reply, whose flags must fit it.
    #[track_caller]
    pub fn first(&self) -> Vec<Ipv4Addr> {
        self.items(4, 0).map(|item| word(item).into()).collect()
    }

    /// The body of a second reply, whose flags must fit it.
    #[track_caller]
    pub fn second(&self) -> Vec<(usize, Ipv4Addr)> {
        self.items(6, SECOND)
            .map(|item| (word(item) as usize >> 16, word(&item[2..]).into()))
            .collect()
    }

    #[track_caller]
    fn items(&self, size: usize, kind: u8) -> impl Iterator<Item = &[u8]> {
        assert_eq!(
            self.body.len() % size,
            0,
            "reply {} holds part of an item",
            self.number
        );
        let has_code = self
            .body
            .chunks(size)
            .any(|item| (1..=255).contains(&word(&item[size - 4..])));
        assert_eq!(
            self.flags,
            kind | if has_code { ERROR } else { 0 },
            "the flags of reply {}",
            self.number
        );
        self.body.chunks(size)
    }
}

/// The outcome of a request.
#[derive(Debug)]
pub struct Resolved {
    /// Reply 1.
    pub first: Vec<Ipv4Addr>,
    /// Reply 1 with reply 2 filled in.
    pub values: Vec<Ipv4Addr>,
}

/// One UDP socket or TCP connection.
#[derive(Debug)]
pub struct Client(Channel);

impl Client {
    pub fn connect(transport: Transport, server: SocketAddr) -> Self {
        Self(Channel::open(transport, None, server))
    }

    pub fn connect_from(source: IpAddr, transport: Transport, server: SocketAddr) -> Self {
        Self(Channel::open(transport, Some(source), server))
    }

    /// Sends a request, and checks that its one or two replies have the right form.
    #[track_caller]
    pub fn resolve(&self, names: &[impl AsRef<[u8]>]) -> Resolved {
        self.resolve_within(PATIENCE, names)
    }

    /// The same with another limit on the wait for reply 2.
    #[track_caller]
    pub fn resolve_within(&self, limit: Duration, names: &[impl AsRef<[u8]>]) -> Resolved {
        let number = rand::random();
        self.write(&request(number, names));
        let reply = self.receive();
        let first = reply.first();
        assert_eq!(
            (reply.number, first.len()),
            (number, names.len()),
            "the number and size of reply 1"
        );
        let pending: Vec<_> = (0..first.len())
            .filter(|&index| first[index] == PENDING)
            .collect();
        let mut values = first.clone();
        if !pending.is_empty() {
            let reply = self.receive_within(limit).expect("reply 2");
            let (indexes, late): (Vec<_>, Vec<_>) = reply.second().into_iter().unzip();
            assert_eq!(
                (reply.number, &indexes),
                (number, &pending),
                "the number and indexes of reply 2"
            );
            indexes
                .into_iter()
                .zip(late)
                .for_each(|(index, value)| values[index] = value);
        }
        Resolved { first, values }
    }

    pub fn write(&self, bytes: &[u8]) {
        self.0.write(bytes);
    }

    #[track_caller]
    pub fn receive(&self) -> Reply {
        self.receive_within(PATIENCE).expect("a batch reply")
    }

    /// The next reply, unless the time passes or the connection closes.
    #[track_caller]
    pub fn receive_within(&self, limit: Duration) -> Option<Reply> {
        let bytes = self
            .0
            .read(limit, HEADER, |header| {
                (word(header) as usize).saturating_sub(HEADER)
            })
            .ok()?;
        assert_eq!(
            (word(&bytes) as usize, &bytes[4..8]),
            (bytes.len(), MAGIC),
            "the length and magic of a reply"
        );
        Some(Reply {
            number: word(&bytes[8..]),
            flags: bytes[12],
            body: bytes[HEADER..].to_vec(),
        })
    }

    pub fn half_close(&self) {
        self.0.half_close();
    }

    /// Whether the server closes the connection with nothing more to say.
    pub fn closes(&self) -> bool {
        self.0.closes()
    }
}

fn word(bytes: &[u8]) -> u32 {
    u32::from_be_bytes(*bytes.first_chunk().expect("four bytes"))
}
