//! The flood shield beside search lists, and before zones that never say NXDOMAIN.

use std::time::Instant;

use cluster_tests::dns::{RecordType, ResponseCode};
use cluster_tests::{
    Layout, PATIENCE, Query, Reply, Site, Spec, Upstream, address_of, every_layout,
};

every_layout!(
    search_list_misses_get_nxdomain_and_hide_no_flood,
    floods_that_meet_no_nxdomain_are_limited,
);

const THRESHOLD: u32 = 40;
const BURST: usize = 300;

fn start(layout: Layout) -> (Upstream, Site) {
    let upstream = Upstream::scripted(|request| {
        let name = request.name().to_string();
        if request.label().starts_with("real") && request.rtype() == RecordType::A {
            request.usual()
        } else if name.ends_with(".empty.example.") {
            request.denial(ResponseCode::NoError, 300)
        } else if name.ends_with(".broken.example.") {
            request.reply(ResponseCode::ServFail)
        } else {
            request.denial(ResponseCode::NXDomain, 300)
        }
    });
    let site =
        layout.start_with(|| Spec::node(&upstream).set("shield.nxdomain_per_second", THRESHOLD));
    (upstream, site)
}

/// Asks for made-up names below `zone` until 4 in 5 of a burst stay off the upstream. Returns all replies.
#[track_caller]
fn flood_until_held(site: &Site, upstream: &Upstream, zone: &str) -> Vec<Reply> {
    let started = Instant::now();
    let client = site.udp();
    let mut replies = Vec::new();
    loop {
        let before = upstream.total();
        replies.extend(client.ask_all((0..BURST).map(|_| {
            let label: String = (0..10).map(|_| rand::random_range('a'..='z')).collect();
            Query::a(&format!("{label}.{zone}"))
        })));
        if (upstream.total() - before) * 5 <= BURST {
            return replies;
        }
        assert!(started.elapsed() < PATIENCE, "{zone} is not shielded");
    }
}

fn search_list_misses_get_nxdomain_and_hide_no_flood(layout: Layout) {
    let (upstream, site) = start(layout);
    for zone in ["de.corp.example", "co.za.corp.example", "com.corp.example"] {
        for reply in flood_until_held(&site, &upstream, zone) {
            assert_eq!(reply.code(), ResponseCode::NXDomain, "{reply:?}");
        }
    }
    for name in ["real.corp.example", "real.prod.corp.example"] {
        assert_eq!(site.udp().resolve(name), address_of(name));
    }
}

fn floods_that_meet_no_nxdomain_are_limited(layout: Layout) {
    let (upstream, site) = start(layout);
    for zone in ["empty.example", "broken.example"] {
        let known = format!("real.{zone}");
        site.udp().resolve(&known);
        for reply in flood_until_held(&site, &upstream, zone) {
            assert_ne!(reply.code(), ResponseCode::NXDomain);
        }
        site.udp().ask(&Query::new(&known, RecordType::AAAA));
        assert!(upstream.count(&known) >= 2, "a known name is forwarded");
    }
}
