//! Whose fault a failure is, replies that come late, and upstreams in the operator's order.

use std::thread::sleep;
use std::time::{Duration, Instant};

use cluster_tests::dns::{Message, RData, RecordType, ResponseCode, name, names, record};
use cluster_tests::{
    Action, Client, Gate, Layout, Query, Request, Site, Spec, Transport, Upstream, address_of,
    every_layout, wait_for,
};
use hickory_proto::rr::rdata::NS;

use crate::support::{NEW, OLD, always, assert_servfail, hold_slow};

every_layout!(
    an_upstream_that_does_not_recurse_has_failed,
    servfail_is_the_names_fault_until_it_is_general,
    a_late_reply_is_cached_unless_it_was_flushed,
    upstream_timeout_ends_the_wait,
    listed_upstreams_are_a_primary_and_a_fallback,
    a_zone_and_a_view_have_their_own_order,
);

fn node(upstreams: [&Upstream; 2]) -> Spec {
    Spec::node(upstreams[0]).upstream(upstreams[1].addr())
}

fn slow(script: impl Fn(&Request) -> Message + Send + 'static) -> Upstream {
    Upstream::scripted(move |request| {
        Action::send(script(request)).after(Duration::from_millis(20))
    })
}

/// Whether any node reports `upstream` as unhealthy.
fn is_unhealthy(site: &Site, upstream: &Upstream) -> bool {
    let selector = format!(
        "shardns_upstream_healthy{{upstream=\"{}\"}}",
        upstream.addr()
    );
    site.cluster
        .nodes
        .iter()
        .any(|node| node.metric(&selector) == 0.0)
}

/// How many of 30 new names in `zone` get the address `OLD`.
fn old_answers(client: &Client, zone: &str) -> usize {
    let is_old = |name: &&String| client.resolve(name) == OLD;
    names(30, zone).iter().filter(is_old).count()
}

fn an_upstream_that_does_not_recurse_has_failed(layout: Layout) {
    for is_referral in [true, false] {
        let lame = Upstream::scripted(move |request| {
            let mut reply = request.reply(ResponseCode::NoError);
            reply.metadata.recursion_available = false;
            if is_referral {
                reply.add_authority(record(".", 600, RData::NS(NS(name("root.example")))));
            }
            reply
        });
        let working = slow(Request::usual);
        let site = layout.start_with(|| node([&lame, &working]));
        for name in names(30, "example") {
            assert_eq!(site.udp().resolve(&name), address_of(&name));
        }
        assert!((1..15).contains(&lame.total()), "{}", lame.total());
    }
}

fn servfail_is_the_names_fault_until_it_is_general(layout: Layout) {
    let [a, b] =
        [(); 2].map(|()| Upstream::scripted(|request| request.reply(ResponseCode::ServFail)));
    let site = layout.start_with(|| node([&a, &b]));
    for name in names(5, "broken.example") {
        for rtype in [RecordType::A, RecordType::AAAA, RecordType::HTTPS] {
            assert_servfail(&site.udp().ask(&Query::new(&name, rtype)));
        }
    }
    assert!(!is_unhealthy(&site, &a) && !is_unhealthy(&site, &b));
    for name in names(60, "example") {
        assert_servfail(&site.udp().ask(&Query::a(&name)));
    }
    assert!(is_unhealthy(&site, &a) && is_unhealthy(&site, &b));
}

fn a_late_reply_is_cached_unless_it_was_flushed(layout: Layout) {
    let upstream = Upstream::start();
    let gate = hold_slow(&upstream, always(OLD, 600));
    let site = layout.start_with(|| Spec::node(&upstream).set("cache.failure_ttl", 60));
    let client = site.udp();
    let start = Instant::now();
    for reply in client.ask_all(["slow.flushed.example", "slow.example"].map(Query::a)) {
        assert_servfail(&reply);
    }
    assert!(start.elapsed() < Duration::from_secs(5));
    site.cluster.nodes[0]
        .cli(&["flush", "slow.flushed.example"])
        .success();
    upstream.script(always(NEW, 600));
    gate.open();
    wait_for("the late reply", || {
        client.ask(&Query::a("slow.example")).addresses() == [OLD]
    });
    assert_eq!(client.resolve("slow.flushed.example"), NEW);
}

fn upstream_timeout_ends_the_wait(layout: Layout) {
    let never = Gate::default();
    let upstream = Upstream::scripted(move |request| Action::send(request.usual()).behind(&never));
    let site = layout.start_with(|| Spec::node(&upstream).set("upstream_timeout", "500ms"));
    let start = Instant::now();
    assert_servfail(&site.udp().ask(&Query::a("www.example")));
    assert!((500..3000).contains(&start.elapsed().as_millis()));
}

fn listed_upstreams_are_a_primary_and_a_fallback(layout: Layout) {
    let primary = slow(always(OLD, 600));
    let fallback = Upstream::scripted(always(NEW, 600));
    let site = layout.start_with(|| node([&primary, &fallback]).set("upstream_order", "listed"));
    let client = site.udp();
    // A stall of the machine may bring in the fallback now and then.
    assert!(old_answers(&client, "up.example") >= 27);

    primary.script(|request| request.reply(ResponseCode::Refused));
    let before = primary.total();
    assert_eq!(old_answers(&client, "down.example"), 0);
    assert!(primary.total() - before < 20);

    primary.script(always(OLD, 600));
    let mut round = 0;
    wait_for("the primary to be back in use", || {
        round += 1;
        sleep(Duration::from_millis(100));
        old_answers(&client, &format!("back{round}.example")) >= 27
    });
}

fn a_zone_and_a_view_have_their_own_order(layout: Layout) {
    let primary = slow(always(OLD, 600));
    let fallback = Upstream::scripted(always(NEW, 600));
    let both = format!("[\"{}\", \"{}\"]", primary.addr(), fallback.addr());
    let site = layout.start_with(|| {
        node([&primary, &fallback]).config(format!(
            "forward: [{{zone: corp, upstreams: {both}, upstream_order: listed}}]\n\
             views: [{{name: office, clients: [127.8.0.0/24], upstream_order: listed}}]"
        ))
    });
    let office = Client::connect_from([127, 8, 0, 4].into(), Transport::Udp, site.dns_addr());
    assert!(old_answers(&site.udp(), "example") <= 10);
    assert!(old_answers(&site.udp(), "corp") >= 27);
    assert!(old_answers(&office, "example") >= 27);
}
