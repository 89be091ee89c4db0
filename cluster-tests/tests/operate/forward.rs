//! `forward`: upstreams for each zone.

use cluster_tests::dns::ResponseCode;
use cluster_tests::{Layout, Query, Spec, Transport, Upstream, every_layout};

use crate::support::{mark, marked};

every_layout!(the_longest_suffix_wins);

fn the_longest_suffix_wins(layout: Layout) {
    let [rest, short, long] = [1, 2, 3].map(marked);
    let (short, long) = (short.addr(), long.addr());
    let rules = format!(
        "[{{zone: local, upstreams: [{short}]}}, {{zone: Cluster.Local., upstreams: [{long}]}}]"
    );
    let site = layout.start_with(|| Spec::node(&rest).set("forward", &rules));
    let names = [
        "local.example",
        "nas.local",
        "mycluster.local",
        "cluster.local",
        "db.svc.CLUSTER.local",
    ];
    let expected = [1, 2, 2, 3, 3].map(mark);
    assert_eq!(names.map(|name| site.udp().resolve(name)), expected);
    assert_eq!(
        site.batch(Transport::Udp)
            .resolve(&names.map(|name| format!("x.{name}")))
            .values,
        expected
    );
}

#[test]
fn a_zone_has_its_own_ttl_bounds() {
    let upstream = Upstream::scripted(|request| match &*request.label() {
        "gone" => request.denial(ResponseCode::NXDomain, 900),
        "brief" => request.usual_for(5),
        _ => request.usual_for(900),
    });
    let bounds = "min_ttl: 20s, max_ttl: 30s, max_negative_ttl: 25s";
    let rule = format!(
        "[{{zone: cluster.local, upstreams: [{}], {bounds}}}]",
        upstream.addr()
    );
    let node = Spec::node(&upstream)
        .set("forward", rule)
        .set("cache.max_ttl", "10m")
        .start();
    let ttls = |zone| {
        ["www", "brief", "gone"]
            .map(|host| node.udp().ask(&Query::a(&format!("{host}.{zone}"))).ttl())
    };
    assert_eq!(ttls("cluster.local"), [30, 20, 25]);
    assert_eq!(ttls("example")[..2], [600, 5]);
    assert!(node.udp().ask(&Query::a("gone.example")).ttl() > 500);
}

#[test]
fn a_failing_zone_does_not_leak_to_the_other_upstreams() {
    let (rest, failing) = (
        marked(1),
        Upstream::scripted(|request| request.reply(ResponseCode::ServFail)),
    );
    let node = Spec::node(&rest)
        .set(
            "forward",
            format!("[{{zone: corp, upstreams: [{}]}}]", failing.addr()),
        )
        .start();
    assert_eq!(
        node.udp().ask(&Query::a("secret.corp")).code(),
        ResponseCode::ServFail
    );
    assert_eq!((rest.total(), failing.count("secret.corp") > 0), (0, true));
}
