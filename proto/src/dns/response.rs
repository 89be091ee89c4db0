//! Turns an upstream's response into a cache entry, and decides how long it may live.
//!
//! hickory-proto decodes the message and its names. Record data is otherwise copied and never interpreted, so that
//! types it does not know, or would normalise, reach the client unchanged.

use std::ops::Range;

use hickory_proto::serialize::binary::{BinDecodable, BinDecoder, DecodeError};

use super::compress::Compressor;
use super::{CLASS_IN, HEADER, Question, TO_QUESTION, answer, flag, put16, query, rcode, rtype};
use crate::{be16, be32};

/// Longer chains than this are loops in practice; resolvers give up at 11 to 16.
const MAX_CHAIN: usize = 64;

/// The operator's bounds on TTLs, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TtlBounds {
    pub min: u32,
    pub max: u32,
    pub max_negative: u32,
}

/// What an upstream said.
#[derive(Debug, PartialEq, Eq)]
pub enum Response {
    Answer(Fresh),
    Truncated,
    /// FORMERR, which to a query with EDNS means: ask without it.
    FormatError,
    /// SERVFAIL, REFUSED or another code that says nothing about the name.
    Failed(u16),
}

/// An answer in the entry format.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fresh {
    pub bytes: Vec<u8>,
    /// How long it may be cached. With 0 it serves only those who are waiting for it.
    pub ttl: u32,
}

/// Why a message is not the response that was awaited.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadResponse {
    #[error("it answers another question")]
    Mismatch,
    #[error("it is malformed")]
    Malformed,
}

impl From<DecodeError> for BadResponse {
    fn from(_: DecodeError) -> Self {
        Self::Malformed
    }
}

struct Record<'a> {
    section: usize,
    owner: Range<usize>,
    rtype: u16,
    class: u16,
    ttl: u32,
    /// The data is `head`, then the names, then `tail`. Each name has a mark that says whether to compress it.
    head: &'a [u8],
    names: [Option<(Range<usize>, bool)>; 2],
    tail: &'a [u8],
}

impl Response {
    /// Reads the response to `question`. The caller has checked its source and ID.
    pub fn parse(
        message: &[u8],
        question: &Question,
        bounds: TtlBounds,
    ) -> Result<Self, BadResponse> {
        let word = |at| be16(message, at).ok_or(BadResponse::Malformed);
        let (flags, questions, counts) = (word(2)?, word(4)?, [word(6)?, word(8)?, word(10)?]);
        if flags & (flag::QR | flag::OPCODE) != flag::QR {
            return Err(BadResponse::Mismatch);
        }
        // A server that cannot read a query cannot echo its question.
        match (questions, flags & 0xf) {
            (0, rcode::FORMERR) => return Ok(Self::FormatError),
            (0, code @ (rcode::SERVFAIL | rcode::NOTIMP | rcode::REFUSED)) => {
                return Ok(Self::Failed(code));
            }
            (1, _) => {}
            _ => return Err(BadResponse::Mismatch),
        }
        let echoed = query::read_question(&message[HEADER..]).ok_or(BadResponse::Malformed)?;
        if (&echoed.name, echoed.rtype, echoed.class)
            != (&question.name, question.rtype, question.class)
        {
            return Err(BadResponse::Mismatch);
        }
        if flags & flag::TC != 0 {
            return Ok(Self::Truncated);
        }
        let mut names = Names::new(question);
        let mut decoder = BinDecoder::new(message);
        decoder.read_slice(question.end())?;
        let mut records = Vec::new();
        for (section, count) in counts.into_iter().enumerate() {
            for _ in 0..count {
                records.push(read_record(&mut decoder, message, section, &mut names)?);
            }
        }
        let extended = records
            .iter()
            .find(|record| record.rtype == rtype::OPT)
            .map_or(0, |opt| opt.ttl >> 24);
        match (extended as u16) << 4 | flags & 0xf {
            code @ (rcode::NOERROR | rcode::NXDOMAIN | rcode::YXDOMAIN) => {
                let has_data = select(&mut records, &names, question);
                let ttl = bound_ttls(&mut records, code, has_data, bounds);
                let bytes = write(&records, &names, code, flags & flag::AD != 0)?;
                Ok(Self::Answer(Fresh { bytes, ttl }))
            }
            rcode::FORMERR => Ok(Self::FormatError),
            code => Ok(Self::Failed(code)),
        }
    }
}

