//! Queries: the fast parser for those that clients send, and the writer of those that we send.

use hickory_proto::op::Message;

use super::{CLASS_IN, HEADER, Name, Transport, UDP_PAYLOAD, flag, put16, rcode, reply, rtype};
use crate::be16;

/// Everything in a query that its answer depends on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    pub name: Name,
    pub rtype: u16,
    pub class: u16,
    pub dnssec_ok: bool,
    pub checking_disabled: bool,
}

/// Whether a query that we send has an OPT record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edns {
    /// It has one.
    On,
    /// It has none, for a server that rejects EDNS.
    Off,
}

impl Question {
    /// A question of class IN, without DO or CD.
    #[inline]
    pub fn new(name: Name, rtype: u16) -> Self {
        Self {
            name,
            rtype,
            class: CLASS_IN,
            dnssec_ok: false,
            checking_disabled: false,
        }
    }

    /// Appends a recursive query. It sets AD to learn the upstream's verdict (RFC 6840 5.7), and has no options.
    pub fn write_query(&self, out: &mut Vec<u8>, id: u16, edns: Edns) {
        let edns = edns == Edns::On;
        let flags = flag::RD | flag::AD | if self.checking_disabled { flag::CD } else { 0 };
        for word in [id, flags, 1, 0, 0, edns.into()] {
            put16(out, word);
        }
        out.extend_from_slice(self.name.wire());
        put16(out, self.rtype);
        put16(out, self.class);
        if edns {
            reply::write_opt(out, rcode::NOERROR, self.dnssec_ok, None);
        }
    }

    /// The length of the header and question section of a message with this question.
    pub(super) fn end(&self) -> usize {
        HEADER + self.name.wire().len() + 4
    }
}

/// A query that deserves an answer.
#[derive(Clone, Debug)]
pub struct Query<'a> {
    pub question: Question,
    /// The message as it arrived.
    pub message: &'a [u8],
    pub(super) flags: u16,
    /// The client's EDNS size, if it sent an OPT record.
    pub(super) edns: Option<u16>,
}

/// What a client's message turned out to be.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "a hit must not allocate")]
pub enum Parsed<'a> {
    Query(Query<'a>),
    Rejected(Rejection<'a>),
    /// A response, or less than a header. Replying could start a loop.
    Ignored,
}

/// A message that gets an error whatever is cached.
#[derive(Debug)]
pub struct Rejection<'a> {
    pub rcode: u16,
    /// The header, and the question if there is exactly one.
    echo: &'a [u8],
    opt: Option<Opt>,
}

#[derive(Clone, Copy, Debug)]
struct Opt {
    size: u16,
    version: u8,
    dnssec_ok: bool,
}

