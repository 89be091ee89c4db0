//! Records, types and response codes as people read them.

use std::fmt::Write;

use hickory_proto::rr::{RData, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder, Restrict};

use super::answer::{Answer, Ttl};
use super::name::Name;
use super::query::Question;
use super::wire::{ANSWERS_AT, HEADER, QUESTIONS_AT, rtype};
use crate::be16;
use crate::grpc::CachedEntry;

/// A record as text. Every field is printable ASCII.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TextRecord {
    /// The name that owns the record.
    pub name: String,
    /// The mnemonic of the record's type.
    pub rtype: String,
    /// The TTL in seconds.
    pub ttl: u32,
    /// The data as a zone file would show it.
    pub data: String,
}

/// The answer section of a reply, or `None` if that is malformed.
pub fn answer_section(reply: &[u8]) -> Option<Vec<TextRecord>> {
    let mut decoder = BinDecoder::new(reply);
    decoder.read_slice(HEADER).ok()?;
    for _ in 0..be16(reply, QUESTIONS_AT)? {
        hickory_proto::op::Query::read(&mut decoder).ok()?;
    }
    let mut records = Vec::new();
    for _ in 0..be16(reply, ANSWERS_AT)? {
        records.push(read_record(&mut decoder)?);
    }
    Some(records)
}

/// The answer section of an entry for `question`, or `None` if that is malformed.
pub fn answer_records(
    question: &Question,
    answer: &Answer<'_>,
    ttl: Ttl,
) -> Option<Vec<TextRecord>> {
    let bytes = answer.to_message(question, ttl);
    let mut decoder = BinDecoder::new(&bytes);
    decoder.read_slice(question.end()).ok()?;
    (0..answer.counts.answers)
        .map(|_| read_record(&mut decoder))
        .collect()
}

fn read_record(decoder: &mut BinDecoder<'_>) -> Option<TextRecord> {
    let name = Name::from_labels(hickory_proto::rr::Name::read(decoder).ok()?.iter()).ok()?;
    let rtype = decoder.read_u16().ok()?.unverified();
    let _class = decoder.read_u16().ok()?;
    let ttl = decoder.read_u32().ok()?.unverified();
    let length = decoder.read_u16().ok()?.unverified();
    let mut typed = decoder.clone(u16::try_from(decoder.index()).ok()?);
    let raw = decoder.read_slice(length.into()).ok()?.unverified();
    let data = match RData::read(&mut typed, rtype.into(), Restrict::new(length)) {
        _ if rtype == rtype::TXT => quoted(raw),
        Ok(RData::Unknown { .. } | RData::NULL(_)) | Err(_) => None,
        Ok(data) => {
            let mut text = String::new();
            match write!(text, "{data}") {
                Ok(()) => Some(escaped(text.as_bytes(), b"")),
                Err(_) => None,
            }
        }
    };
    Some(TextRecord {
        name: name.to_string(),
        rtype: type_name(rtype),
        ttl,
        data: data.unwrap_or_else(|| generic(raw)),
    })
}

/// Writes data in the form for unknown types (RFC 3597 5).
fn generic(data: &[u8]) -> String {
    let hex: String = data.iter().map(|byte| format!("{byte:02x}")).collect();
    format!("\\# {} {hex}", data.len())
}

/// Writes the strings of a TXT record, each in quotes.
fn quoted(mut data: &[u8]) -> Option<String> {
    let mut strings = Vec::new();
    while let Some((&length, rest)) = data.split_first() {
        let (string, after) = rest.split_at_checked(length.into())?;
        data = after;
        strings.push(format!("\"{}\"", escaped(string, b"\"\\")));
    }
    Some(strings.join(" "))
}

fn escaped(bytes: &[u8], special: &[u8]) -> String {
    let escape = |byte: &u8| match byte {
        b' '..=b'~' if !special.contains(byte) => char::from(*byte).to_string(),
        _ => format!("\\{byte:03}"),
    };
    bytes.iter().map(escape).collect()
}

/// Types in use that hickory-proto has no name for.
const OTHER_TYPES: [(&str, u16); 6] = [
    ("RP", 17),
    ("AFSDB", 18),
    ("LOC", 29),
    ("DNAME", 39),
    ("SPF", 99),
    ("URI", 256),
];

/// A type's mnemonic, or `TYPEn` (RFC 3597 5).
pub fn type_name(rtype: u16) -> String {
    if let Some((name, _)) = OTHER_TYPES.iter().find(|(_, code)| *code == rtype) {
        return (*name).to_owned();
    }
    match RecordType::from(rtype) {
        RecordType::Unknown(_) | RecordType::ZERO => format!("TYPE{rtype}"),
        known => known.to_string(),
    }
}

/// Reads what [`type_name`] writes, in any case.
pub fn parse_type(text: &str) -> Option<u16> {
    let text = text.to_ascii_uppercase();
    if let Some(number) = text.strip_prefix("TYPE") {
        return number.parse().ok();
    }
    if let Some((_, code)) = OTHER_TYPES.iter().find(|(name, _)| *name == text) {
        return Some(*code);
    }
    if !text.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        return None;
    }
    text.parse::<RecordType>().ok().map(u16::from)
}

/// A response code's mnemonic.
pub fn rcode_name(rcode: u16) -> &'static str {
    let names = [
        "NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED", "YXDOMAIN",
    ];
    names.get(usize::from(rcode)).copied().unwrap_or("OTHER")
}

/// An entry as `dump` and `locate` show it, without what only its holder knows.
pub fn describe(question: &Question, answer: &Answer<'_>, ttl: Ttl) -> CachedEntry {
    let records = answer_records(question, answer, ttl).unwrap_or_default();
    let line = |record: &TextRecord| {
        format!(
            "{} {} {} {}",
            record.name, record.ttl, record.rtype, record.data
        )
    };
    CachedEntry {
        name: question.name.to_string(),
        r#type: type_name(question.rtype),
        dnssec_ok: question.dnssec_ok,
        checking_disabled: question.checking_disabled,
        rcode: rcode_name(answer.rcode()).into(),
        records: records.iter().map(line).collect(),
        ..CachedEntry::default()
    }
}
