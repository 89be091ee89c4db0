//! Queries: the fast parser for those that clients send, and the writer of those that we send.

use hickory_proto::op::Message;

use super::edns::{Edns, Opt, read_opt, write_opt};
use super::name::Name;
use super::wire::{
    ANSWERS_AT, CLASS_IN, FLAGS_AT, HEADER, QUESTIONS_AT, TYPE_AND_CLASS, UDP_PAYLOAD, flag, put16,
    rcode, rtype,
};
use crate::be16;

/// The size of a UDP reply that every client takes (RFC 1035 2.3.4).
const MIN_UDP_PAYLOAD: u16 = 512;

/// How a query arrived, which bounds its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// A datagram.
    Udp,
    /// TCP, TLS or HTTPS.
    Stream,
}

/// Everything in a query that its answer depends on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    /// The name that is asked about.
    pub name: Name,
    /// The type of record that is asked for.
    pub rtype: u16,
    /// The class, which is nearly always IN.
    pub class: u16,
    /// The DO bit: the client wants DNSSEC records.
    pub dnssec_ok: bool,
    /// The CD bit: the upstream is not to validate the answer.
    pub checking_disabled: bool,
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
        let mut flags = flag::RD | flag::AD;
        if self.checking_disabled {
            flags |= flag::CD;
        }
        let additionals = u16::from(edns == Edns::On);
        for word in [id, flags, 1, 0, 0, additionals] {
            put16(out, word);
        }
        out.extend_from_slice(self.name.wire());
        put16(out, self.rtype);
        put16(out, self.class);
        if edns == Edns::On {
            write_opt(out, rcode::NOERROR, self.dnssec_ok, None);
        }
    }

    /// The length of the header and question section of a message with this question.
    pub(super) fn end(&self) -> usize {
        HEADER + self.name.wire().len() + TYPE_AND_CLASS
    }

    /// Whether it asks for A or AAAA records of the Internet class.
    #[inline]
    pub(super) fn wants_addresses(&self) -> bool {
        self.class == CLASS_IN && matches!(self.rtype, rtype::A | rtype::AAAA)
    }
}

/// A query that deserves an answer.
#[derive(Clone, Debug)]
pub struct Query<'a> {
    /// What the client asks.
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
    /// A query that deserves an answer.
    Query(Query<'a>),
    /// A message that gets an error.
    Rejected(Rejection<'a>),
    /// A response, or less than a header. Replying could start a loop.
    Ignored,
}

/// A message that gets an error whatever is cached.
#[derive(Debug)]
pub struct Rejection<'a> {
    /// The response code of the reply.
    pub rcode: u16,
    /// The header, and the question if there is exactly one.
    echo: &'a [u8],
    opt: Option<Opt>,
}

/// A message that cannot be read.
#[derive(Clone, Copy)]
struct Malformed;

impl<'a> Query<'a> {
    /// Reads a client's message. The usual one, a question and at most an OPT record, takes no allocation.
    #[inline]
    pub fn parse(message: &'a [u8]) -> Parsed<'a> {
        let Some(header) = message.first_chunk::<HEADER>() else {
            return Parsed::Ignored;
        };
        let flags = u16::from_be_bytes([header[FLAGS_AT], header[FLAGS_AT + 1]]);
        if flags & flag::QR != 0 {
            return Parsed::Ignored;
        }
        let has_one_question = header[QUESTIONS_AT..ANSWERS_AT] == [0, 1];
        let question = if has_one_question {
            read_question(&message[HEADER..])
        } else {
            None
        };
        let end = question.as_ref().map_or(HEADER, Question::end);
        // The patterns are the three record counts: no record at all, or a single additional one.
        let opt = match (&header[ANSWERS_AT..], &message[end..]) {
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
            Transport::Udp => self.edns.unwrap_or(0).clamp(MIN_UDP_PAYLOAD, UDP_PAYLOAD),
            Transport::Stream => u16::MAX,
        }
    }

    /// Two queries with the same name and shape get the same reply but for its ID and letter case.
    #[inline]
    pub fn shape(&self, transport: Transport) -> u64 {
        // Two bits of the header's response code are free to stand for EDNS and DO.
        const HAS_EDNS: u16 = 0x1;
        const DNSSEC_OK: u16 = 0x2;
        let mut flags = self.flags & (flag::RD | flag::AD | flag::CD);
        if self.edns.is_some() {
            flags |= HAS_EDNS;
        }
        if self.question.dnssec_ok {
            flags |= DNSSEC_OK;
        }
        let words = [
            self.limit(transport),
            self.question.rtype,
            self.question.class,
            flags,
        ];
        let mut shape = 0;
        for word in words {
            shape = (shape << u16::BITS) | u64::from(word);
        }
        shape
    }

    /// Appends `reply`, made for a query of the same name and shape, with this query's ID and letter case.
    pub fn write_reused(&self, out: &mut Vec<u8>, reply: &[u8]) {
        out.extend_from_slice(&self.message[..FLAGS_AT]);
        out.extend_from_slice(reply.get(FLAGS_AT..HEADER).unwrap_or_default());
        out.extend_from_slice(self.question_bytes());
        out.extend_from_slice(reply.get(self.question.end()..).unwrap_or_default());
    }

    /// The question section in the client's own letter case.
    pub(super) fn question_bytes(&self) -> &'a [u8] {
        &self.message[HEADER..self.question.end()]
    }
}

impl Rejection<'_> {
    /// Appends the reply.
    pub fn write(&self, out: &mut Vec<u8>) {
        let echoed_flags =
            be16(self.echo, FLAGS_AT).unwrap_or(0) & (flag::OPCODE | flag::RD | flag::CD);
        let flags = flag::QR | flag::RA | echoed_flags | (self.rcode & flag::RCODE);
        let questions = u16::from(self.echo.len() > HEADER);
        let additionals = u16::from(self.opt.is_some());
        out.extend_from_slice(&self.echo[..FLAGS_AT]);
        for word in [flags, questions, 0, 0, additionals] {
            put16(out, word);
        }
        out.extend_from_slice(&self.echo[HEADER..]);
        if let Some(opt) = self.opt {
            write_opt(out, self.rcode, opt.dnssec_ok, None);
        }
    }
}

/// Reads the question at the start of `bytes`, whose name must not be compressed.
#[inline]
pub(super) fn read_question(bytes: &[u8]) -> Option<Question> {
    let name = Name::from_wire(bytes)?;
    let at = name.wire().len();
    Some(Question {
        class: be16(bytes, at + 2)?,
        ..Question::new(name, be16(bytes, at)?)
    })
}

/// Reads the OPT record of an unusual message with the general parser, which allocates.
#[cold]
fn read_slowly(message: &[u8]) -> Result<Option<Opt>, Malformed> {
    let message = Message::from_vec(message).map_err(|_| Malformed)?;
    Ok(message.edns.map(|edns| Opt {
        size: edns.max_payload(),
        version: edns.version(),
        dnssec_ok: edns.flags().dnssec_ok,
    }))
}
