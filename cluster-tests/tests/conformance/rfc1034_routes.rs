//! RFC 1034 5.3.3 and RFC 4035 3.1.4.1: each name of a chain, and a zone's DS, is asked of those who answer for it.

use std::net::Ipv4Addr;

use cluster_tests::batch::{NO_SUCH_NAME, UPSTREAM_FAILED};
use cluster_tests::dns::{
    Client, Message, RecordType, ResponseCode, cname, name, opaque, record, soa, wire,
};
use cluster_tests::{
    Address, Layout, Query, Reply, Request, Signal, Site, Spec, Transport, Upstream, every_layout,
    wait_for,
};

use crate::support::{
    FORGED, NEW, OLD, always, assert_servfail, batch_value, miss_and_hits, outlive, types,
};

every_layout!(
    a_target_is_resolved_by_its_own_route,
    a_chain_across_routes_is_bounded,
    ad_needs_every_part_and_signatures_stay_with_their_aliases,
    a_chain_follows_views_flushes_and_reloads,
    an_expired_part_makes_the_chain_stale,
    ds_is_asked_of_the_parent,
);

const LOCAL: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 77);

/// An alias, and an address for its target that the upstream has no say in.
fn alias_to(request: &Request, target: &str) -> Message {
    request.answer([
        request.record(600, cname(target)),
        record(target, 600, FORGED),
    ])
}

/// Asks twice over UDP and once over TCP. A router must not keep a joined answer, since it would not see a flush
/// of the chain's later names.
fn joined_replies(site: &Site, query: &Query) -> [Reply; 3] {
    let router_hits = || {
        (site.layout == Layout::ThroughRouter).then(|| site.metric("shardns_hot_answer_hits_total"))
    };
    let before = router_hits();
    let replies = [
        site.udp().ask(query),
        site.udp().ask(query),
        site.tcp().ask(query),
    ];
    assert_eq!(router_hits(), before, "the router has kept {query:?}");
    replies
}

fn start(layout: Layout, public: &Upstream, corp: &Upstream) -> Site {
    layout.start_with(|| {
        let spec = Spec::node(public);
        spec.write("hosts", format!("{LOCAL} nas.lan"));
        spec.config(format!(
            "local: {{hosts: [hosts]}}\nforward: [{{zone: corp.test, upstreams: [{}], max_ttl: 20s}}]",
            corp.addr()
        ))
    })
}

fn a_target_is_resolved_by_its_own_route(layout: Layout) {
    let public = Upstream::scripted(|request| match &*request.label() {
        "denied" => {
            let mut reply = request.denial(ResponseCode::NXDomain, 60);
            reply.answers = vec![
                request.record(600, cname("step.example")),
                record("step.example", 600, cname("db.corp.test")),
            ];
            reply
        }
        "forged" => alias_to(request, "DB.corp.test"),
        "dangling" => alias_to(request, "gone.corp.test"),
        "broken" => alias_to(request, "failing.corp.test"),
        "home" => alias_to(request, "nas.lan"),
        "hidden" => alias_to(request, "x.onion"),
        "back" => alias_to(request, "out.corp.test"),
        _ => always(NEW, 600)(request),
    });
    let corp = Upstream::scripted(|request| match &*request.label() {
        "out" => request.answer([request.record(600, cname("cdn.example"))]),
        "gone" => request.denial(ResponseCode::NXDomain, 60),
        "failing" => request.reply(ResponseCode::ServFail),
        _ => always(OLD, 600)(request),
    });
    let site = start(layout, &public, &corp);
    for (host, aliases, address) in [
        ("denied.example", 2, OLD),
        ("forged.example", 1, OLD),
        ("home.example", 1, LOCAL),
        ("out.corp.test", 1, NEW),
        ("back.example", 2, NEW),
    ] {
        assert_eq!(batch_value(&site, host), address, "{host}");
        for reply in joined_replies(&site, &Query::a(host)) {
            assert_eq!(reply.code(), ResponseCode::NoError, "{reply:?}");
            assert_eq!(reply.addresses(), [address], "{reply:?}");
            assert_eq!(reply.answers.len(), aliases + 1, "{reply:?}");
            assert!(
                reply.authorities.is_empty() && !reply.authoritative,
                "{reply:?}"
            );
        }
        assert_eq!(public.count(host) + corp.count(host), 1, "{host}");
    }
    assert_eq!(
        site.batch(Transport::Udp).resolve(&["back.example"]).first,
        [NEW]
    );
    let reply = site.udp().ask(&Query::a("forged.example"));
    assert!(
        reply.answers[0].ttl > 500 && reply.answers[1].ttl <= 20,
        "{reply:?}"
    );

    for (host, zone) in [
        ("dangling.example", "corp.test"),
        ("hidden.example", "onion"),
    ] {
        for reply in joined_replies(&site, &Query::a(host)) {
            assert_eq!(reply.code(), ResponseCode::NXDomain, "{reply:?}");
            assert_eq!(types(&reply.answers), [5]);
            assert_eq!(reply.authorities[0].name, name(zone));
        }
        assert_eq!(batch_value(&site, host), NO_SUCH_NAME);
    }
    miss_and_hits(&site, &Query::a("broken.example"))
        .iter()
        .for_each(assert_servfail);
    assert_eq!(public.count("db.corp.test") + corp.count("cdn.example"), 0);
}

