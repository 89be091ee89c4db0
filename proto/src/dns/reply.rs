//! Replies, built for each client from its own query.

use super::{
    Answer, Edns, HEADER, Query, Question, TO_QUESTION, Ttl, UDP_PAYLOAD, flag, put16, rcode, rtype,
};
use crate::{be16, be32};

/// How a query arrived, which bounds its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Udp,
    /// TCP, TLS or HTTPS.
    Stream,
}

/// Whose data a reply holds, which decides its AA bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authority {
    /// An upstream's data, fresh or cached.
    Upstream,
    /// Data that this server holds itself, for which it sets AA.
    Local,
}

/// An extended DNS error (RFC 8914).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extended {
    code: u16,
    text: &'static str,
}

impl Extended {
    pub const UPSTREAM_FAILED: Self = Self {
        code: 0,
        text: "the upstream answered with an error",
    };
    pub const OVERLOADED: Self = Self {
        code: 0,
        text: "overloaded",
    };
    pub const BAD_LOCAL_DATA: Self = Self {
        code: 0,
        text: "local data loops or is too large",
    };
    pub const LOOP: Self = Self {
        code: 0,
        text: "forwarding loop",
    };
    pub const FLOOD_LIMITED: Self = Self {
        code: 0,
        text: "the zone is under a flood of unknown names",
    };
    pub const STALE: Self = Self { code: 3, text: "" };
    pub const CACHED_ERROR: Self = Self { code: 13, text: "" };
    pub const NOT_READY: Self = Self {
        code: 14,
        text: "no node is reachable",
    };
    pub const FLOOD_BLOCKED: Self = Self {
        code: 15,
        text: "the name matches a flood pattern",
    };
    pub const NOT_A_HOST: Self = Self {
        code: 15,
        text: "not a host name",
    };
    pub const PROHIBITED: Self = Self { code: 18, text: "" };
    pub const RATE_LIMITED: Self = Self {
        code: 18,
        text: "rate limit",
    };
    pub const TIMEOUT: Self = Self {
        code: 22,
        text: "no upstream answered",
    };
    pub const NETWORK: Self = Self {
        code: 23,
        text: "no upstream is reachable",
    };
}

const OPT_LEN: usize = 11;

/// Appends the reply that gives `answer` to `query`.
pub fn write_reply(
    out: &mut Vec<u8>,
    query: &Query<'_>,
    transport: Transport,
    answer: &Answer<'_>,
    ttl: Ttl,
    extended: Option<Extended>,
    authority: Authority,
) {
    let opt = query.edns.map_or(0, |_| {
        OPT_LEN + extended.map_or(0, |extended| 6 + extended.text.len())
    });
    let room = usize::from(query.limit(transport)) - query.question.end() - opt;
    let mut flags = answer.rcode()
        | if authority == Authority::Local {
            flag::AA
        } else {
            0
        };
    if answer.is_authentic() && (query.flags & flag::AD != 0 || query.question.dnssec_ok) {
        flags |= flag::AD;
    }
    let fitted = match answer.wire_len() {
        len if len <= room => Some((answer.counts, len)),
        _ => trim(query, answer, room),
    };
    match fitted {
        Some((counts, len)) => {
            write_head(out, query, flags, counts);
            let end = out.len() + len;
            answer.write(out, ttl);
            out.truncate(end);
        }
        None => write_head(out, query, flags | flag::TC, [0; 3]),
    }
    write_tail(out, query, extended);
}

/// The whole reply that a plain query for `question` gets over TCP.
pub fn plain_reply(question: &Question, answer: &Answer<'_>, ttl: Ttl) -> Vec<u8> {
    let (mut message, mut reply) = (Vec::new(), Vec::new());
    question.write_query(&mut message, 0, Edns::Off);
    let query = Query {
        question: question.clone(),
        message: &message,
        flags: flag::RD,
        edns: None,
    };
    write_reply(
        &mut reply,
        &query,
        Transport::Stream,
        answer,
        ttl,
        None,
        Authority::Upstream,
    );
    reply
}

