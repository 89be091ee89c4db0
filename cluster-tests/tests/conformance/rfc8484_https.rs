//! RFC 8484: what HTTP adds between a node and its upstream.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::time::Duration;

use cluster_tests::dns::{RecordType, names};
use cluster_tests::{Layout, Query, address_of, every_layout, wait_for};

use crate::stream_upstream::{Act, Protocol, StreamUpstream, for_each};
use crate::support::assert_servfail;

every_layout!(
    goaway_fails_no_query,
    unanswered_streams_hold_up_no_other_name,
    age_is_taken_off_the_ttls,
    too_many_requests_is_backed_off,
);

fn goaway_fails_no_query(layout: Layout) {
    // Each node needs three connections for its part of a burst.
    let share = 100 / layout.nodes();
    let mut served = HashMap::new();
    let upstream = StreamUpstream::start(Protocol::Http2, move |request| {
        let count = served.entry(request.connection).or_insert(0);
        *count += 1;
        match (*count).cmp(&share) {
            Ordering::Less => Act::Answer,
            Ordering::Equal => Act::AnswerAndGoAway,
            Ordering::Greater => Act::Refuse,
        }
    });
    let site = layout.start_with(|| upstream.node());
    let client = site.tcp();
    for burst in 0..3 {
        let names = names(300, &format!("burst{burst}.example"));
        for (id, name) in (0..).zip(&names) {
            client.send(&Query::a(name).id(id).bytes());
        }
        let replies = names.iter().map(|_| client.receive());
        let failed = replies
            .filter(|reply| reply.addresses() != [address_of(&names[usize::from(reply.id)])]);
        assert_eq!(failed.count(), 0, "of burst {burst}");
    }
}

fn unanswered_streams_hold_up_no_other_name(layout: Layout) {
    let upstream = StreamUpstream::start(Protocol::Http2, |request| match &*request.label() {
        "stuck" => Act::Ignore,
        _ => Act::Answer,
    });
    let site = layout.start_with(|| upstream.node());
    let stuck = site.tcp();
    let count = 130 * layout.nodes();
    for name in names(count, "example") {
        stuck.send(&Query::a(&format!("stuck.{name}")).bytes());
    }
    wait_for("more open queries than a connection allows", || {
        upstream.requests("stuck").len() >= count
    });
    site.resolve_all(&names(20, "healthy.example"));
    // The healthy names did not wait for the others to fail and free their streams.
    assert_eq!(stuck.receive_within(Duration::from_millis(1)), None);
}

fn age_is_taken_off_the_ttls(layout: Layout) {
    for_each(&Protocol::HTTP, |protocol| {
        let upstream = StreamUpstream::start(protocol, |request| match &*request.label() {
            "expired" => Act::Http(200, "age", "4000"),
            _ => Act::Http(200, "age", "3500"),
        });
        let site = layout.start_with(|| upstream.node());
        let client = site.udp();
        // The upstream's TTLs are 3600, and its TXT answer is a denial.
        for rtype in [RecordType::A, RecordType::TXT] {
            let ttl = client.ask(&Query::new("www.example", rtype)).ttl();
            assert!((90..=100).contains(&ttl), "{rtype}: {ttl}");
        }
        assert_eq!(client.ask(&Query::a("expired.example")).ttl(), 0);
    });
}

fn too_many_requests_is_backed_off(layout: Layout) {
    for_each(&Protocol::HTTP, |protocol| {
        let mut acts = [
            Act::Http(429, "server", "test"),
            Act::Http(429, "retry-after", "1"),
        ]
        .into_iter();
        let upstream = StreamUpstream::start(protocol, move |_| acts.next().unwrap_or(Act::Answer));
        let site = layout.start_with(|| upstream.node());
        let client = site.udp();
        assert_eq!(client.resolve("www.example"), address_of("www.example"));
        let requests = upstream.requests("www");
        assert!(requests[1].at - requests[0].at >= Duration::from_millis(250));
        assert!(requests[2].at - requests[1].at >= Duration::from_secs(1));

        // A pause that outlasts a query's time fails it without a request.
        upstream.script(|_| Act::Http(429, "retry-after", "60"));
        for name in names(30, "example") {
            assert_servfail(&client.ask(&Query::a(&format!("paused.{name}"))));
        }
        assert!(upstream.requests("paused").len() <= layout.nodes());
    });
}
