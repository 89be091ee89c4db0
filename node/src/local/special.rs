//! The special-use zones, which mean the same everywhere and are no upstream's business.

use std::net::{Ipv4Addr, Ipv6Addr};

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::rdata::{PTR, SOA};
use hickory_proto::rr::{RData, Record};
use shardns_proto::dns::{CLASS_IN, Fresh, Name, Question};

use super::records::{hickory_name, pack};

/// The TTL of all records and denials. It is short, since a reload may give the zone to someone else.
const TTL: u32 = 300;
/// The refresh, retry and expiry times of the SOA record (RFC 6303 3).
const SOA_TIMES: [i32; 3] = [3600, 1200, 604_800];

const LOCALHOST: &[u8] = b"\x09localhost\0";
const REVERSE_OF_127_0_0_1: &[u8] = b"\x011\x010\x010\x03127\x07in-addr\x04arpa\0";
const REVERSE_OF_IPV6_LOOPBACK: &[u8] = b"\x011\x010\x010\x010\x010\x010\x010\x010\
    \x010\x010\x010\x010\x010\x010\x010\x010\x010\x010\x010\x010\x010\x010\x010\x010\
    \x010\x010\x010\x010\x010\x010\x010\x010\x03ip6\x04arpa\0";

/// RFC 6761 6.3 and 6.4, RFC 6303 4.2 and 4.3, RFC 7686 2, and RFC 9462 6.4.
pub(crate) const SPECIAL_ZONES: [SpecialZone; 6] = [
    SpecialZone::new(LOCALHOST, Content::Loopback),
    SpecialZone::new(
        b"\x03127\x07in-addr\x04arpa\0",
        Content::Pointer(REVERSE_OF_127_0_0_1),
    ),
    SpecialZone::new(
        REVERSE_OF_IPV6_LOOPBACK,
        Content::Pointer(REVERSE_OF_IPV6_LOOPBACK),
    ),
    SpecialZone::new(b"\x07invalid\0", Content::NoNames),
    SpecialZone::new(b"\x05onion\0", Content::NoNames),
    SpecialZone::new(b"\x08resolver\x04arpa\0", Content::NoData),
];

/// A zone whose contents a standard fixes.
#[derive(Clone, Copy)]
pub(crate) struct SpecialZone {
    /// The zone's name in wire format.
    pub(crate) apex: &'static [u8],
    content: Content,
}

#[derive(Clone, Copy)]
enum Content {
    /// Every name has the loopback addresses.
    Loopback,
    /// This one name has a PTR record for `localhost`.
    Pointer(&'static [u8]),
    /// No name exists.
    NoNames,
    /// Every name exists, and has no records.
    NoData,
}

impl SpecialZone {
    const fn new(apex: &'static [u8], content: Content) -> Self {
        Self { apex, content }
    }

    /// The special-use zone that holds `name`.
    #[inline]
    pub(crate) fn of(name: &Name) -> Option<Self> {
        // The first test is the quick one, and the second makes sure that the match begins at a label.
        SPECIAL_ZONES.into_iter().find(|zone| {
            name.wire().ends_with(zone.apex) && name.suffixes().any(|suffix| suffix == zone.apex)
        })
    }

    /// Answers a question for a name in the zone.
    #[cold]
    pub(crate) fn answer(self, question: &Question) -> Option<Fresh> {
        let (code, data) = match self.data(&question.name) {
            Some(data) => (ResponseCode::NoError, data),
            None => (ResponseCode::NXDomain, Vec::new()),
        };
        let in_class_in = Question::new(question.name.clone(), question.rtype);
        if question.class != CLASS_IN {
            return pack(&in_class_in, code, Vec::new(), Vec::new());
        }
        let is_wanted = |data: &RData| u16::from(data.record_type()) == question.rtype;
        match data.into_iter().find(is_wanted) {
            Some(data) => {
                let record = Record::from_rdata(hickory_name(&question.name), TTL, data);
                pack(question, code, vec![record], Vec::new())
            }
            None => pack(question, code, Vec::new(), vec![self.soa()?]),
        }
    }

    /// The data of all records of `name`. `None` means that it does not exist.
    fn data(self, name: &Name) -> Option<Vec<RData>> {
        let mut data = match self.content {
            Content::Loopback => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
            Content::Pointer(owner) if name.wire() == owner => {
                let localhost = hickory_name(&Name::from_wire(LOCALHOST)?);
                vec![RData::PTR(PTR(localhost))]
            }
            Content::Pointer(owner) if Name::from_wire(owner)?.is_in(name) => Vec::new(),
            Content::NoData => Vec::new(),
            Content::Pointer(_) | Content::NoNames => return None,
        };
        if name.wire() == self.apex {
            data.push(self.soa()?.data);
        }
        Some(data)
    }

    fn soa(self) -> Option<Record> {
        let apex = hickory_name(&Name::from_wire(self.apex)?);
        let mailbox = hickory_name(&Name::from_host(b"nobody.invalid")?);
        let [refresh, retry, expire] = SOA_TIMES;
        let soa = SOA::new(apex.clone(), mailbox, 1, refresh, retry, expire, TTL);
        Some(Record::from_rdata(apex, TTL, RData::SOA(soa)))
    }
}
