//! What every message passes on its way to a role: parsing, access rules, and the replies that need no cache.

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use arc_swap::ArcSwap;
use ipnet::IpNet;
use shardns_proto::batch::{self, BadMessage, Code, Request};
use shardns_proto::dns::{self, Extended, Parsed, Query, Transport, rcode, rtype};
use shardns_proto::link::Client;

use crate::Responder;
use crate::clock::Now;
use crate::config::{Config, Limits};
use crate::limits::{Budget, Connections, Grant};
use crate::observe::{Counter, QUERY_LOG};
use crate::rate_limit::RateLimit;

/// The state that a role keeps for an open batch, and for each of its names.
const BATCH_BYTES: usize = 768;
const BATCH_NAME_BYTES: usize = 24;
/// Clients outside `allow` get their refusals over so many connections, and take no permits from the others.
const STRANGERS: usize = 64;

/// One worker of a role. Both methods must send their replies, at once or through a clone of `responder`.
pub trait Service: 'static {
    fn query(self: &Rc<Self>, query: &Query<'_>, client: Client, now: Now, responder: &Responder);

    /// `memory` stands for the request's state, and is to be held as long as that.
    fn batch(
        self: &Rc<Self>,
        request: Request<'_>,
        client: Client,
        now: Now,
        responder: &Responder,
        memory: Grant,
    );
}

/// The access rules and limits of a process.
pub struct Gate {
    allow: ArcSwap<Vec<IpNet>>,
    rate: Option<RateLimit>,
    log_queries: bool,
    pub(crate) limits: Limits,
    pub(crate) batch_memory: Arc<Budget>,
    pub(crate) connections: Arc<Connections>,
    pub(crate) strangers: Arc<Connections>,
}

impl Gate {
    pub fn new(config: &Config) -> Arc<Self> {
        let limits = config.limits.clone();
        let gate = Self {
            allow: ArcSwap::default(),
            rate: limits.client_queries_per_second.map(RateLimit::new),
            log_queries: config.log.queries,
            batch_memory: Budget::new(limits.batch_memory.bytes(), Counter::LimitBatchMemory),
            connections: Connections::new(
                limits.tcp_connections,
                limits.tcp_connections_per_client,
            ),
            strangers: Connections::new(STRANGERS, STRANGERS / 4),
            limits,
        };
        gate.reload(config);
        Arc::new(gate)
    }

    pub fn reload(&self, config: &Config) {
        self.allow.store(Arc::new(
            config.allow.iter().map(|subnet| subnet.0).collect(),
        ));
    }

    pub fn allows(&self, address: IpAddr) -> bool {
        self.allow
            .load()
            .iter()
            .any(|subnet| subnet.contains(&address))
    }

    /// Counts a request of many `names`, and sets `bytes` aside for it unless it is refused.
    pub fn admit_batch(
        &self,
        address: IpAddr,
        names: usize,
        bytes: usize,
        now: Now,
    ) -> Option<Grant> {
        Counter::BatchRequests.add();
        Counter::BatchNames.add_many(names as u64);
        if self.log_queries {
            tracing::info!(target: QUERY_LOG, client = %address, names, "batch");
        }
        self.admit(address, names, now)
            .ok()
            .and_then(|()| self.batch_memory.take(bytes))
    }

    fn admit(&self, address: IpAddr, queries: usize, now: Now) -> Result<(), Extended> {
        if !self.allows(address) {
            Counter::Denied.add();
            return Err(Extended::PROHIBITED);
        }
        if self
            .rate
            .as_ref()
            .is_some_and(|rate| !rate.admit(address, queries, now))
        {
            Counter::LimitRate.add();
            return Err(Extended::RATE_LIMITED);
        }
        Ok(())
    }
}

/// A worker's service behind the process's gate.
pub struct Front<S> {
    pub service: Rc<S>,
    pub(crate) gate: Arc<Gate>,
}

impl<S: Service> Front<S> {
    /// Handles one DNS message.
    pub fn dns(&self, message: &[u8], client: Client, now: Now, responder: &Responder) {
        let parsed = Query::parse(message);
        let query = match &parsed {
            Parsed::Query(query) => query,
            Parsed::Rejected(rejection) => {
                Counter::Rejected.add();
                return responder.send(|out| rejection.write(out));
            }
            Parsed::Ignored => return Counter::Ignored.add(),
        };
        Counter::DnsQueries.add();
        if self.gate.log_queries {
            let (name, rtype) = (&query.question.name, dns::type_name(query.question.rtype));
            tracing::info!(target: QUERY_LOG, client = %client.address, %name, r#type = %rtype, "query");
        }
        match self.gate.admit(client.address, 1, now) {
            Err(why) => {
                responder.send(|out| dns::write_empty(out, query, rcode::REFUSED, Some(why)))
            }
            Ok(()) if query.question.rtype == rtype::ANY => {
                responder.send(|out| dns::write_any(out, query))
            }
            Ok(()) => self.service.query(query, client, now, responder),
        }
    }

    /// Handles one DNS message for a task, and returns the reply if it deserves one.
    pub(crate) fn ask(
        &self,
        message: &[u8],
        address: IpAddr,
    ) -> tokio::sync::mpsc::Receiver<Vec<u8>> {
        let (responder, reply) = Responder::channel();
        self.dns(
            message,
            Client {
                address,
                transport: Transport::Stream,
            },
            Now::read(),
            &responder,
        );
        reply
    }

    /// Handles one message of the batch protocol. False means that it was malformed.
    pub fn batch(&self, message: &[u8], client: Client, now: Now, responder: &Responder) -> bool {
        let request = match client.transport {
            Transport::Udp => Request::parse_udp(message),
            Transport::Stream => Request::parse(message),
        };
        let Ok(request) = request.map_err(|error| reject_batch(error, responder)) else {
            return false;
        };
        let bytes = BATCH_BYTES + message.len() + request.count * BATCH_NAME_BYTES;
        match self
            .gate
            .admit_batch(client.address, request.count, bytes, now)
        {
            Some(memory) => self.service.batch(request, client, now, responder, memory),
            None => refuse_batch(request.number, request.count, responder),
        }
        true
    }
}

pub(crate) fn reject_batch(error: BadMessage, responder: &Responder) {
    match error {
        BadMessage::Foreign => Counter::Ignored.add(),
        BadMessage::Malformed(number) => {
            Counter::Rejected.add();
            responder.send(|out| batch::write_error(out, number));
        }
    }
}

pub(crate) fn refuse_batch(number: u32, names: usize, responder: &Responder) {
    responder.send(|out| {
        batch::write_first(
            out,
            number,
            std::iter::repeat_n(Code::Refused.into(), names),
        )
    });
}
