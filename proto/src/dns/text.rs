//! Records, types and response codes as people read them.

use std::fmt::Write;

use hickory_proto::rr::{RData, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder, Restrict};

use super::{HEADER, Name, rtype};
use crate::be16;

/// A record as text. Every field is printable ASCII.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TextRecord {
    pub name: String,
    pub rtype: String,
    pub ttl: u32,
    pub data: String,
}

/// The answer section of a reply, or `None` if that is malformed.
pub fn answer_section(reply: &[u8]) -> Option<Vec<TextRecord>> {
    let mut decoder = BinDecoder::new(reply);
    decoder.read_slice(HEADER).ok()?;
    for _ in 0..be16(reply, 4)? {
        hickory_proto::op::Query::read(&mut decoder).ok()?;
    }
    (0..be16(reply, 6)?)
        .map(|_| read_record(&mut decoder))
        .collect()
}

fn read_record(decoder: &mut BinDecoder<'_>) -> Option<TextRecord> {
    let name = Name::from_labels(hickory_proto::rr::Name::read(decoder).ok()?.iter()).ok()?;
    let fixed = decoder.read_slice(10).ok()?.unverified();
    let (rtype, ttl, length) = (be16(fixed, 0)?, crate::be32(fixed, 4)?, be16(fixed, 8)?);
    let mut typed = decoder.clone(u16::try_from(decoder.index()).ok()?);
    let raw = decoder.read_slice(length.into()).ok()?.unverified();
    let data = match RData::read(&mut typed, rtype.into(), Restrict::new(length)) {
        _ if rtype == rtype::TXT => quoted(raw),
        Ok(RData::Unknown { .. } | RData::NULL(_)) | Err(_) => None,
        Ok(data) => {
            let mut text = String::new();
            write!(text, "{data}")
                .ok()
                .map(|()| escaped(text.as_bytes(), b""))
        }
    };
    // RFC 3597 5
    let generic = || {
        format!(
            "\\# {length} {}",
            raw.iter()
                .map(|byte| format!("{byte:02x}"))
                .collect::<String>()
        )
    };
    Some(TextRecord {
        name: name.to_string(),
        rtype: type_name(rtype),
        ttl,
        data: data.unwrap_or_else(generic),
    })
}

fn quoted(mut data: &[u8]) -> Option<String> {
    let mut strings = Vec::new();
    while let Some((&length, rest)) = data.split_first() {
        let string;
        (string, data) = rest.split_at_checked(length.into())?;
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
    match (
        OTHER_TYPES.iter().find(|(_, code)| *code == rtype),
        RecordType::from(rtype),
    ) {
        (Some((name, _)), _) => (*name).to_owned(),
        (None, RecordType::Unknown(_) | RecordType::ZERO) => format!("TYPE{rtype}"),
        (None, known) => known.to_string(),
    }
}

/// Reads what [`type_name`] writes, in any case.
pub fn parse_type(text: &str) -> Option<u16> {
    let text = text.to_ascii_uppercase();
    if let Some(number) = text.strip_prefix("TYPE") {
        return number.parse().ok();
    }
    let other = OTHER_TYPES
        .iter()
        .find(|(name, _)| *name == text)
        .map(|(_, code)| *code);
    let is_word = text.bytes().all(|byte| byte.is_ascii_alphanumeric());
    other.or_else(|| is_word.then(|| text.parse::<RecordType>().ok().map(u16::from))?)
}

/// A response code's mnemonic.
pub fn rcode_name(rcode: u16) -> &'static str {
    let names = [
        "NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED", "YXDOMAIN",
    ];
    names.get(usize::from(rcode)).copied().unwrap_or("OTHER")
}
