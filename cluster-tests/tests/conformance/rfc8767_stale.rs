//! RFC 8767: expired answers when the upstreams fail.

use std::time::{Duration, Instant};

use cluster_tests::batch::{NO_SUCH_NAME, UPSTREAM_FAILED};
use cluster_tests::dns::ResponseCode;
use cluster_tests::{Action, Layout, Query, Reply, Spec, Upstream, every_layout, wait_for};

use crate::support::{
    NEW, OLD, always, assert_servfail, batch_value, hold_slow, miss_and_hits, outlive,
};

every_layout!(
    a_failure_brings_the_expired_answer,
    silence_brings_the_expired_answer_and_a_late_one_replaces_it,
    stale_answers_can_be_limited_or_turned_off,
);

const STALE_ANSWER: u16 = 3;

#[track_caller]
fn assert_stale(reply: &Reply) {
    assert_eq!(reply.address(), OLD);
    // A router's own copy has a TTL one lower.
    assert!((29..=30).contains(&reply.ttl()), "{reply:?}");
    assert_eq!(
        reply.extended_error(),
        reply.edns.as_ref().map(|_| STALE_ANSWER),
        "{reply:?}"
    );
}

fn a_failure_brings_the_expired_answer(layout: Layout) {
    let upstream = Upstream::scripted(always(OLD, 1));
    let site = layout.start(&upstream);
    let names = [
        "servfail.example",
        "refused.example",
        "batch.example",
        "deleted.example",
        "unreachable.example",
    ];
    site.udp().ask_all(names.map(Query::a));
    upstream.script(|request| match &*request.label() {
        "deleted" => request.denial(ResponseCode::NXDomain, 60),
        "refused" => request.reply(ResponseCode::Refused),
        _ => request.reply(ResponseCode::ServFail),
    });
    outlive(1);

    for name in &names[..2] {
        let replies = miss_and_hits(&site, &Query::a(name).edns());
        assert_eq!(replies[0].ttl(), 30);
        replies.iter().for_each(assert_stale);
        assert_stale(&site.udp().ask(&Query::a(name)));
        assert_eq!(
            upstream.count(name),
            2,
            "the failure is remembered beside the data"
        );
    }
    assert_eq!(
        [(); 2].map(|()| batch_value(&site, "batch.example")),
        [OLD; 2]
    );
    // A denial is an answer, not a failure.
    assert_eq!(
        site.udp().ask(&Query::a("deleted.example")).code(),
        ResponseCode::NXDomain
    );
    assert_eq!(batch_value(&site, "deleted.example"), NO_SUCH_NAME);
    drop(upstream);
    assert_stale(&site.udp().ask(&Query::a("unreachable.example").edns()));
}

fn silence_brings_the_expired_answer_and_a_late_one_replaces_it(layout: Layout) {
    let upstream = Upstream::scripted(always(OLD, 1));
    let site = layout.start(&upstream);
    let (client, query) = (site.udp(), Query::a("slow.example").edns());
    client.ask_all([query.clone(), Query::a("slow.batch.example")]);
    let gate = hold_slow(&upstream, always(NEW, 60));
    outlive(1);

    let start = Instant::now();
    client.send(&query.bytes());
    assert_eq!(batch_value(&site, "slow.batch.example"), OLD);
    assert_stale(&client.reply_to(&query));
    assert!(
        start.elapsed() > Duration::from_millis(1700),
        "the upstream had only {:?}",
        start.elapsed()
    );
    // Were the stale answer sent only when the fetch gave up, this response would find nobody waiting.
    upstream.script(|_| Action::silence());
    gate.open();
    wait_for("the late answer", || client.ask(&query).address() == NEW);
    assert_eq!(client.ask(&query).extended_error(), None);
}

fn stale_answers_can_be_limited_or_turned_off(layout: Layout) {
    let upstream = Upstream::scripted(always(OLD, 1));
    let sites = [("cache.serve_stale", "false"), ("cache.max_stale", "1s")]
        .map(|(key, value)| layout.start_with(|| Spec::node(&upstream).set(key, value)));
    for site in &sites {
        assert_eq!(site.udp().resolve("www.example"), OLD);
    }
    upstream.script(|request| request.reply(ResponseCode::ServFail));
    for (site, more) in sites.iter().zip([1, 2]) {
        outlive(more);
        assert_servfail(&site.udp().ask(&Query::a("www.example")));
        assert_eq!(batch_value(site, "www.example"), UPSTREAM_FAILED);
    }
}
