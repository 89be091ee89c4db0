//! Reads the records of an upstream's response, and finds the names in their data.

use std::ops::Range;

use hickory_proto::serialize::binary::{BinDecodable, BinDecoder, DecodeError};

use super::compress::Compression;
use super::query::Question;
use super::wire::{CLASS_IN, POINTER, POINTER_LEN, TO_QUESTION, rtype};

// The other types whose data may hold compressed names.
const NS: u16 = 2;
const MD: u16 = 3;
const MF: u16 = 4;
const MB: u16 = 7;
const MG: u16 = 8;
const MR: u16 = 9;
const PTR: u16 = 12;
const MINFO: u16 = 14;
const MX: u16 = 15;
const RP: u16 = 17;
const AFSDB: u16 = 18;
const RT: u16 = 21;
const NSAP_PTR: u16 = 23;
const SIG: u16 = 24;
const PX: u16 = 26;
const NXT: u16 = 30;
const SRV: u16 = 33;
const NAPTR: u16 = 35;
const KX: u16 = 36;
const SVCB: u16 = 64;
const HTTPS: u16 = 65;
const LP: u16 = 107;

/// Why a message is not the response that was awaited.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadResponse {
    /// The message is no response, or it answers another question.
    #[error("it answers another question")]
    Mismatch,
    /// The message cannot be read.
    #[error("it is malformed")]
    Malformed,
}

impl From<DecodeError> for BadResponse {
    fn from(_: DecodeError) -> Self {
        Self::Malformed
    }
}

/// The section of a message that a record stands in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Section {
    Answer,
    Authority,
    Additional,
}

/// A record, whose data is `head`, then `names`, then `tail`.
pub(super) struct Record<'a> {
    pub(super) section: Section,
    /// Where the owner is in [`Names`].
    pub(super) owner: Range<usize>,
    pub(super) rtype: u16,
    pub(super) class: u16,
    pub(super) ttl: u32,
    pub(super) head: &'a [u8],
    pub(super) names: [Option<DataName>; 2],
    pub(super) tail: &'a [u8],
}

impl Record<'_> {
    /// Whether it is the signature of records of type `covered`.
    pub(super) fn signs(&self, covered: u16) -> bool {
        let start = if self.head.is_empty() {
            self.tail
        } else {
            self.head
        };
        self.rtype == rtype::RRSIG && start.starts_with(&covered.to_be_bytes())
    }
}

/// A name within a record's data.
pub(super) struct DataName {
    /// Where the name is in [`Names`].
    pub(super) range: Range<usize>,
    pub(super) compression: Compression,
}

/// The message's names, uncompressed, one after another. The question's is first.
pub(super) struct Names {
    bytes: Vec<u8>,
    pub(super) question: Range<usize>,
}

impl Names {
    pub(super) fn new(question: &Question) -> Self {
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
            decoder.read_slice(POINTER_LEN)?;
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

    pub(super) fn get(&self, name: &Range<usize>) -> &[u8] {
        &self.bytes[name.clone()]
    }
}

/// Reads the next record, and adds its names to `names`.
pub(super) fn read_record<'a>(
    decoder: &mut BinDecoder<'a>,
    message: &'a [u8],
    section: Section,
    names: &mut Names,
) -> Result<Record<'a>, BadResponse> {
    let owner = names.read(decoder, message)?;
    let rtype = decoder.read_u16()?.unverified();
    let class = decoder.read_u16()?.unverified();
    let ttl = decoder.read_u32()?.unverified();
    let length = usize::from(decoder.read_u16()?.unverified());
    let end = decoder.index() + length;
    let data = message
        .get(decoder.index()..end)
        .ok_or(BadResponse::Malformed)?;
    let layout = layout(rtype, class, data).ok_or(BadResponse::Malformed)?;
    let head = decoder.read_slice(layout.head)?.unverified();
    let mut inner = [None, None];
    for slot in &mut inner[..layout.names] {
        *slot = Some(DataName {
            range: names.read(decoder, message)?,
            compression: compression(rtype),
        });
    }
    let left = end
        .checked_sub(decoder.index())
        .ok_or(BadResponse::Malformed)?;
    if layout.tail.is_some_and(|tail| tail != left) {
        return Err(BadResponse::Malformed);
    }
    let tail = decoder.read_slice(left)?.unverified();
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

/// Whether a name in a record's data is compressed although its type forbids that.
pub(super) fn has_forbidden_pointer(rtype: u16, data: &[u8]) -> bool {
    compression(rtype) != Compression::Allowed
        && layout(rtype, CLASS_IN, data)
            .is_some_and(|layout| has_pointer(data, layout.head, layout.names))
}

/// Only the types of RFC 1035 may have their names compressed (RFC 3597 4).
fn compression(rtype: u16) -> Compression {
    if rtype <= MX {
        Compression::Allowed
    } else if opaque_name_at(rtype).is_some() {
        Compression::Opaque
    } else {
        Compression::Forbidden
    }
}

/// The offset of the name in a type that no server should ever have compressed. Such data is read only if one has,
/// since the pointer would lead elsewhere in a reply.
fn opaque_name_at(rtype: u16) -> Option<usize> {
    match rtype {
        NSAP_PTR | rtype::NSEC => Some(0),
        SVCB | HTTPS | LP => Some(2),
        rtype::RRSIG => Some(18),
        _ => None,
    }
}

/// Whether one of the `names` names that start at `at` ends in a pointer.
fn has_pointer(data: &[u8], mut at: usize, mut names: usize) -> bool {
    while names > 0
        && let Some(&length) = data.get(at)
    {
        match length {
            POINTER.. => return true,
            0 => names -= 1,
            _ => {}
        }
        at += 1 + usize::from(length);
    }
    false
}

/// Where a type's data may hold compressed names (RFC 3597 4).
struct Layout {
    /// The number of bytes before the names.
    head: usize,
    /// The number of names.
    names: usize,
    /// The number of bytes after the names, if the type fixes it.
    tail: Option<usize>,
}

fn layout(rtype: u16, class: u16, data: &[u8]) -> Option<Layout> {
    let fixed = |head, names, tail| Layout {
        head,
        names,
        tail: Some(tail),
    };
    let open_ended = |head, names| Layout {
        head,
        names,
        tail: None,
    };
    Some(match rtype {
        rtype::A if class == CLASS_IN => fixed(0, 0, 4),
        rtype::AAAA if class == CLASS_IN => fixed(0, 0, 16),
        NS | MD | MF | rtype::CNAME | MB | MG | MR | PTR | rtype::DNAME => fixed(0, 1, 0),
        rtype::SOA => fixed(0, 2, 20),
        MINFO | RP => fixed(0, 2, 0),
        MX | AFSDB | RT | KX => fixed(2, 1, 0),
        SIG => open_ended(18, 1),
        PX => fixed(2, 2, 0),
        NXT => open_ended(0, 1),
        SRV => fixed(6, 1, 0),
        NAPTR => {
            // Two 16-bit numbers and three strings come before the name.
            let mut head = 4;
            for _ in 0..3 {
                head += 1 + usize::from(*data.get(head)?);
            }
            fixed(head, 1, 0)
        }
        _ => match opaque_name_at(rtype) {
            Some(head) if has_pointer(data, head, 1) => open_ended(head, 1),
            _ => open_ended(0, 0),
        },
    })
}
