//! Queries, written by hand so that they can be as odd as a test needs.

use super::{Name, RecordType, name, wire};

/// A query. It starts with a random ID, RD, class IN and no OPT record.
#[derive(Clone, Debug)]
pub struct Query {
    pub id: u16,
    pub flags: u16,
    pub name: Name,
    pub rtype: RecordType,
    pub class: u16,
    pub(super) opt: Option<Opt>,
}

#[derive(Clone, Debug)]
pub(super) struct Opt {
    pub(super) size: u16,
    version: u8,
    flags: u16,
    options: Vec<u8>,
}

impl Query {
    pub const QR: u16 = 0x8000;
    pub const RD: u16 = 0x0100;
    pub const AD: u16 = 0x0020;
    pub const CD: u16 = 0x0010;

    pub fn a(text: &str) -> Self {
        Self::new(text, RecordType::A)
    }

    pub fn new(text: &str, rtype: RecordType) -> Self {
        Self::named(name(text), rtype)
    }

    pub fn named(name: Name, rtype: RecordType) -> Self {
        Self {
            id: rand::random(),
            flags: Self::RD,
            name,
            rtype,
            class: 1,
            opt: None,
        }
    }

    pub fn id(self, id: u16) -> Self {
        Self { id, ..self }
    }

    /// Replaces the header's second word.
    pub fn flags(self, flags: u16) -> Self {
        Self { flags, ..self }
    }

    pub fn class(self, class: u16) -> Self {
        Self { class, ..self }
    }

    /// Adds an OPT record with a size of 1,232. The methods below imply it.
    pub fn edns(self) -> Self {
        self.with_opt(|_| ())
    }

    pub fn size(self, size: u16) -> Self {
        self.with_opt(|opt| opt.size = size)
    }

    pub fn version(self, version: u8) -> Self {
        self.with_opt(|opt| opt.version = version)
    }

    pub fn edns_flags(self, flags: u16) -> Self {
        self.with_opt(|opt| opt.flags = flags)
    }

    pub fn dnssec_ok(self) -> Self {
        self.edns_flags(0x8000)
    }

    pub fn option(self, code: u16, data: &[u8]) -> Self {
        self.with_opt(|opt| {
            opt.options
                .extend([words([code, data.len() as u16]), data.into()].concat())
        })
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = words([self.id, self.flags, 1, 0, 0, self.opt.is_some().into()]);
        bytes.extend(self.question());
        if let Some(Opt {
            size,
            version,
            flags,
            options,
        }) = &self.opt
        {
            bytes.push(0);
            bytes.extend(words([
                RecordType::OPT.into(),
                *size,
                (*version).into(),
                *flags,
                options.len() as u16,
            ]));
            bytes.extend(options);
        }
        bytes
    }

    pub(super) fn question(&self) -> Vec<u8> {
        [wire(&self.name), words([self.rtype.into(), self.class])].concat()
    }

    fn with_opt(mut self, change: impl FnOnce(&mut Opt)) -> Self {
        change(self.opt.get_or_insert(Opt {
            size: 1232,
            version: 0,
            flags: 0,
            options: Vec::new(),
        }));
        self
    }
}

fn words<const N: usize>(words: [u16; N]) -> Vec<u8> {
    words.into_iter().flat_map(u16::to_be_bytes).collect()
}
