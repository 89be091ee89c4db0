//! Hands what the listeners receive to the file of its protocol.

use std::rc::Rc;

use shardns_proto::batch::Request;
use shardns_proto::dns::Query;
use shardns_proto::link::Client;
use shardns_server::clock::Now;
use shardns_server::limits::Grant;
use shardns_server::{Responder, Service};

use super::worker::Worker;
use super::{batch, dns};

impl Service for Worker {
    fn query(self: &Rc<Self>, query: &Query<'_>, client: Client, now: Now, responder: &Responder) {
        dns::answer(self, query, client, now, responder);
    }

    fn batch(
        self: &Rc<Self>,
        request: Request<'_>,
        client: Client,
        now: Now,
        responder: &Responder,
        memory: Grant,
    ) {
        batch::answer(self, request, client, now, responder, memory);
    }
}
