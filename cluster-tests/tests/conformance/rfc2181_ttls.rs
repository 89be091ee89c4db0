//! RFC 2181 5.2 and 8, RFC 1035 3.2.1: how long data lives, and its refresh.

use std::thread::sleep;
use std::time::{Duration, Instant};

use cluster_tests::dns::{RData, ResponseCode, name, record};
use cluster_tests::{Action, Layout, Query, Spec, Transport, Upstream, every_layout, wait_for};
use hickory_proto::rr::rdata::NS;

use crate::support::{NEW, OLD, SHORT, always, batch_value, miss_and_hits, outlive};

every_layout!(
    ttls_count_down_in_every_section,
    expired_data_is_fetched_again,
    ttl_0_is_used_once_even_with_a_minimum,
    ttls_are_bounded_in_the_first_reply_too,
    a_popular_entry_is_refreshed_once_before_it_expires,
    a_failed_refresh_keeps_the_entry_and_backs_off,
);

fn ttls_count_down_in_every_section(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        if request.label() == "missing" {
            return request.denial(ResponseCode::NXDomain, 300);
        }
        let mut reply = request.usual_for(300);
        reply
            .authorities
            .push(record("example", 300, RData::NS(NS(name("ns.example")))));
        reply.additionals.push(record("ns.example", 300, OLD));
        reply
    });
    let site = layout.start(&upstream);
    let (client, start) = (site.udp(), Instant::now());
    let queries = [
        Query::a("www.example").edns(),
        Query::a("missing.example").edns(),
    ];
    wait_for("TTLs to fall by 2", || {
        let replies = client.ask_all(queries.clone());
        let ttls: Vec<_> = replies
            .iter()
            .flat_map(|reply| reply.all_sections().map(|record| record.ttl))
            .collect();
        // Rounding may take one second off, and a router's own copy another.
        let lowest = 298 - start.elapsed().as_secs() as u32;
        assert!(
            ttls.len() == 4 && ttls.iter().all(|ttl| (lowest..=300).contains(ttl)),
            "{replies:?}"
        );
        ttls.iter().all(|&ttl| ttl <= 298)
    });
    assert_eq!(upstream.total(), 2);
}

fn expired_data_is_fetched_again(layout: Layout) {
    let upstream = Upstream::scripted(|request| match &*request.label() {
        "uneven" => request.answer([request.record(600, OLD), request.record(SHORT, NEW)]),
        _ => always(OLD, SHORT)(request),
    });
    let site = layout.start(&upstream);
    let client = site.udp();
    assert!((0..40).all(|_| client.resolve("popular.example") == OLD));
    let mut uneven = client.ask(&Query::a("uneven.example")).addresses();
    uneven.sort_unstable();
    assert_eq!(uneven, [OLD, NEW]);
    assert_eq!(batch_value(&site, "batch.example"), OLD);
    upstream.script(always(NEW, 60));
    outlive(SHORT);
    assert_eq!(
        [
            client.resolve("popular.example"),
            client.resolve("uneven.example")
        ],
        [NEW; 2]
    );
    assert_eq!(batch_value(&site, "batch.example"), NEW);
}

fn ttl_0_is_used_once_even_with_a_minimum(layout: Layout) {
    let upstream = Upstream::scripted(always(OLD, 0));
    let site = layout.start_with(|| Spec::node(&upstream).set("cache.min_ttl", 60));
    for (count, client) in (1..=40).zip([site.udp(), site.tcp()].iter().cycle()) {
        let reply = client.ask(&Query::a("www.example"));
        assert_eq!(
            (reply.address(), reply.ttl(), upstream.total()),
            (OLD, 0, count)
        );
    }
    assert_eq!(
        (batch_value(&site, "www.example"), upstream.total()),
        (OLD, 41)
    );
    // Nor is it held for the day that the upstream fails.
    upstream.script(|request| request.reply(ResponseCode::ServFail));
    assert_eq!(
        site.udp().ask(&Query::a("www.example")).code(),
        ResponseCode::ServFail
    );
}

fn ttls_are_bounded_in_the_first_reply_too(layout: Layout) {
    let upstream =
        Upstream::scripted(|request| request.usual_for(request.label().parse().expect("a TTL")));
    let usual = layout.start(&upstream);
    let bounded = layout.start_with(|| {
        Spec::node(&upstream)
            .set("cache.min_ttl", 60)
            .set("cache.max_ttl", "2m")
    });
    for (site, sent, served) in [
        (&usual, 86_000, 86_000),
        (&usual, 604_800, 86_400),
        (&usual, i32::MAX as u32, 86_400),
        // RFC 8767 4 reads a TTL with its top bit set as positive.
        (&usual, u32::MAX, 86_400),
        (&bounded, 1, 60),
        (&bounded, 90, 90),
        (&bounded, 3600, 120),
    ] {
        for reply in miss_and_hits(site, &Query::a(&format!("{sent}.example"))) {
            assert!(
                (served - 10..=served).contains(&reply.ttl()),
                "TTL {sent} came out as {}",
                reply.ttl()
            );
        }
    }
}

const REFRESHED_TTL: u32 = 4;

fn a_popular_entry_is_refreshed_once_before_it_expires(layout: Layout) {
    let upstream = Upstream::scripted(always(OLD, REFRESHED_TTL));
    let site = layout.start(&upstream);
    let (dns, batch) = (site.udp(), site.batch(Transport::Tcp));
    let ask = || {
        [
            dns.resolve("dns.example"),
            batch.resolve(&["batch.example"]).values[0],
        ]
    };
    assert_eq!((dns.resolve("unpopular.example"), ask()), (OLD, [OLD; 2]));
    // A slow answer leaves time for many hits during the refresh.
    upstream.script(|request| {
        Action::send(always(NEW, 600)(request)).after(Duration::from_millis(200))
    });
    wait_for("the refreshed address", || ask() == [NEW; 2]);

    for popular in ["dns.example", "batch.example"] {
        let requests = upstream
            .requests()
            .into_iter()
            .filter(|request| *request.name() == name(popular));
        let times: Vec<_> = requests.map(|request| request.at).collect();
        assert_eq!(times.len(), 2, "{popular}");
        let age = (times[1] - times[0]).as_secs_f64();
        assert!(
            (1.9..f64::from(REFRESHED_TTL)).contains(&age),
            "{popular} was fetched again after {age} s"
        );
    }
    assert_eq!(upstream.count("unpopular.example"), 1);
}

fn a_failed_refresh_keeps_the_entry_and_backs_off(layout: Layout) {
    let upstream = Upstream::scripted(always(OLD, REFRESHED_TTL));
    let site = layout.start(&upstream);
    let client = site.udp();
    let ask = || assert_eq!(client.resolve("www.example"), OLD);
    ask();
    upstream.script(|request| request.reply(ResponseCode::ServFail));
    wait_for("the refresh", || {
        ask();
        upstream.total() > 1
    });
    for _ in 0..50 {
        ask();
        sleep(Duration::from_millis(10));
    }
    assert!(
        upstream.total() <= 3,
        "{} upstream queries",
        upstream.total()
    );
}
