//! Domain names in lower-case wire format.

use std::fmt::{self, Write};
use std::str::FromStr;

/// The longest name in wire format (RFC 1035 2.3.4).
const MAX_WIRE: usize = 255;
/// The longest label (RFC 1035 2.3.4).
const MAX_LABEL: usize = 63;

/// A domain name in lower case. It lives on the stack, and displays with every odd byte escaped.
#[derive(Clone)]
pub struct Name {
    len: u8,
    bytes: [u8; MAX_WIRE],
}

/// Why text is not a domain name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    /// A label is empty.
    #[error("it has an empty label")]
    EmptyLabel,
    /// A label is longer than 63 bytes.
    #[error("a label is longer than 63 bytes")]
    LongLabel,
    /// The name is longer than 253 bytes.
    #[error("it is longer than 253 bytes")]
    LongName,
    /// The text holds a space, a control character or a broken escape.
    #[error("it holds a space, a control character or a broken escape")]
    Character,
    /// The text is Unicode that has no ASCII form.
    #[error("it is not a valid internationalised name")]
    Idna,
}

impl Name {
    /// The root.
    pub const ROOT: Self = Self {
        len: 1,
        bytes: [0; MAX_WIRE],
    };

    /// Reads the uncompressed name at the start of `bytes`.
    #[inline]
    pub fn from_wire(bytes: &[u8]) -> Option<Self> {
        let len = wire_len(bytes)?;
        let mut name = Self {
            len: len as u8,
            bytes: [0; MAX_WIRE],
        };
        // Length bytes are below 64, so lowering the case leaves them as they are.
        for (to, from) in name.bytes.iter_mut().zip(&bytes[..len]) {
            *to = from.to_ascii_lowercase();
        }
        Some(name)
    }

    /// Reads a dotted host name: letters, digits, `-` and `_`, with or without a final dot.
    #[inline]
    pub fn from_host(text: &[u8]) -> Option<Self> {
        let text = text.strip_suffix(b".").unwrap_or(text);
        if text.len() + 2 > MAX_WIRE {
            return None;
        }
        let mut name = Self {
            len: (text.len() + 2) as u8,
            bytes: [0; MAX_WIRE],
        };
        let mut start = 0;
        // Faults are gathered and judged at the end, which spares the loop a branch for each byte.
        let mut bad = false;
        for (at, &byte) in text.iter().enumerate() {
            if byte == b'.' {
                bad |= !(1..=MAX_LABEL).contains(&(at - start));
                name.bytes[start] = (at - start) as u8;
                start = at + 1;
            } else {
                let lower = HOST_BYTES[usize::from(byte)];
                bad |= lower == 0;
                name.bytes[at + 1] = lower;
            }
        }
        name.bytes[start] = (text.len() - start) as u8;
        (!bad && (1..=MAX_LABEL).contains(&(text.len() - start))).then_some(name)
    }

