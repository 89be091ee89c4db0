//! Keys as the tries see them.
//!
//! A key is the name's labels from the right, each followed by `LABEL_END`; then `NAME_END`; then the type, DO, CD and
//! view in four bytes of seven bits. So a zone is a prefix of its names, no key is a prefix of another, and no byte is
//! NUL, which the dynamic trie cannot hold.

use shardns_proto::dns::{CLASS_IN, Name, Question};

const NAME_END: u8 = 1;
const LABEL_END: u8 = 2;
/// Comes before a label's byte that is this or lower, which is then raised by `ESCAPE + 1`.
const ESCAPE: u8 = 3;
const TAIL: usize = 4;
/// Every byte of the longest name escaped.
const MAX_KEY: usize = 2 * 255 + TAIL;

/// A view's number within one process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ViewId(u16);

impl ViewId {
    /// `None` if `index` is beyond the 1,024 views that a key can tell apart.
    pub fn new(index: usize) -> Option<Self> {
        (index < 1 << 10).then_some(Self(index as u16))
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// What an entry is found by.
pub struct Key {
    bytes: [u8; MAX_KEY],
    len: usize,
    /// Picks the shard, so that all entries of a name are in one.
    pub(crate) name_hash: u64,
    /// Of the whole key.
    pub(crate) hash: u32,
}

impl Key {
    /// The key of a question of class IN.
    #[inline(always)]
    pub fn new(view: ViewId, question: &Question) -> Self {
        let name = &question.name;
        let mut key = Self {
            bytes: [0; MAX_KEY],
            len: name.wire().len(),
            name_hash: name.placement(),
            hash: 0,
        };
        key.write(view, question);
        key
    }

    /// Apart from `new`, so that the key is built where the caller keeps it and not copied there.
    fn write(&mut self, view: ViewId, question: &Question) {
        let (mut end, mut needs_escapes) = (self.len - 1, false);
        for label in question.name.labels() {
            needs_escapes |= label
                .iter()
                .fold(false, |low, &byte| low | (byte <= ESCAPE));
            self.bytes[end - 1] = LABEL_END;
            end -= label.len() + 1;
            self.bytes[end..end + label.len()].copy_from_slice(label);
        }
        if needs_escapes {
            self.write_escaped(&question.name);
        }
        self.bytes[self.len - 1] = NAME_END;
        let flags = u32::from(question.dnssec_ok) << 1 | u32::from(question.checking_disabled);
        let tail = u32::from(view.0) << 18 | flags << 16 | u32::from(question.rtype);
        self.bytes[self.len..][..TAIL]
            .copy_from_slice(&[21, 14, 7, 0].map(|shift| (tail >> shift) as u8 | 0x80));
        self.len += TAIL;
        self.hash =
            ((self.name_hash ^ u64::from(tail)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32;
    }

    #[cold]
    fn write_escaped(&mut self, name: &Name) {
        let mut bytes = Vec::new();
        for label in name.labels().collect::<Vec<_>>().into_iter().rev() {
            for &byte in label {
                match byte {
                    ..=ESCAPE => bytes.extend([ESCAPE, byte + ESCAPE + 1]),
                    _ => bytes.push(byte),
                }
            }
            bytes.push(LABEL_END);
        }
        self.bytes[..bytes.len()].copy_from_slice(&bytes);
        self.len = bytes.len() + 1;
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    /// The prefix that all keys of this name share, and no others.
    pub(crate) fn name_prefix(&self) -> &[u8] {
        &self.bytes[..self.len - TAIL]
    }
}

/// The inverse of [`Key::new`].
pub(crate) fn decode(key: &[u8]) -> Option<(ViewId, Question)> {
    let (labels, tail) = key.split_last_chunk::<TAIL>()?;
    let tail = tail
        .iter()
        .fold(0, |tail, byte| tail << 7 | u32::from(byte & 0x7f));
    // The first piece from the right is NAME_END.
    let labels = labels.rsplit(|&byte| byte == LABEL_END).skip(1);
    let name = if key.contains(&ESCAPE) {
        Name::from_labels(
            labels
                .map(unescape)
                .collect::<Vec<_>>()
                .iter()
                .map(Vec::as_slice),
        )
    } else {
        Name::from_labels(labels)
    };
    let (dnssec_ok, checking_disabled) = (tail >> 17 & 1 == 1, tail >> 16 & 1 == 1);
    let question = Question {
        name: name.ok()?,
        rtype: tail as u16,
        class: CLASS_IN,
        dnssec_ok,
        checking_disabled,
    };
    Some((ViewId((tail >> 18) as u16), question))
}

fn unescape(label: &[u8]) -> Vec<u8> {
    let mut bytes = label.iter().copied();
    std::iter::from_fn(|| match bytes.next()? {
        ESCAPE => Some(bytes.next()? - ESCAPE - 1),
        byte => Some(byte),
    })
    .collect()
}