/// The message's names, uncompressed, one after another. The question's is first.
struct Names {
    bytes: Vec<u8>,
    question: Range<usize>,
}

impl Names {
    fn new(question: &Question) -> Self {
        let mut bytes = Vec::with_capacity(512);
        bytes.extend_from_slice(question.name.wire());
        Self {
            question: 0..bytes.len(),
            bytes,
        }
    }

    fn read(
        &mut self,
        decoder: &mut BinDecoder<'_>,
        message: &[u8],
    ) -> Result<Range<usize>, BadResponse> {
        if message[decoder.index()..].starts_with(&TO_QUESTION) {
            decoder.read_slice(2)?;
            return Ok(self.question.clone());
        }
        let start = self.bytes.len();
        for label in hickory_proto::rr::Name::read(decoder)?.iter() {
            self.bytes.push(label.len() as u8);
            self.bytes.extend_from_slice(label);
        }
        self.bytes.push(0);
        Ok(start..self.bytes.len())
    }

    fn get(&self, name: &Range<usize>) -> &[u8] {
        &self.bytes[name.clone()]
    }
}

fn read_record<'a>(
    decoder: &mut BinDecoder<'a>,
    message: &'a [u8],
    section: usize,
    names: &mut Names,
) -> Result<Record<'a>, BadResponse> {
    let owner = names.read(decoder, message)?;
    let (rtype, class) = (
        decoder.read_u16()?.unverified(),
        decoder.read_u16()?.unverified(),
    );
    let (ttl, length) = (
        decoder.read_u32()?.unverified(),
        usize::from(decoder.read_u16()?.unverified()),
    );
    let end = decoder.index() + length;
    let data = message
        .get(decoder.index()..end)
        .ok_or(BadResponse::Malformed)?;
    let (head, count, tail) = layout(rtype, class, data).ok_or(BadResponse::Malformed)?;
    let head = decoder.read_slice(head)?.unverified();
    let mut inner = [None, None];
    for slot in &mut inner[..count] {
        let start = decoder.index();
        let name = names.read(decoder, message)?;
        // Only the types of RFC 1035 may be compressed (RFC 3597 4). Others stay as the upstream sent them.
        let compress = rtype <= 15 || decoder.index() - start < name.len();
        *slot = Some((name, compress));
    }
    let left = end
        .checked_sub(decoder.index())
        .filter(|&left| tail.is_none_or(|tail| tail == left));
    let tail = decoder
        .read_slice(left.ok_or(BadResponse::Malformed)?)?
        .unverified();
    Ok(Record {
        section,
        owner,
        rtype,
        class,
        ttl,
        head,
        names: inner,
        tail,
    })
}

/// Where a type's data may hold compressed names (RFC 3597 4): the bytes before them, their number, and the bytes
/// after them if that is fixed.
fn layout(rtype: u16, class: u16, data: &[u8]) -> Option<(usize, usize, Option<usize>)> {
    Some(match rtype {
        rtype::A if class == CLASS_IN => (0, 0, Some(4)),
        rtype::AAAA if class == CLASS_IN => (0, 0, Some(16)),
        2..=5 | 7..=9 | 12 | rtype::DNAME => (0, 1, Some(0)), // NS, MD, MF, CNAME, MB, MG, MR, PTR
        rtype::SOA => (0, 2, Some(20)),
        14 | 17 => (0, 2, Some(0)),           // MINFO, RP
        15 | 18 | 21 | 36 => (2, 1, Some(0)), // MX, AFSDB, RT, KX
        24 => (18, 1, None),                  // SIG
        26 => (2, 2, Some(0)),                // PX
        30 => (0, 1, None),                   // NXT
        33 => (6, 1, Some(0)),                // SRV
        // NAPTR: two numbers and three strings
        35 => (
            (0..3).try_fold(4, |at, _| Some(at + 1 + usize::from(*data.get(at)?)))?,
            1,
            Some(0),
        ),
        _ => (0, 0, None),
    })
}

