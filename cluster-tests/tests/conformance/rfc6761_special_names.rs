//! RFC 6761, 7686 and 9462: names that no upstream is asked for.

use std::net::{Ipv4Addr, Ipv6Addr};

use cluster_tests::batch::NO_SUCH_NAME;
use cluster_tests::dns::RecordType::{A, AAAA, MX, PTR, SOA, SVCB};
use cluster_tests::dns::ResponseCode::{NXDomain, NoError};
use cluster_tests::dns::{Name, cname, record};
use cluster_tests::{Cluster, Layout, Query, Spec, Upstream, every_layout, wait_for};

use crate::support::{
    FORGED, NEW, OLD, always, assert_servfail, batch_value, miss_and_hits, types,
};

every_layout!(
    special_names_are_answered_here,
    forward_and_local_data_come_first
);

fn special_names_are_answered_here(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    let reverse6 = Name::from(Ipv6Addr::LOCALHOST).to_ascii();
    for (host, rtype, code, data) in [
        ("localhost", A, NoError, Some("127.0.0.1")),
        ("a.b.LocalHost", AAAA, NoError, Some("::1")),
        ("localhost", MX, NoError, None),
        ("1.0.0.127.in-addr.arpa", PTR, NoError, Some("localhost.")),
        (&reverse6, PTR, NoError, Some("localhost.")),
        ("0.127.in-addr.arpa", PTR, NoError, None),
        ("2.0.0.127.in-addr.arpa", PTR, NXDomain, None),
        ("invalid", A, NXDomain, None),
        ("www.hidden.onion", A, NXDomain, None),
        ("_dns.resolver.arpa", SVCB, NoError, None),
    ] {
        for reply in miss_and_hits(&site, &Query::new(host, rtype)) {
            let given = reply
                .answers
                .first()
                .map(|record| record.data.to_string().to_lowercase());
            assert_eq!((reply.code(), given.as_deref()), (code, data), "{host}");
            assert_eq!(
                types(&reply.authorities) == [u16::from(SOA)],
                data.is_none()
            );
        }
    }
    assert_eq!(
        site.udp().ask(&Query::a("x.onion").class(3)).code(),
        NXDomain
    );
    for _ in 0..2 {
        assert_eq!(batch_value(&site, "app.localhost"), Ipv4Addr::LOCALHOST);
        assert_eq!(batch_value(&site, "x.invalid"), NO_SUCH_NAME);
    }
    assert_eq!(upstream.total(), 0);

    for host in [
        "localhost.example",
        "notonion",
        "x\x05onion",
        "1.0.0.10.in-addr.arpa",
        "1.1.168.192.in-addr.arpa",
    ] {
        site.udp().ask(&Query::new(host, PTR));
        assert_eq!(upstream.count(host), 1, "{host}");
    }
}

fn forward_and_local_data_come_first(layout: Layout) {
    let upstream = Upstream::scripted(always(OLD, 60));
    let rules = ["onion", "dev.localhost", "in-addr.arpa", "."]
        .map(|zone| format!("{{zone: '{zone}', upstreams: [{}]}}", upstream.addr()));
    let site = layout.start_with(|| {
        let spec = Spec::node(&upstream);
        spec.write("hosts", format!("{NEW} app.localhost"));
        spec.config(format!(
            "local: {{hosts: [hosts]}}\nforward: [{}]",
            rules.join(",")
        ))
    });
    assert_eq!(
        ["x.onion", "a.dev.localhost", "app.localhost", "b.localhost"]
            .map(|host| site.udp().resolve(host)),
        [OLD, OLD, NEW, Ipv4Addr::LOCALHOST]
    );
    site.udp().ask(&Query::new("1.0.0.127.in-addr.arpa", PTR));
    site.udp().ask(&Query::a("x.invalid"));
    assert_eq!(upstream.total(), 2);
}

#[test]
fn a_routers_fallback_has_no_say_in_them() {
    let upstream = Upstream::start();
    let fallback = Upstream::scripted(|request| match &*request.label() {
        "alias" => request.answer([
            request.record(60, cname("x.onion")),
            record("x.onion", 60, FORGED),
        ]),
        _ => always(NEW, 60)(request),
    });
    let router = Spec::router().set("fallback.upstreams", format!("[{}]", fallback.addr()));
    let mut cluster = Cluster::of([Spec::node(&upstream)], [router]);
    let client = cluster.router().udp();
    client.resolve("first.example");
    cluster.nodes[0].kill();
    wait_for("the fallback", || {
        client.ask(&Query::a("www.example")).addresses() == [NEW]
    });
    for host in [
        "localhost",
        "x.onion",
        "x.invalid",
        "resolver.arpa",
        "1.0.0.127.in-addr.arpa",
    ] {
        client.ask(&Query::a(host));
        batch_value(cluster.router(), host);
        assert_eq!(fallback.count(host), 0, "{host}");
    }
    assert_servfail(&client.ask(&Query::a("alias.example")));
    assert_eq!(fallback.count("alias.example"), 1);
}
