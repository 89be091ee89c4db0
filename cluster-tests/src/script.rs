//! What a scripted upstream is asked, and what it does in return.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hickory_proto::op::{Edns, Message, ResponseCode};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use xxhash_rust::xxh3::xxh3_64;

use crate::Transport;
use crate::dns::{self, soa};

const DEFAULT_TTL: u32 = 3600;

/// The address that the default script gives to `name`, in 10.0.0.0/8.
pub fn address_of(name: &str) -> Ipv4Addr {
    hashed_address(&dns::name(name))
}

fn hashed_address(name: &Name) -> Ipv4Addr {
    Ipv4Addr::from_bits(10 << 24 | xxh3_64(&dns::wire(&name.to_lowercase())) as u32 >> 8)
}

/// A query that reached an upstream.
#[derive(Debug)]
pub struct Request {
    pub message: Message,
    pub source: SocketAddr,
    pub transport: Transport,
    /// The number of its TCP connection, from 0.
    pub connection: Option<usize>,
    pub at: Instant,
}

impl Request {
    pub fn name(&self) -> &Name {
        &self.message.queries[0].name
    }

    /// The name's first label in lower case, for a script to match on.
    pub fn label(&self) -> String {
        String::from_utf8_lossy(self.name().iter().next().unwrap_or_default()).to_lowercase()
    }

    pub fn rtype(&self) -> RecordType {
        self.message.queries[0].query_type
    }

    pub fn dnssec_ok(&self) -> bool {
        self.message
            .edns
            .as_ref()
            .is_some_and(|edns| edns.flags().dnssec_ok)
    }

    /// A response without records.
    pub fn reply(&self, code: ResponseCode) -> Message {
        let mut reply = Message::error_msg(self.message.id, self.message.op_code, code);
        reply.metadata.recursion_desired = self.message.recursion_desired;
        reply.metadata.checking_disabled = self.message.checking_disabled;
        reply.metadata.recursion_available = true;
        reply.queries.clone_from(&self.message.queries);
        if self.message.edns.is_some() {
            reply
                .edns
                .insert(Edns::new())
                .set_max_payload(1232)
                .set_dnssec_ok(self.dnssec_ok());
        }
        reply
    }

    /// A response with these answers.
    pub fn answer(&self, records: impl IntoIterator<Item = Record>) -> Message {
        let mut reply = self.reply(ResponseCode::NoError);
        reply.answers.extend(records);
        reply
    }

    /// A record for the name that was asked.
    pub fn record(&self, ttl: u32, data: impl Into<RData>) -> Record {
        Record::from_rdata(self.name().clone(), ttl, data.into())
    }

    /// NXDOMAIN or no data, with an SOA whose TTL and MINIMUM are `ttl`.
    pub fn denial(&self, code: ResponseCode, ttl: u32) -> Message {
        let mut reply = self.reply(code);
        reply
            .authorities
            .push(soa(self.name().base_name(), ttl, ttl));
        reply
    }

    /// The default answer: [`address_of`] the name for A, the same inside 2001:db8::/96 for AAAA, otherwise no data.
    pub fn usual(&self) -> Message {
        self.usual_for(DEFAULT_TTL)
    }

    /// The default answer with a chosen TTL.
    pub fn usual_for(&self, ttl: u32) -> Message {
        let address = hashed_address(self.name());
        let address6 = Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(address.to_bits()));
        match self.rtype() {
            RecordType::A => self.answer([self.record(ttl, address)]),
            RecordType::AAAA => self.answer([self.record(ttl, address6)]),
            _ => self.denial(ResponseCode::NoError, ttl),
        }
    }
}

/// Holds responses back until the test opens it.
#[derive(Clone, Debug, Default)]
pub struct Gate(Arc<AtomicBool>);

impl Gate {
    pub fn open(&self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

/// What to do about a request. A [`Message`] converts into sending it, truncated if it is too large for UDP.
#[derive(Debug)]
pub struct Action(pub(crate) Vec<Step>);

#[derive(Debug)]
pub(crate) struct Step {
    pub(crate) payload: Payload,
    pub(crate) source: Option<SocketAddr>,
    delay: Duration,
    gate: Option<Gate>,
}

#[derive(Debug)]
pub(crate) enum Payload {
    Message(Box<Message>),
    Raw(Vec<u8>),
    HangUp,
}

impl Action {
    pub fn send(message: Message) -> Self {
        Self::of(Payload::Message(message.into()))
    }

    /// Sends these bytes as the whole message, however many they are.
    pub fn raw(bytes: impl Into<Vec<u8>>) -> Self {
        Self::of(Payload::Raw(bytes.into()))
    }

    pub fn silence() -> Self {
        Self(Vec::new())
    }

    /// Closes the request's TCP connection.
    pub fn hang_up() -> Self {
        Self::of(Payload::HangUp)
    }

    /// Acts this long after the request came. Other requests are served meanwhile.
    pub fn after(self, delay: Duration) -> Self {
        self.each(|step| step.delay = delay)
    }

    /// Acts once the gate is open.
    pub fn behind(self, gate: &Gate) -> Self {
        self.each(|step| step.gate = Some(gate.clone()))
    }

    /// Sends over UDP from another socket, bound to `source`.
    pub fn sent_from(self, source: SocketAddr) -> Self {
        self.each(|step| step.source = Some(source))
    }

    /// Does `next` as well.
    pub fn and(mut self, next: impl Into<Self>) -> Self {
        self.0.extend(next.into().0);
        self
    }

    fn of(payload: Payload) -> Self {
        Self(vec![Step {
            payload,
            source: None,
            delay: Duration::ZERO,
            gate: None,
        }])
    }

    fn each(mut self, change: impl FnMut(&mut Step)) -> Self {
        self.0.iter_mut().for_each(change);
        self
    }
}

impl From<Message> for Action {
    fn from(message: Message) -> Self {
        Self::send(message)
    }
}

impl Step {
    pub(crate) fn is_due(&self, request: &Request) -> bool {
        request.at.elapsed() >= self.delay
            && self
                .gate
                .as_ref()
                .is_none_or(|gate| gate.0.load(Ordering::SeqCst))
    }
}