/// Drops the records that a client must not get, and says whether the rest hold data of the type that was asked.
fn select(records: &mut Vec<Record<'_>>, names: &Names, question: &Question) -> bool {
    let owns =
        |record: &Record<'_>, name: &[u8]| names.get(&record.owner).eq_ignore_ascii_case(name);
    let in_answer = |record: &Record<'_>| record.section == 0 && record.class == question.class;
    let (mut aliases, mut last) = (Vec::new(), question.name.wire());
    while question.rtype != rtype::CNAME && aliases.len() < MAX_CHAIN {
        let alias = records
            .iter()
            .find(|r| in_answer(r) && r.rtype == rtype::CNAME && owns(r, last));
        let Some((target, _)) = alias.and_then(|alias| alias.names[0].as_ref()) else {
            break;
        };
        aliases.push(std::mem::replace(&mut last, names.get(target)));
    }
    records.retain(|record| {
        let is_proof = matches!(record.rtype, rtype::RRSIG | rtype::NSEC | rtype::NSEC3);
        let was_asked = record.section == 0 && record.rtype == question.rtype;
        if matches!(record.rtype, rtype::OPT | rtype::TSIG)
            || is_proof && !question.dnssec_ok && !was_asked
        {
            return false;
        }
        let mut chain = aliases.iter().chain([&last]);
        let redirects = record.rtype == rtype::DNAME
            || record.rtype == rtype::RRSIG && record.tail.starts_with(&rtype::DNAME.to_be_bytes());
        match record.section {
            0 if redirects => chain.any(|name| ends_with(name, names.get(&record.owner))),
            0 => {
                (in_answer(record) || question.class != CLASS_IN)
                    && chain.any(|name| owns(record, name))
            }
            _ => true,
        }
    });
    let asked = |record: &Record<'_>| in_answer(record) && record.rtype == question.rtype;
    records
        .iter()
        .any(|record| asked(record) && (owns(record, last) || owns(record, question.name.wire())))
}

fn ends_with(name: &[u8], zone: &[u8]) -> bool {
    name.len()
        .checked_sub(zone.len())
        .is_some_and(|at| name[at..].eq_ignore_ascii_case(zone))
}

/// Applies `bounds` to every TTL, and returns the entry's lifetime.
fn bound_ttls(records: &mut [Record<'_>], code: u16, has_data: bool, bounds: TtlBounds) -> u32 {
    let positive = code == rcode::NOERROR && has_data;
    let mut has_soa = false;
    for record in records.iter_mut() {
        if positive && record.ttl > 0 {
            record.ttl = record.ttl.max(bounds.min);
        }
        if !positive && record.section == 1 && record.rtype == rtype::SOA {
            // RFC 2308 5: the SOA's TTL carries the lifetime of the denial.
            record.ttl = record
                .ttl
                .min(be32(record.tail, 16).unwrap_or(0))
                .min(bounds.max_negative);
            has_soa = true;
        }
        record.ttl = record.ttl.min(bounds.max);
    }
    let cacheable = positive || has_soa && code != rcode::YXDOMAIN;
    records
        .iter()
        .map(|record| record.ttl)
        .min()
        .filter(|_| cacheable)
        .unwrap_or(0)
}

fn write(
    records: &[Record<'_>],
    names: &Names,
    code: u16,
    authentic: bool,
) -> Result<Vec<u8>, BadResponse> {
    let mut message = Compressor::after_question(names.get(&names.question), 256);
    let (mut counts, mut ttls) = ([0; 3], Vec::with_capacity(records.len()));
    for record in records {
        counts[record.section] += 1;
        message.name(names.get(&record.owner), true);
        put16(&mut message.out, record.rtype);
        put16(&mut message.out, record.class);
        let at = message.out.len();
        ttls.push(at);
        message.out.extend_from_slice(&record.ttl.to_be_bytes());
        put16(&mut message.out, 0);
        message.out.extend_from_slice(record.head);
        for (name, compress) in record.names.iter().flatten() {
            message.name(names.get(name), *compress);
        }
        message.out.extend_from_slice(record.tail);
        if message.len() > usize::from(u16::MAX) {
            return Err(BadResponse::Malformed);
        }
        let length = (message.out.len() - at - 6) as u16;
        message.out[at + 4..at + 6].copy_from_slice(&length.to_be_bytes());
    }
    Ok(answer::pack(code, authentic, counts, &message.out, &ttls))
}