    /// Builds a name from its labels, leftmost first.
    pub fn from_labels<'a>(labels: impl IntoIterator<Item = &'a [u8]>) -> Result<Self, NameError> {
        let mut name = Self::ROOT;
        for label in labels {
            name.push(label)?;
        }
        Ok(name)
    }

    /// The labels, each after its length, and the final zero.
    #[inline]
    pub fn wire(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }

    /// The hash that places the name in a cluster. Changing it would move every name.
    #[inline]
    pub fn placement(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(self.wire())
    }

    /// The labels from the left.
    pub fn labels(&self) -> impl Iterator<Item = &[u8]> {
        self.suffixes()
            .filter(|suffix| suffix[0] > 0)
            .map(|suffix| &suffix[1..=usize::from(suffix[0])])
    }

    /// The name and each of its ancestors down to the root, in wire format.
    pub fn suffixes(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::successors(Some(self.wire()), |rest| {
            (rest[0] > 0).then(|| &rest[1 + usize::from(rest[0])..])
        })
    }

    /// Whether the name is `zone` or lies below it.
    pub fn is_in(&self, zone: &Self) -> bool {
        self.suffixes().any(|suffix| suffix == zone.wire())
    }

    /// Whether the name has labels, and they hold only letters, digits, `-` and `_`.
    pub fn is_host(&self) -> bool {
        self.len > 1
            && self
                .labels()
                .flatten()
                .all(|&byte| HOST_BYTES[usize::from(byte)] != 0)
    }

    /// Adds `label` at the right end of the name.
    pub(super) fn push(&mut self, label: &[u8]) -> Result<(), NameError> {
        let at = usize::from(self.len) - 1;
        match label.len() {
            0 => return Err(NameError::EmptyLabel),
            len if len > MAX_LABEL => return Err(NameError::LongLabel),
            len if at + len + 2 > MAX_WIRE => return Err(NameError::LongName),
            len => self.bytes[at] = len as u8,
        }
        let stored = &mut self.bytes[at + 1..][..label.len()];
        stored.copy_from_slice(label);
        stored.make_ascii_lowercase();
        self.len += label.len() as u8 + 1;
        Ok(())
    }
}

/// The lower case of each byte that a host name may hold, and 0 for the others.
const HOST_BYTES: [u8; 256] = {
    let mut table = [0; 256];
    let mut byte = 0u8;
    while byte.is_ascii() {
        if byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_' {
            table[byte as usize] = byte.to_ascii_lowercase();
        }
        byte += 1;
    }
    table
};

/// The length of the uncompressed name at the start of `bytes`.
#[inline]
fn wire_len(bytes: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        match usize::from(*bytes.get(at)?) {
            0 => return (at < MAX_WIRE).then_some(at + 1),
            len @ 1..=MAX_LABEL => at += 1 + len,
            _ => return None,
        }
    }
}

/// Reads a name as people write it: dotted, with RFC 1035 escapes, or in Unicode.
impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        if !text.is_ascii() {
            return idna::domain_to_ascii(text)
                .map_err(|_| NameError::Idna)?
                .parse();
        }
        if text == "." {
            return Ok(Self::ROOT);
        }
        let mut name = Self::ROOT;
        let mut label = Vec::new();
        let mut rest = text.as_bytes();
        loop {
            rest = match rest {
                [] | [b'.'] => {
                    name.push(&label)?;
                    return Ok(name);
                }
                [b'.', rest @ ..] => {
                    name.push(&label)?;
                    label.clear();
                    rest
                }
                [
                    b'\\',
                    a @ b'0'..=b'9',
                    b @ b'0'..=b'9',
                    c @ b'0'..=b'9',
                    rest @ ..,
                ] => {
                    let value = [a, b, c]
                        .iter()
                        .fold(0, |value, &digit| value * 10 + u16::from(digit - b'0'));
                    label.push(u8::try_from(value).map_err(|_| NameError::Character)?);
                    rest
                }
                [b'\\'] | [b'\\', b'0'..=b'9', ..] => return Err(NameError::Character),
                [b'\\', byte @ b' '..=b'~', rest @ ..]
                | [byte @ (b'!'..=b'[' | b']'..=b'~'), rest @ ..] => {
                    label.push(*byte);
                    rest
                }
                _ => return Err(NameError::Character),
            };
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.len == 1 {
            return f.write_char('.');
        }
        for (index, label) in self.labels().enumerate() {
            if index > 0 {
                f.write_char('.')?;
            }
            for &byte in label {
                match byte {
                    b'*' | b'/' => f.write_char(byte.into())?,
                    _ if HOST_BYTES[usize::from(byte)] != 0 => f.write_char(byte.into())?,
                    _ => write!(f, "\\{byte:03}")?,
                }
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.wire() == other.wire()
    }
}

impl Eq for Name {}

impl std::hash::Hash for Name {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(self.wire());
    }
}
