//! The entry format: an answer's records in wire format, ready to follow any client's question.
//!
//! | part | bytes |
//! | --- | --- |
//! | flags | 1: the response code, AD, and which of the next two parts follow |
//! | run | A records of one owner and TTL: their number, the number of /24s, the owner as a pointer (2), the TTL (4), each /24 (3), then each address as its last byte, after its /24's index if there are several |
//! | body | The sections' counts (3 x 2), where the run goes (2), the position of each TTL (2 each), then the other records |
//!
//! Snapshots and hand-offs carry this format, so a change to it needs a new version of both.

use std::net::Ipv4Addr;

use super::{put16, rcode, rtype};
use crate::{be16, be32};

const RCODE: u8 = 0x0f;
const AUTHENTIC: u8 = 0x10;
const HAS_RUN: u8 = 0x20;
const HAS_BODY: u8 = 0x40;
/// The length of an A record whose owner is a pointer.
const A_RECORD: usize = 16;

/// The TTLs that a reply shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    /// Each record's own, less this many seconds.
    Aged(u32),
    /// This one for all, as in a stale answer.
    Fixed(u32),
}

impl Ttl {
    fn apply(self, ttl: u32) -> [u8; 4] {
        match self {
            Self::Aged(age) => ttl.saturating_sub(age),
            Self::Fixed(ttl) => ttl,
        }
        .to_be_bytes()
    }
}

/// A view of bytes in the entry format.
#[derive(Clone, Copy, Debug, Default)]
pub struct Answer<'a> {
    flags: u8,
    run: Run<'a>,
    pub(super) counts: [u16; 3],
    run_at: usize,
    ttl_positions: &'a [u8],
    body: &'a [u8],
}

#[derive(Clone, Copy, Debug, Default)]
struct Run<'a> {
    count: usize,
    owner: [u8; 2],
    ttl: u32,
    networks: &'a [u8],
    hosts: &'a [u8],
}

impl<'a> Answer<'a> {
    /// The entry that records a failure to get an answer.
    pub const FAILURE: &'static [u8] = &[rcode::SERVFAIL as u8];

    /// Finds the parts of `bytes`. No method panics on any bytes that this accepts.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&flags, mut rest) = bytes.split_first()?;
        let mut answer = Self {
            flags,
            ..Self::default()
        };
        if flags & HAS_RUN != 0 {
            let [count, networks, high, low] = *rest.first_chunk()?;
            let (count, ttl) = (usize::from(count), be32(rest, 4)?);
            let (networks, hosts) = rest[8..].split_at_checked(3 * usize::from(networks))?;
            let (hosts, after) = hosts.split_at_checked(if networks.len() == 3 {
                count
            } else {
                2 * count
            })?;
            answer.run = Run {
                count,
                owner: [high, low],
                ttl,
                networks,
                hosts,
            };
            answer.counts[0] = count as u16;
            rest = after;
        }
        if flags & HAS_BODY != 0 {
            answer.counts = [be16(rest, 0)?, be16(rest, 2)?, be16(rest, 4)?];
            answer.run_at = be16(rest, 6)?.into();
            let records = answer
                .counts
                .iter()
                .map(|&count| usize::from(count))
                .sum::<usize>();
            let others = records.checked_sub(answer.run.count)?;
            (answer.ttl_positions, answer.body) = rest[8..].split_at_checked(2 * others)?;
        }
        (answer.run_at <= answer.body.len()).then_some(answer)
    }

    pub fn rcode(&self) -> u16 {
        (self.flags & RCODE).into()
    }

    /// Whether the upstream set AD.
    pub fn is_authentic(&self) -> bool {
        self.flags & AUTHENTIC != 0
    }

    /// Whether the name that was asked is known to exist.
    pub fn proves_name(&self) -> bool {
        self.rcode() == rcode::NOERROR || self.counts[0] > 0
    }

    /// The first IPv4 address in the answer section.
    #[inline]
    pub fn address(&self) -> Option<Ipv4Addr> {
        let others = usize::from(self.counts[0]).saturating_sub(self.run.count);
        let in_body = self.ttls().take(others).find_map(|at| {
            let is_address = be16(self.body, at.checked_sub(4)?)? == rtype::A;
            (is_address && (self.run.count == 0 || at < self.run_at))
                .then(|| be32(self.body, at + 6))?
        });
        in_body
            .map(Ipv4Addr::from)
            .or_else(|| self.run.address(0).map(Ipv4Addr::from))
    }

    /// The length of all records on the wire.
    pub(super) fn wire_len(&self) -> usize {
        self.body.len() + self.run.count * A_RECORD
    }

    /// Appends the records.
    pub(super) fn write(&self, out: &mut Vec<u8>, ttl: Ttl) {
        let start = out.len();
        out.extend_from_slice(&self.body[..self.run_at]);
        let mut record = [
            self.run.owner[0],
            self.run.owner[1],
            0,
            1,
            0,
            1,
            0,
            0,
            0,
            0,
            0,
            4,
            0,
            0,
            0,
            0,
        ];
        record[6..10].copy_from_slice(&ttl.apply(self.run.ttl));
        for index in 0..self.run.count {
            record[12..].copy_from_slice(&self.run.address(index).unwrap_or_default());
            out.extend_from_slice(&record);
        }
        out.extend_from_slice(&self.body[self.run_at..]);
        for at in self.ttls() {
            let at = start
                + at
                + if at > self.run_at {
                    self.run.count * A_RECORD
                } else {
                    0
                };
            if let Some(field) = out.get_mut(at..).and_then(<[u8]>::first_chunk_mut) {
                *field = ttl.apply(u32::from_be_bytes(*field));
            }
        }
    }

    /// The length on the wire of the first `records` records, which must include the whole answer section.
    pub(super) fn wire_len_of(&self, records: usize) -> Option<usize> {
        let others = records.checked_sub(self.run.count)?;
        let end = match others.checked_sub(1) {
            Some(last) => self
                .ttls()
                .nth(last)
                .and_then(|at| Some(at + 6 + usize::from(be16(self.body, at + 4)?)))?,
            None => 0,
        };
        Some(end + self.run.count * A_RECORD)
    }

    fn ttls(&self) -> impl Iterator<Item = usize> {
        self.ttl_positions
            .as_chunks()
            .0
            .iter()
            .map(|&position| u16::from_be_bytes(position).into())
    }
}

