//! Detects forwarding loops.
//!
//! A query that loops comes back, joins its own flight and times out. So when a shared flight times out, each upstream
//! is sent a probe whose name holds this process's instance number. A node of the cluster that receives it answers with
//! a mark, and the mark, coming back through the upstream, proves the loop.

use std::rc::Rc;

use hickory_proto::rr::RData;
use hickory_proto::rr::rdata::TXT;
use shardns_cluster::gossip::Gossip;
use shardns_proto::dns::{Fresh, Name, Question, rtype};
use shardns_server::clock::Now;
use tokio::time::timeout;

use super::{Ask, DEADLINE, Trust, Upstreams};
use crate::local;
use crate::settings::Route;

const PREFIX: &str = "shardns-loop-";
const MARK: &str = "this query came back to the shardns cluster that sent it";

/// Probes those of the route's upstreams that have not been probed lately.
pub(crate) fn check(upstreams: &Rc<Upstreams>, route: &Route, trust: &Trust, instance: u64) {
    for health in route
        .upstreams
        .iter()
        .filter(|health| health.claim_loop_check(Now::read()))
    {
        let label = format!("{PREFIX}{instance:016x}-{:016x}", rand::random::<u64>());
        let Ok(name) = Name::from_labels([label.as_bytes()].into_iter().chain(route.zone.labels()))
        else {
            return;
        };
        let (upstreams, health, trust, bounds) = (
            upstreams.clone(),
            health.clone(),
            trust.clone(),
            route.bounds,
        );
        tokio::task::spawn_local(async move {
            let question = &Question::new(name, rtype::TXT);
            let reply = timeout(
                DEADLINE,
                upstreams.exchange(
                    &health.upstream,
                    Ask {
                        question,
                        bounds,
                        edns: shardns_proto::dns::Edns::On,
                        trust: &trust,
                    },
                ),
            );
            if let Ok(Ok(super::Response::Answer(fresh))) = reply.await
                && fresh
                    .bytes
                    .windows(MARK.len())
                    .any(|window| window == MARK.as_bytes())
            {
                health.found_looping(Now::read());
                tracing::error!(upstream = %health.upstream, "forwarding loop: the upstream sends queries back to this cluster");
            }
        });
    }
}

/// The mark, if `question` is a probe from this cluster.
pub(crate) fn answer(question: &Question, gossip: &Gossip) -> Option<Fresh> {
    let digits = question
        .name
        .labels()
        .next()?
        .strip_prefix(PREFIX.as_bytes())?
        .get(..16)?;
    let instance = u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
    gossip
        .view()
        .base
        .iter()
        .find(|row| row.instance == instance)?;
    local::single(
        question,
        RData::TXT(TXT::try_new([MARK.as_bytes()].into_iter()).ok()?),
    )
}