fn a_chain_across_routes_is_bounded(layout: Layout) {
    // The first label is the number of aliases that are still to come.
    let count_down = |zone: &'static str| {
        Upstream::scripted(move |request| match request.label().parse::<u32>() {
            Ok(0) => always(OLD, 60)(request),
            Ok(left) => alias_to(request, &format!("{}.{zone}", left - 1)),
            Err(_) => alias_to(request, &format!("ring.{zone}")),
        })
    };
    let public = count_down("corp.test");
    let corp = count_down("example");
    let site = start(layout, &public, &corp);
    assert_eq!(site.udp().ask(&Query::a("8.example")).addresses(), [OLD]);
    for host in ["9.example", "ring.example"] {
        miss_and_hits(&site, &Query::a(host))
            .iter()
            .for_each(assert_servfail);
        assert_eq!(batch_value(&site, host), UPSTREAM_FAILED);
    }
    assert_eq!(corp.count("ring.corp.test"), 1);
}

fn ad_needs_every_part_and_signatures_stay_with_their_aliases(layout: Layout) {
    let signature = |owner: &str, covered: u8, labels: u8| {
        let fields = [&[0, covered, 13, labels][..], &[0; 14]].concat();
        record(
            owner,
            60,
            opaque(46, [fields, wire(&name("example")), vec![7; 64]].concat()),
        )
    };
    let public = Upstream::scripted(move |request| {
        let label = request.label();
        let target = format!("{label}.corp.test");
        let mut reply = alias_to(request, &target);
        let labels = if label == "wild" { 1 } else { 2 };
        reply
            .answers
            .push(signature(&format!("{label}.example"), 5, labels));
        reply.answers.push(signature(&target, 1, 3));
        let proof = |owner| record(owner, 60, opaque(47, [0, 0, 1, 0x40]));
        reply.authorities = vec![
            proof("a.example"),
            proof("a.test"),
            soa(name("test"), 60, 60),
        ];
        reply.metadata.authentic_data = label != "first";
        reply
    });
    let corp = Upstream::scripted(|request| {
        let mut reply = always(OLD, 60)(request);
        reply.metadata.authentic_data = request.label() != "second";
        reply
    });
    let site = start(layout, &public, &corp);
    for label in ["both", "first", "second", "wild"] {
        let query = Query::a(&format!("{label}.example")).edns().dnssec_ok();
        for reply in joined_replies(&site, &query) {
            assert_eq!(
                reply.authentic_data,
                matches!(label, "both" | "wild"),
                "{label}"
            );
            assert_eq!(types(&reply.answers), [5, 46, 1]);
            assert_eq!(
                reply.authorities.len(),
                usize::from(label == "wild"),
                "{reply:?}"
            );
        }
    }
}

fn a_chain_follows_views_flushes_and_reloads(layout: Layout) {
    let public = Upstream::scripted(|request| alias_to(request, "db.corp.test"));
    let corp = Upstream::scripted(always(OLD, 600));
    let staff = Address::claim();
    let rule = format!(
        "forward: [{{zone: corp.test, upstreams: [{}]}}]",
        corp.addr()
    );
    let view = format!(
        "views: [{{name: staff, clients: [{}], {rule}}}]",
        staff.ip()
    );
    let site = layout.start_with(|| Spec::node(&public).config(&view));
    let inside = Client::connect_from(staff.ip(), Transport::Udp, site.dns_addr());
    let outside = site.udp();
    for _ in 0..3 {
        assert_eq!(outside.resolve("www.example"), FORGED);
        assert_eq!(inside.resolve("www.example"), OLD);
    }

    corp.script(always(NEW, 600));
    site.cluster.nodes[0]
        .cli(&["flush", "db.corp.test"])
        .success();
    assert_eq!(inside.resolve("www.example"), NEW);
    assert_eq!(public.total(), 2);

    for (yaml, address) in [(&*rule, NEW), ("{}", FORGED)] {
        for node in &site.cluster.nodes {
            node.write("config.yaml", yaml);
            node.signal(Signal::HUP);
        }
        wait_for("the new route", || {
            outside.resolve("www.example") == address
        });
    }
}

fn an_expired_part_makes_the_chain_stale(layout: Layout) {
    let public = Upstream::scripted(|request| {
        request.answer([
            request.record(1, cname("db.corp.test")),
            record("db.corp.test", 1, FORGED),
        ])
    });
    let corp = Upstream::scripted(always(OLD, 600));
    let site = start(layout, &public, &corp);
    assert_eq!(site.udp().resolve("www.example"), OLD);
    public.script(|request| request.reply(ResponseCode::ServFail));
    outlive(1);
    for reply in miss_and_hits(&site, &Query::a("www.example").edns()) {
        assert_eq!(reply.addresses(), [OLD]);
        assert_eq!(reply.extended_error(), Some(3));
        assert!(
            reply.answers[0].ttl == 30 && reply.answers[1].ttl < 20,
            "{reply:?}"
        );
    }
}

fn ds_is_asked_of_the_parent(layout: Layout) {
    let public = Upstream::start();
    let corp = Upstream::start();
    let site = start(layout, &public, &corp);
    miss_and_hits(&site, &Query::new("corp.test", RecordType::DS));
    assert_eq!([public.count("corp.test"), corp.total()], [1, 0]);
    site.udp().ask(&Query::new("corp.test", RecordType::SOA));
    site.udp().ask(&Query::new("lab.corp.test", RecordType::DS));
    assert_eq!([public.total(), corp.total()], [1, 2]);
}