impl Run<'_> {
    fn address(&self, index: usize) -> Option<[u8; 4]> {
        let (network, host) = match self.networks.len() {
            3 => (0, *self.hosts.get(index)?),
            _ => (
                usize::from(*self.hosts.get(2 * index)?),
                *self.hosts.get(2 * index + 1)?,
            ),
        };
        let [a, b, c] = *self.networks.as_chunks().0.get(network)?;
        Some([a, b, c, host])
    }
}

/// Packs `records`, whose TTLs are at `ttls`, into the entry format. They must be shorter than 64 KiB.
pub(super) fn pack(
    rcode: u16,
    authentic: bool,
    counts: [u16; 3],
    records: &[u8],
    ttls: &[usize],
) -> Vec<u8> {
    let (first, count) = find_run(records, &ttls[..counts[0].into()]);
    let run_at = if count > 0 { ttls[first] - 6 } else { 0 };
    let (run, after) = records[run_at..].split_at(count * A_RECORD);
    let mut out = Vec::with_capacity(records.len() + 2 * ttls.len() + 17);
    out.push(rcode as u8 & RCODE | if authentic { AUTHENTIC } else { 0 });
    if count > 0 {
        out[0] |= HAS_RUN;
        pack_run(&mut out, run.as_chunks().0);
    }
    if count < ttls.len() {
        out[0] |= HAS_BODY;
        let positions = ttls[..first]
            .iter()
            .copied()
            .chain(ttls[first + count..].iter().map(|at| at - run.len()));
        for word in counts
            .into_iter()
            .chain([run_at].into_iter().chain(positions).map(|at| at as u16))
        {
            put16(&mut out, word);
        }
        out.extend_from_slice(&records[..run_at]);
        out.extend_from_slice(after);
    }
    out
}

/// The index and length of the first run of A records that differ in their address alone.
fn find_run(records: &[u8], ttls: &[usize]) -> (usize, usize) {
    let mut start = 0;
    for (index, &at) in ttls.iter().enumerate() {
        if at == start + 6 && records[start] >= 0xc0 && records[start + 2..at] == [0, 1, 0, 1] {
            let head = &records[start..start + 12];
            let following = records[start..]
                .as_chunks::<A_RECORD>()
                .0
                .iter()
                .take((ttls.len() - index).min(255));
            return (
                index,
                following
                    .take_while(|record| record.starts_with(head))
                    .count(),
            );
        }
        start = at + 6 + usize::from(be16(records, at + 4).unwrap_or(0));
    }
    (0, 0)
}

fn pack_run(out: &mut Vec<u8>, run: &[[u8; A_RECORD]]) {
    let head = out.len();
    out.extend_from_slice(&[run.len() as u8, 0, run[0][0], run[0][1]]);
    out.extend_from_slice(&run[0][6..10]);
    let start = out.len();
    let find = |networks: &[u8], record: &[u8]| {
        networks
            .chunks(3)
            .position(|network| network == &record[12..15])
    };
    for record in run {
        if find(&out[start..], record).is_none() {
            out.extend_from_slice(&record[12..15]);
            out[head + 1] += 1;
        }
    }
    let end = out.len();
    for record in run {
        if end - start > 3 {
            out.push(find(&out[start..end], record).unwrap_or(0) as u8);
        }
        out.push(record[15]);
    }
}