/// Drops the sections that a client can do without, which needs no TC (RFC 2181 9).
#[cold]
fn trim(query: &Query<'_>, answer: &Answer<'_>, room: usize) -> Option<([u16; 3], usize)> {
    let [answers, authorities, _] = answer.counts;
    // The authority section matters where it may hold a proof, or the SOA of a denial.
    let has_data = answer.address().is_some() && query.question.rtype == rtype::A;
    let spare_authority = has_data && !query.question.dnssec_ok && answer.rcode() == rcode::NOERROR;
    [Some(authorities), spare_authority.then_some(0)]
        .into_iter()
        .flatten()
        .find_map(|authorities| {
            let len = answer.wire_len_of(usize::from(answers) + usize::from(authorities))?;
            (len <= room && len > 0).then_some(([answers, authorities, 0], len))
        })
}

/// Appends a reply without records.
pub fn write_empty(out: &mut Vec<u8>, query: &Query<'_>, rcode: u16, extended: Option<Extended>) {
    write_head(out, query, rcode, [0; 3]);
    write_tail(out, query, extended);
}

/// Appends the minimal reply to a query for ANY: one made-up HINFO record (RFC 8482 4.2).
pub fn write_any(out: &mut Vec<u8>, query: &Query<'_>) {
    const HINFO: u16 = 13;
    const DATA: &[u8] = b"\x07RFC8482\x00";
    write_head(out, query, rcode::NOERROR, [1, 0, 0]);
    out.extend_from_slice(&TO_QUESTION);
    for word in [HINFO, query.question.class, 0, 3600, DATA.len() as u16] {
        put16(out, word);
    }
    out.extend_from_slice(DATA);
    write_tail(out, query, None);
}

/// Takes `seconds` off every TTL of a reply. `None` means that it is malformed.
pub fn lower_ttls(reply: &mut [u8], seconds: u32) -> Option<()> {
    let skip_name = |reply: &[u8], mut at: usize| loop {
        match *reply.get(at)? {
            0 => return Some(at + 1),
            0xc0.. => return Some(at + 2),
            len => at += 1 + usize::from(len),
        }
    };
    let records = [6, 8, 10]
        .iter()
        .map(|&at| be16(reply, at).map(usize::from))
        .sum::<Option<usize>>()?;
    let mut at = skip_name(reply, HEADER)? + 4;
    for _ in 0..records {
        at = skip_name(reply, at)?;
        if be16(reply, at)? != rtype::OPT {
            let ttl = be32(reply, at + 4)?.saturating_sub(seconds);
            reply[at + 4..at + 8].copy_from_slice(&ttl.to_be_bytes());
        }
        at += 10 + usize::from(be16(reply, at + 8)?);
    }
    Some(())
}

fn write_head(
    out: &mut Vec<u8>,
    query: &Query<'_>,
    flags: u16,
    [answers, authorities, additionals]: [u16; 3],
) {
    let flags = flags | flag::QR | flag::RA | query.flags & (flag::RD | flag::CD);
    let id = u16::from_be_bytes([query.message[0], query.message[1]]);
    let additionals = additionals.saturating_add(query.edns.is_some().into());
    out.extend_from_slice(
        [id, flags, 1, answers, authorities, additionals]
            .map(u16::to_be_bytes)
            .as_flattened(),
    );
    out.extend_from_slice(query.question_bytes());
}

fn write_tail(out: &mut Vec<u8>, query: &Query<'_>, extended: Option<Extended>) {
    if query.edns.is_some() {
        write_opt(out, rcode::NOERROR, query.question.dnssec_ok, extended);
    }
}

pub(super) fn write_opt(
    out: &mut Vec<u8>,
    rcode: u16,
    dnssec_ok: bool,
    extended: Option<Extended>,
) {
    const EXTENDED_ERROR: u16 = 15;
    out.push(0);
    let length = extended.map_or(0, |extended| 6 + extended.text.len() as u16);
    for word in [
        rtype::OPT,
        UDP_PAYLOAD,
        rcode >> 4 << 8,
        u16::from(dnssec_ok) << 15,
        length,
    ] {
        put16(out, word);
    }
    if let Some(Extended { code, text }) = extended {
        for word in [EXTENDED_ERROR, length - 4, code] {
            put16(out, word);
        }
        out.extend_from_slice(text.as_bytes());
    }
}
