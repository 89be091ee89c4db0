//! An upstream that is itself a cache, so that its TTLs count down.

use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use cluster_tests::dns::ResponseCode;
use cluster_tests::{Action, Gate, Layout, Query, Spec, Upstream, every_layout, wait_for};

use crate::support::{NEW, OLD, SHORT, always, assert_servfail, outlive};

every_layout!(
    a_popular_name_does_not_wait_and_its_grace_is_bounded,
    there_is_no_grace_without_serve_stale,
    ttl_0_leaves_only_the_same_data_for_stale_use,
);

const TTL: Duration = Duration::from_secs(4);
const STALE: u16 = 3;

/// Gives `OLD` for `TTL` from the first query, with the seconds left rounded down, and then `NEW` behind the gate.
fn counting_down(refetch: &Gate) -> Upstream {
    let refetch = refetch.clone();
    let mut fetched = None;
    Upstream::scripted(move |request| {
        let age = request.at - *fetched.get_or_insert(request.at);
        match TTL.checked_sub(age) {
            Some(left) => always(OLD, left.as_secs() as u32)(request).into(),
            None => Action::send(always(NEW, 600)(request)).behind(&refetch),
        }
    })
}

fn a_popular_name_does_not_wait_and_its_grace_is_bounded(layout: Layout) {
    let refetch = Gate::default();
    let upstream = counting_down(&refetch);
    let site = layout.start(&upstream);
    let client = site.udp();
    let query = Query::a("www.example").edns();
    client.ask(&query);
    let start = Instant::now();
    // A client that waited for the upstream would get TTL 30, as after any 1.8 s of silence.
    while start.elapsed() < TTL + Duration::from_secs(1) {
        let is_expired = start.elapsed() > TTL;
        let reply = client.ask(&query);
        assert!(reply.address() == OLD && reply.ttl() <= 4, "{reply:?}");
        if is_expired {
            assert_eq!((reply.ttl(), reply.extended_error()), (1, Some(STALE)));
        }
        sleep(Duration::from_millis(20));
    }
    assert!(upstream.total() <= 10, "{} queries", upstream.total());

    sleep((TTL + Duration::from_millis(3100)).saturating_sub(start.elapsed()));
    assert_eq!(client.ask(&query).ttl(), 30, "the grace is over");
    refetch.open();
    wait_for("the new address", || client.resolve("www.example") == NEW);
}

fn there_is_no_grace_without_serve_stale(layout: Layout) {
    let refetch = Gate::default();
    refetch.open();
    let upstream = counting_down(&refetch);
    let site = layout.start_with(|| Spec::node(&upstream).set("cache.serve_stale", false));
    let client = site.udp();
    client.resolve("www.example");
    let start = Instant::now();
    wait_for("the new address", || {
        let is_expired = start.elapsed() > TTL;
        let reply = client.ask(&Query::a("www.example").edns());
        assert_eq!(reply.extended_error(), None);
        assert!(!is_expired || reply.address() == NEW);
        is_expired
    });
}

fn ttl_0_leaves_only_the_same_data_for_stale_use(layout: Layout) {
    const OTHER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 3);
    let upstream = Upstream::scripted(|request| {
        request.answer([OLD, OTHER].map(|address| request.record(SHORT, address)))
    });
    let site = layout.start(&upstream);
    let ask = |name| site.udp().ask(&Query::a(name).edns());
    ask("same.example");
    ask("changed.example");
    outlive(SHORT);
    upstream.script(|request| {
        let last = if request.label() == "same" { OLD } else { NEW };
        request.answer([OTHER, last].map(|address| request.record(0, address)))
    });
    assert_eq!(
        [ask("same.example").ttl(), ask("changed.example").ttl()],
        [0, 0]
    );
    upstream.script(|request| request.reply(ResponseCode::ServFail));
    assert_eq!(ask("same.example").extended_error(), Some(STALE));
    assert_servfail(&ask("changed.example"));
}
