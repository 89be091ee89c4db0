//! `Resolve`: the two-reply pattern for any record type.

use std::net::IpAddr;
use std::rc::Rc;

use shardns_cluster::Role;
use shardns_proto::batch::MAX_NAMES;
use shardns_proto::dns::{self, Name, Question, rcode, rtype};
use shardns_proto::grpc::resolver_server::Resolver;
use shardns_proto::grpc::{Resolution, ResolveReply, ResolveRequest, ResourceRecord};
use shardns_server::Front;
use shardns_server::clock::Now;
use tonic::{Request, Status};

use super::{Api, Replies, Reply, Sender, admit, stream};
use crate::worker::Worker;

/// What is set aside from `limits.batch_memory` for each name's result.
const RESULT_BYTES: usize = 512;

#[tonic::async_trait]
impl Resolver for Api {
    type ResolveStream = Replies<ResolveReply>;

    async fn resolve(&self, request: Request<ResolveRequest>) -> Reply<Self::ResolveStream> {
        let (caller, ResolveRequest { names, r#type }) = admit(request, Role::Router)?;
        let rtype = if r#type.is_empty() {
            Some(rtype::A)
        } else {
            dns::parse_type(&r#type)
        };
        let rtype = rtype
            .filter(|rtype| *rtype != rtype::OPT && !(rtype::TKEY..=rtype::ANY).contains(rtype));
        let rtype = rtype
            .ok_or_else(|| Status::invalid_argument(format!("{type:?} is not a type of record")))?;
        if names.len() > MAX_NAMES {
            return Err(Status::invalid_argument(format!(
                "a request holds at most {MAX_NAMES} names"
            )));
        }
        let (gate, client) = (self.workers.gate(), caller.address.ip());
        if !gate.allows(client) {
            return Err(Status::permission_denied(format!(
                "{client} is not in `allow`"
            )));
        }
        let memory = gate.admit_batch(client, names.len(), names.len() * RESULT_BYTES, Now::read());
        let memory = memory.ok_or_else(|| {
            Status::resource_exhausted("over the rate limit or limits.batch_memory")
        })?;
        let workers = self.workers.clone();
        stream(async move |replies| {
            let result = workers
                .spawn(move |front| resolve(front, client, names, rtype, replies))
                .await;
            drop(memory);
            result.map_err(|_| Status::internal("the worker has gone"))?
        })
    }
}

async fn resolve(
    front: Rc<Front<Worker>>,
    client: IpAddr,
    names: Vec<String>,
    rtype: u16,
    replies: Sender<ResolveReply>,
) -> Result<(), Status> {
    let (worker, mut first) = (&front.service, ResolveReply::default());
    let view = worker.node.settings.load().view_of(client);
    let question = |index: u32| {
        names[index as usize]
            .parse::<Name>()
            .ok()
            .map(|name| Question::new(name, rtype))
    };
    for index in 0..names.len() as u32 {
        match question(index).map(|question| worker.reply_now(view, &question)) {
            Some(Some(reply)) => first.results.push(resolution(index, reply)),
            Some(None) => first.pending.push(index),
            None => first.results.push(failure(index, rcode::FORMERR)),
        }
        tokio::task::coop::consume_budget().await;
    }
    let mut results = first
        .pending
        .iter()
        .map(|&index| failure(index, rcode::SERVFAIL))
        .collect::<Vec<_>>();
    replies.send(first).await?;
    if results.is_empty() {
        return Ok(());
    }
    let resolve = async |result: &mut Resolution| {
        if let Some(question) = question(result.index) {
            *result = resolution(result.index, worker.reply_later(view, &question).await);
        }
    };
    worker.paced(results.iter_mut(), resolve).await;
    replies
        .send(ResolveReply {
            results,
            pending: Vec::new(),
        })
        .await
}

fn failure(index: u32, rcode: u16) -> Resolution {
    Resolution {
        index,
        rcode: dns::rcode_name(rcode).into(),
        records: Vec::new(),
    }
}

fn resolution(index: u32, reply: Result<Vec<u8>, u16>) -> Resolution {
    let reply = &match reply {
        Ok(reply) => reply,
        Err(rcode) => return failure(index, rcode),
    };
    let (Some(flags), Some(records)) = (reply.get(3), dns::answer_section(reply)) else {
        return failure(index, rcode::SERVFAIL);
    };
    let record = |dns::TextRecord {
                      name,
                      rtype,
                      ttl,
                      data,
                  }| ResourceRecord {
        name,
        r#type: rtype,
        ttl,
        data,
    };
    Resolution {
        records: records.into_iter().map(record).collect(),
        ..failure(index, u16::from(flags & 0xf))
    }
}
