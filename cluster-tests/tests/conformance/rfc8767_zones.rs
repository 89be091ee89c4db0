//! RFC 8767: a zone's own limits on expired answers.

use cluster_tests::batch::UPSTREAM_FAILED;
use cluster_tests::dns::ResponseCode;
use cluster_tests::{Layout, Process, Query, Site, Spec, Upstream, every_layout, wait_for};

use crate::support::{OLD, always, assert_servfail, batch_value, outlive};

every_layout!(a_zone_limits_its_stale_answers);

fn a_zone_limits_its_stale_answers(layout: Layout) {
    let upstream = Upstream::scripted(always(OLD, 1));
    let site = start_and_expire(layout, &upstream);
    upstream.script(|request| request.reply(ResponseCode::ServFail));
    assert_limits(&site);
}

#[test]
fn a_router_without_nodes_keeps_to_them() {
    let upstream = Upstream::scripted(always(OLD, 1));
    let mut site = start_and_expire(Layout::ThroughRouter, &upstream);
    for node in &mut site.cluster.nodes {
        node.kill();
    }
    wait_for("a stale answer", || {
        site.udp().ask(&Query::a("a.long")).code() == ResponseCode::NoError
    });
    assert_limits(&site);
}

fn start_and_expire(layout: Layout, upstream: &Upstream) -> Site {
    let address = upstream.addr();
    let rules = format!(
        "[{{zone: long, upstreams: [{address}], max_stale: 1h}}, \
          {{zone: brief, upstreams: [{address}], max_stale: 1h, max_ttl: 5s}}, \
          {{zone: never, upstreams: [{address}], max_stale: 0s}}]"
    );
    let site = layout.start_with(|| {
        Spec::node(upstream)
            .set("forward", &rules)
            .set("cache.max_stale", "1s")
    });
    for host in ["a.long", "a.brief", "a.never", "a.example"] {
        assert_eq!(site.udp().resolve(host), OLD);
    }
    outlive(2);
    site
}

fn assert_limits(server: &Process) {
    for (host, ttl) in [("a.long", 30), ("a.brief", 5)] {
        let reply = server.udp().ask(&Query::a(host));
        assert_eq!((reply.address(), reply.ttl()), (OLD, ttl), "{host}");
    }
    for host in ["a.never", "a.example"] {
        assert_servfail(&server.udp().ask(&Query::a(host)));
        assert_eq!(batch_value(server, host), UPSTREAM_FAILED);
    }
}
