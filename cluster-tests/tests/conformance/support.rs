//! What several files of cases share.

use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::Duration;

use cluster_tests::dns::{Message, RData, Record, RecordType, ResponseCode, opaque};
use cluster_tests::{
    Action, Gate, Layout, Process, Query, Reply, Request, Site, Transport, Upstream,
};

pub(crate) const OLD: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub(crate) const NEW: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
pub(crate) const FORGED: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 66);

/// The shortest TTL that leaves a whole second for a hit, and too short to be refreshed.
pub(crate) const SHORT: u32 = 2;
/// How long a case listens for a reply that must not come, after a later query has been answered.
pub(crate) const QUIET: Duration = Duration::from_millis(100);

/// Lets a TTL that started before this call run out. Time is the condition here, and it can only run over.
pub(crate) fn outlive(ttl: u32) {
    sleep(Duration::from_secs(ttl.into()) + Duration::from_millis(100));
}

/// The replies to a miss and a hit over UDP, and to a hit over TCP. A router with a cache must give both hits itself,
/// if the answer is one that lasts.
#[track_caller]
pub(crate) fn miss_and_hits(site: &Site, query: &Query) -> [Reply; 3] {
    let router_hits = || site.metric("shardns_hot_answer_hits_total");
    let before = (site.layout == Layout::ThroughRouter).then(router_hits);
    let replies = [
        site.udp().ask(query),
        site.udp().ask(query),
        site.tcp().ask(query),
    ];
    if let Some(before) = before
        && lasts(query, &replies[2])
    {
        assert!(
            router_hits() >= before + 2.0,
            "the router's cache did not answer {query:?} with {:?}",
            replies[2]
        );
    }
    replies
}

/// Whether a reply is a fresh answer, or a denial with an SOA, with TTLs that no pause of a busy machine outlives.
fn lasts(query: &Query, reply: &Reply) -> bool {
    let least_ttl = reply.all_sections().map(|record| record.ttl).min();
    let has =
        |records: &[Record], rtype| records.iter().any(|record| record.record_type() == rtype);
    let is_complete = has(&reply.answers, query.rtype) || has(&reply.authorities, RecordType::SOA);
    matches!(reply.code(), ResponseCode::NoError | ResponseCode::NXDomain)
        && is_complete
        && reply.extended_error().is_none()
        && least_ttl.is_some_and(|ttl| ttl >= 10)
}

/// What the batch protocol gives for one name.
#[track_caller]
pub(crate) fn batch_value(server: &Process, name: &str) -> Ipv4Addr {
    server.batch(Transport::Udp).resolve(&[name]).values[0]
}

/// A script that gives every name one address.
pub(crate) fn always(address: Ipv4Addr, ttl: u32) -> impl Fn(&Request) -> Message + Send + 'static {
    move |request| request.answer([request.record(ttl, address)])
}

/// Makes the upstream hold back every response to a name that starts with `slow`.
pub(crate) fn hold_slow(
    upstream: &Upstream,
    script: impl Fn(&Request) -> Message + Send + 'static,
) -> Gate {
    let gate = Gate::default();
    let held = gate.clone();
    upstream.script(move |request| {
        let action = Action::send(script(request));
        if request.label().starts_with("slow") {
            action.behind(&held)
        } else {
            action
        }
    });
    gate
}

/// `count` address records for the name that was asked.
pub(crate) fn many_addresses(request: &Request, count: u32) -> Message {
    request.answer(
        (0..count)
            .map(|index| request.record(300, Ipv4Addr::from_bits(OLD.to_bits() + index * 97))),
    )
}

/// TXT data of exactly `length` bytes.
pub(crate) fn text_of(length: usize) -> RData {
    let strings = vec![b'x'; length];
    opaque(
        16,
        strings
            .chunks(256)
            .flat_map(|s| [&[(s.len() - 1) as u8], &s[1..]].concat())
            .collect::<Vec<_>>(),
    )
}

pub(crate) fn types(records: &[Record]) -> Vec<u16> {
    records
        .iter()
        .map(|record| record.record_type().into())
        .collect()
}

#[track_caller]
pub(crate) fn assert_servfail(reply: &Reply) {
    assert_eq!(
        (reply.code(), reply.answers.len()),
        (ResponseCode::ServFail, 0),
        "{reply:?}"
    );
}
