//! The router's hot answers, which no client may be able to tell from a node's.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Query, Spec, Transport, Upstream, wait_for};

use crate::support::{HOT_HITS, NAME, mark, marked};

#[test]
fn the_owner_of_a_hot_name_sees_few_of_its_queries_unless_they_are_off() {
    const QUERIES: usize = 1000;
    let upstream = marked(1);
    for enabled in [true, false] {
        let cluster = Cluster::of(
            [Spec::node(&upstream)],
            [Spec::router().set("hot_answers.enabled", enabled)],
        );
        let client = cluster.router().udp();
        assert!((0..QUERIES).all(|_| client.resolve(NAME) == mark(1)));
        let seen = cluster.nodes[0].metric("shardns_queries_total") as usize;
        assert!(
            if enabled {
                seen <= QUERIES / 20
            } else {
                seen == QUERIES
            },
            "the owner saw {seen}"
        );
        assert_eq!(cluster.router().metric(HOT_HITS) as usize, QUERIES - seen);
    }
}

#[test]
fn an_answer_is_never_given_past_its_ttl() {
    const TTL: u32 = 3;
    let upstream = Upstream::scripted(|request| request.answer([request.record(TTL, mark(1))]));
    let cluster = Cluster::of(
        [Spec::node(&upstream).set("cache.refresh", false)],
        [Spec::router()],
    );
    let client = cluster.router().udp();
    client.resolve(NAME);
    let expiry = Instant::now() + Duration::from_secs(TTL.into());
    upstream.script(|request| request.answer([request.record(300, mark(2))]));
    wait_for("the new answer", || {
        (0..20).any(|_| {
            let (asked, reply) = (Instant::now(), client.ask(&Query::a(NAME)));
            let (left, is_new) = (
                expiry.checked_duration_since(asked),
                reply.address() == mark(2),
            );
            // TTLs are whole seconds, so one may be rounded up.
            assert!(
                is_new || left.is_some_and(|left| u64::from(reply.ttl()) <= left.as_secs() + 1),
                "{left:?} left: {reply:?}"
            );
            is_new
        })
    });
    assert!(cluster.router().metric(HOT_HITS) > 0.0);
}

#[test]
fn a_flush_has_taken_effect_when_the_command_returns() {
    let upstream = marked(1);
    let cluster = Cluster::start(1, 1, &upstream);
    let client = cluster.router().udp();
    client.resolve(NAME);
    upstream.script(|request| request.answer([request.record(300, mark(2))]));
    wait_for("a hot answer", || {
        (0..10).all(|_| client.resolve(NAME) == mark(1)) && cluster.router().metric(HOT_HITS) > 0.0
    });
    std::thread::scope(|scope| {
        let flush = scope.spawn(|| cluster.nodes[0].cli(&["flush", NAME]).success());
        wait_for("the flush, while the name stays hot", || {
            client.ask_all(vec![Query::a(NAME); 10]);
            flush.is_finished()
        });
    });
    assert_eq!(client.resolve(NAME), mark(2));
}

#[test]
fn each_reply_fits_its_own_query() {
    let upstream = Upstream::scripted(|request| {
        let mut reply = request.answer((0..40).map(|host| request.record(300, mark(host))));
        reply.metadata.authentic_data = true;
        reply
    });
    let cluster = Cluster::of([Spec::node(&upstream)], [Spec::router().threads(1)]);
    let [udp, tcp] = Transport::BOTH.map(|transport| cluster.router().client(transport));
    // The client checks the ID, the letter case, RD, CD, OPT and the size. The answer takes about 670 bytes.
    let cases = [
        (&udp, Query::a(NAME).edns(), false, false),
        (&udp, Query::a("WWW.example").edns().flags(0), false, false),
        (
            &udp,
            Query::a("www.EXAMPLE").edns().flags(Query::RD | Query::AD),
            false,
            true,
        ),
        (
            &udp,
            Query::a(NAME).edns().flags(Query::RD | Query::CD),
            false,
            false,
        ),
        (&udp, Query::a(NAME).dnssec_ok(), false, true),
        (&udp, Query::a(NAME).option(10, b"a cookie"), false, false),
        (&udp, Query::a(NAME).size(600), true, false),
        (&udp, Query::a(NAME), true, false),
        (&tcp, Query::a("wWw.example"), false, false),
    ];
    wait_for("most replies to be hot", || {
        let before = cluster.router().metric(HOT_HITS);
        for (client, query, is_cut, is_authentic) in cases.iter().cycle().take(5 * cases.len()) {
            let reply = client.ask(&query.clone().id(rand::random()));
            assert_eq!(
                (reply.truncation, reply.option_codes()),
                (*is_cut, vec![]),
                "{query:?} got {reply:?}"
            );
            assert!(
                *is_cut || (reply.addresses().len(), reply.authentic_data) == (40, *is_authentic),
                "{reply:?}"
            );
        }
        cluster.router().metric(HOT_HITS) - before >= 4.0 * cases.len() as f64
    });
}