impl<'a> Query<'a> {
    /// Reads a client's message. The usual one, a question and at most an OPT record, takes no allocation.
    #[inline]
    pub fn parse(message: &'a [u8]) -> Parsed<'a> {
        let Some(header) = message.first_chunk::<HEADER>() else {
            return Parsed::Ignored;
        };
        let flags = u16::from_be_bytes([header[2], header[3]]);
        if flags & flag::QR != 0 {
            return Parsed::Ignored;
        }
        let question = (header[4..6] == [0, 1])
            .then(|| read_question(&message[HEADER..]))
            .flatten();
        let end = question.as_ref().map_or(HEADER, Question::end);
        let opt = match (&header[6..], &message[end..]) {
            ([0, 0, 0, 0, 0, 0], []) if question.is_some() => Ok(None),
            ([0, 0, 0, 0, 0, 1], rest) if question.is_some() => {
                read_opt(rest).map_or_else(|| read_slowly(message), |opt| Ok(Some(opt)))
            }
            _ => read_slowly(message),
        };
        let reject = |rcode| {
            Parsed::Rejected(Rejection {
                rcode,
                echo: &message[..end],
                opt: opt.unwrap_or(None),
            })
        };
        if flags & flag::OPCODE != 0 {
            return reject(rcode::NOTIMP);
        }
        let Ok(opt) = opt else {
            return reject(rcode::FORMERR);
        };
        if opt.is_some_and(|opt| opt.version > 0) {
            return reject(rcode::BADVERS);
        }
        let Some(mut question) = question else {
            return reject(rcode::FORMERR);
        };
        match question.rtype {
            rtype::AXFR | rtype::IXFR => return reject(rcode::REFUSED),
            rtype::OPT | rtype::TSIG => return reject(rcode::FORMERR),
            rtype::TKEY | rtype::MAILA | rtype::MAILB => return reject(rcode::NOTIMP),
            _ => {}
        }
        question.dnssec_ok = opt.is_some_and(|opt| opt.dnssec_ok);
        question.checking_disabled = flags & flag::CD != 0;
        Parsed::Query(Self {
            question,
            message,
            flags,
            edns: opt.map(|opt| opt.size),
        })
    }

    /// The same query over a copy of its message, which can outlive the receive buffer.
    pub fn reread(message: &'a [u8]) -> Option<Self> {
        match Self::parse(message) {
            Parsed::Query(query) => Some(query),
            _ => None,
        }
    }

    /// The largest reply that the client takes. EDNS sizes under 512 count as 512 (RFC 6891 6.2.3).
    pub(super) fn limit(&self, transport: Transport) -> u16 {
        match transport {
            Transport::Udp => self.edns.unwrap_or(0).clamp(512, UDP_PAYLOAD),
            Transport::Stream => u16::MAX,
        }
    }

    /// Two queries with the same name and shape get the same reply but for its ID and letter case.
    #[inline]
    pub fn shape(&self, transport: Transport) -> u64 {
        let Question {
            rtype,
            class,
            dnssec_ok,
            ..
        } = self.question;
        let flags = self.flags & (flag::RD | flag::AD | flag::CD) | u16::from(dnssec_ok) << 1;
        let words = [
            self.limit(transport),
            rtype,
            class,
            flags | u16::from(self.edns.is_some()),
        ];
        words
            .into_iter()
            .fold(0, |shape, word| shape << 16 | u64::from(word))
    }

    /// Appends `reply`, made for a query of the same name and shape, with this query's ID and letter case.
    pub fn write_reused(&self, out: &mut Vec<u8>, reply: &[u8]) {
        out.extend_from_slice(&self.message[..2]);
        out.extend_from_slice(reply.get(2..HEADER).unwrap_or_default());
        out.extend_from_slice(self.question_bytes());
        out.extend_from_slice(reply.get(self.question.end()..).unwrap_or_default());
    }

    pub(super) fn question_bytes(&self) -> &'a [u8] {
        &self.message[HEADER..self.question.end()]
    }
}

impl Rejection<'_> {
    /// Appends the reply.
    pub fn write(&self, out: &mut Vec<u8>) {
        let flags = be16(self.echo, 2).unwrap_or(0) & (flag::OPCODE | flag::RD | flag::CD);
        out.extend_from_slice(&self.echo[..2]);
        let questions = (self.echo.len() > HEADER).into();
        for word in [
            flag::QR | flag::RA | flags | self.rcode & 0xf,
            questions,
            0,
            0,
            self.opt.is_some().into(),
        ] {
            put16(out, word);
        }
        out.extend_from_slice(&self.echo[HEADER..]);
        if let Some(opt) = self.opt {
            reply::write_opt(out, self.rcode, opt.dnssec_ok, None);
        }
    }
}

#[inline]
pub(super) fn read_question(bytes: &[u8]) -> Option<Question> {
    let name = Name::from_wire(bytes)?;
    let at = name.wire().len();
    Some(Question {
        class: be16(bytes, at + 2)?,
        ..Question::new(name, be16(bytes, at)?)
    })
}

/// Reads `bytes` if they are exactly one OPT record. Options are skipped: none is acted on or passed on.
fn read_opt(bytes: &[u8]) -> Option<Opt> {
    let [
        0,
        0,
        41,
        size_high,
        size_low,
        _,
        version,
        flags,
        _,
        len_high,
        len_low,
        ref options @ ..,
    ] = *bytes
    else {
        return None;
    };
    if options.len() != usize::from(u16::from_be_bytes([len_high, len_low])) {
        return None;
    }
    let mut rest = options;
    while !rest.is_empty() {
        rest = rest.get(4 + usize::from(be16(rest, 2)?)..)?;
    }
    Some(Opt {
        size: u16::from_be_bytes([size_high, size_low]),
        version,
        dnssec_ok: flags & 0x80 != 0,
    })
}

#[cold]
fn read_slowly(message: &[u8]) -> Result<Option<Opt>, ()> {
    let message = Message::from_vec(message).map_err(drop)?;
    Ok(message.edns.map(|edns| Opt {
        size: edns.max_payload(),
        version: edns.version(),
        dnssec_ok: edns.flags().dnssec_ok,
    }))
}
