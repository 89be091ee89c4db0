//! RFC 9520 and RFC 8914: failures are reported, explained and remembered for a short time.

use std::time::{Duration, Instant};

use cluster_tests::batch::UPSTREAM_FAILED;
use cluster_tests::dns::{RecordType, ResponseCode};
use cluster_tests::{
    Action, Address, Layout, Query, Spec, Upstream, address_of, every_layout, wait_for,
};

use crate::support::{assert_servfail, batch_value, miss_and_hits};

every_layout!(
    a_failure_is_cached_for_five_seconds,
    a_failure_concerns_one_question,
    silence_becomes_servfail_before_a_stub_gives_up,
    a_closed_port_becomes_servfail,
    a_lost_query_is_sent_again,
);

fn a_failure_is_cached_for_five_seconds(layout: Layout) {
    let upstream = Upstream::scripted(|request| match &*request.label() {
        "refused" => request.reply(ResponseCode::Refused),
        "notimp" => request.reply(ResponseCode::NotImp),
        // An SOA does not make a failure a denial.
        _ => request.denial(ResponseCode::ServFail, 600),
    });
    let site = layout.start(&upstream);
    let (names, start) = (
        ["servfail.example", "refused.example", "notimp.example"],
        Instant::now(),
    );
    for name in names {
        for reply in miss_and_hits(&site, &Query::a(name).edns()) {
            assert_servfail(&reply);
            assert!(reply.extended_error().is_some(), "{reply:?}");
        }
        assert_eq!(
            (batch_value(&site, name), upstream.count(name)),
            (UPSTREAM_FAILED, 1)
        );
    }
    upstream.script(|request| request.usual());
    let client = site.udp();
    for name in names {
        wait_for("the end of the failure", || {
            client.ask(&Query::a(name)).addresses() == [address_of(name)]
        });
        assert!(
            (4..10).contains(&start.elapsed().as_secs()),
            "{name} failed for {:?}",
            start.elapsed()
        );
    }
}

fn a_failure_concerns_one_question(layout: Layout) {
    let upstream = Upstream::scripted(|request| match request.rtype() {
        RecordType::AAAA => request.reply(ResponseCode::ServFail),
        _ => request.usual(),
    });
    let site = layout.start(&upstream);
    let client = site.udp();
    client.resolve("cached.example");
    for name in ["cached.example", "cold.example"] {
        assert_servfail(&client.ask(&Query::new(name, RecordType::AAAA)));
        assert_eq!(
            (client.resolve(name), upstream.count(name)),
            (address_of(name), 2)
        );
    }
}

fn silence_becomes_servfail_before_a_stub_gives_up(layout: Layout) {
    let upstream = Upstream::scripted(|_| Action::silence());
    let site = layout.start(&upstream);
    let (udp, tcp, query) = (site.udp(), site.tcp(), Query::a("www.example").edns());
    let start = Instant::now();
    tcp.send(&query.bytes());
    let replies = [udp.ask(&query), tcp.reply_to(&query)];
    assert!(
        start.elapsed() < Duration::from_secs(5),
        "SERVFAIL took {:?}",
        start.elapsed()
    );
    let attempts = upstream.count("www.example");
    assert!(
        (2..=3).contains(&attempts),
        "RFC 9520 3.1 allows three attempts, and there were {attempts}"
    );
    for reply in replies.into_iter().chain([udp.ask(&query)]) {
        assert_servfail(&reply);
        assert!(reply.extended_error().is_some(), "{reply:?}");
    }
    assert_eq!(
        (
            batch_value(&site, "www.example"),
            upstream.count("www.example")
        ),
        (UPSTREAM_FAILED, attempts)
    );
}

fn a_closed_port_becomes_servfail(layout: Layout) {
    let address = Address::claim();
    let site = layout.start_with(|| Spec::bare_node().upstream(address.port(5300)));
    let reply = site.udp().ask(&Query::a("early.example").edns());
    assert_servfail(&reply);
    assert!(reply.extended_error().is_some(), "{reply:?}");
    let _upstream = Upstream::at(address.port(5300));
    assert_eq!(
        site.udp().resolve("late.example"),
        address_of("late.example")
    );
}

fn a_lost_query_is_sent_again(layout: Layout) {
    let mut script = [Action::silence()].into_iter();
    let upstream =
        Upstream::scripted(move |request| script.next().unwrap_or_else(|| request.usual().into()));
    let site = layout.start(&upstream);
    assert_eq!(
        (site.udp().resolve("www.example"), upstream.total()),
        (address_of("www.example"), 2)
    );
}
