//! The flood shield.

use std::thread::sleep;
use std::time::{Duration, Instant};

use cluster_tests::dns::{ResponseCode, names};
use cluster_tests::{Client, Cluster, Layout, PATIENCE, Process, Query, Reply, Spec, Upstream};
use cluster_tests::{address_of, every_layout};

use crate::support::{BLOCKED, explains};

every_layout!(a_flood_stays_off_the_upstream_while_real_names_resolve);

const THRESHOLD: u32 = 50;
/// Queries a second: well above the threshold on each of three nodes.
const RATE: u32 = 600;
const BURST: u32 = 60;
const ACTIVE: &str = r#"shardns_flood_patterns{state="active"}"#;

fn a_flood_stays_off_the_upstream_while_real_names_resolve(layout: Layout) {
    let upstream = sparse_zone();
    assert_kiosk_flood_is_held(&layout.start_with(|| touchy(&upstream)), &upstream, RATE);
}

#[test]
#[ignore = "needs a free core, to flood at over 1,000 names a second"]
fn the_default_threshold_holds_a_flood() {
    let upstream = sparse_zone();
    assert_kiosk_flood_is_held(&Spec::node(&upstream).start(), &upstream, 4000);
}

#[test]
fn several_patterns_are_learnt_at_once() {
    let upstream = sparse_zone();
    let node = touchy(&upstream).start();
    let shapes = [
        "kiosk*.example",
        "*-printer.example",
        "cam*feed.shop.example.com",
    ];
    let mut flood = Flood::new(&node, RATE, || {
        shapes[rand::random_range(..shapes.len())].replace('*', &letters())
    });
    flood.until("three patterns", || node.metric(ACTIVE) >= 3.0);

    let status = node.cli(&["status"]).success();
    assert!(
        shapes.iter().all(|shape| status.contains(shape)),
        "{status}"
    );
    let replies = flood.lasting(Duration::from_secs(1));
    let blocked = replies
        .iter()
        .filter(|reply| reply.extended_error() == Some(BLOCKED))
        .count();
    assert!(
        blocked * 100 >= replies.len() * 95,
        "{blocked} of {} were blocked",
        replies.len()
    );
    for name in ["shop7.example", "www.shop.example.com"] {
        assert_eq!(node.udp().resolve(name), address_of(name));
    }
}

#[test]
fn random_prefixes_are_limited_and_never_denied() {
    let upstream = sparse_zone();
    let node = touchy(&upstream).start();
    node.udp().resolve("kiosk-north.example");
    let mut flood = Flood::new(&node, RATE, || format!("{}.example", letters()));
    let mut replies = flood.until("a limit on the zone", || node.metric(ACTIVE) > 0.0);
    replies.extend(flood.lasting(Duration::from_millis(1100)));

    let (denied, limited): (Vec<_>, Vec<_>) = replies
        .iter()
        .partition(|reply| reply.code() == ResponseCode::NXDomain);
    assert_eq!(
        denied.len(),
        upstream.total() - 1,
        "every NXDOMAIN is the upstream's"
    );
    assert!(
        limited.len() > denied.len() / 2,
        "{} limited, {} passed",
        limited.len(),
        denied.len()
    );
    assert!(limited.iter().all(|reply| reply.code() == ResponseCode::ServFail && explains(reply, "unknown names")));
    assert_eq!(
        node.metric(r#"shardns_filtered_total{reason="flood_rate"}"#) as usize,
        limited.len()
    );
    for name in ["kiosk-north.example", "www.example.org"] {
        assert_eq!(node.udp().resolve(name), address_of(name));
    }
}

#[test]
fn a_pattern_reaches_the_other_nodes_and_rests_when_the_flood_ends() {
    let upstream = sparse_zone();
    let cluster = Cluster::of([touchy(&upstream), touchy(&upstream)], []);
    let (flooded, spared) = (&cluster.nodes[0], &cluster.nodes[1]);
    let mut flood = Flood::new(flooded, RATE, kiosk);
    flood.until("the pattern on the other node", || {
        spared.metric(ACTIVE) == 1.0
    });

    // Far too few to teach it anything.
    let replies = spared
        .udp()
        .ask_all((0..20).map(|_| Query::a(&kiosk()).edns()));
    let blocked = replies
        .iter()
        .filter(|reply| reply.extended_error() == Some(BLOCKED))
        .count();
    assert!(blocked >= 15, "{blocked} of 20 were blocked");
    assert_eq!(
        spared.metric(r#"shardns_filtered_total{reason="flood_pattern"}"#) as usize,
        blocked
    );
    let status = flooded.cli(&["status"]).success();
    let rows: Vec<Vec<_>> = status
        .lines()
        .map(|line| line.split_whitespace().collect())
        .collect();
    let is_shown = |row: &Vec<&str>| {
        row.len() == 4 && row[0].starts_with("kiosk*.example") && row[1] == "node-1"
    };
    assert!(
        rows.iter()
            .any(|row| is_shown(row) && row[3] == blocked.to_string()),
        "{status}"
    );

    spared.wait_for_metric(r#"shardns_flood_patterns{state="idle"}"#, 1);
    let replies = spared
        .udp()
        .ask_all((0..20).map(|_| Query::a(&kiosk()).edns()));
    assert!(
        replies.iter().all(|reply| reply.authorities.len() == 1),
        "an idle pattern blocks nothing"
    );
}

#[test]
fn popular_names_outlast_a_flood_of_ten_times_the_cache() {
    const ENTRIES: usize = 400;
    let upstream = sparse_zone();
    let node = touchy(&upstream)
        .set("shield.enabled", false)
        .set("cache.max_entries", ENTRIES)
        .start();
    let popular = || {
        names(50, "example.org")
            .into_iter()
            .map(|name| Query::a(&format!("www.{name}")))
    };
    for _ in 0..3 {
        node.udp().ask_all(popular());
    }
    node.udp()
        .ask_all((0..10 * ENTRIES).map(|_| Query::a(&kiosk())));
    let asked = upstream.total();
    assert!(
        asked >= 10 * ENTRIES,
        "with the shield off, the whole flood meets the cache"
    );

    assert!(
        node.udp()
            .ask_all(popular())
            .iter()
            .all(|reply| reply.addresses().len() == 1)
    );
    assert_eq!(upstream.total(), asked, "the popular names are hits");
    assert!(node.metric("shardns_cache_entries") as usize <= ENTRIES);
}

#[test]
fn search_paths_and_reverse_look_ups_are_no_flood() {
    let upstream = sparse_zone();
    let node = touchy(&upstream).start();
    let octet = rand::random::<u8>;
    let shapes: [&dyn Fn() -> String; 4] = [
        &|| format!("api.{}.com.default.svc.cluster.local", letters()),
        &|| format!("db-{}.svc.cluster.local", letters()),
        &|| format!("{}.{}.{}.10.in-addr.arpa", octet(), octet(), octet()),
        &|| {
            (0..24)
                .map(|_| format!("{:x}.", octet() % 16))
                .collect::<String>()
                + "8.b.d.0.1.0.0.2.ip6.arpa"
        },
    ];
    let send = |shape: &dyn Fn() -> String| {
        node.udp()
            .ask_all((0..8 * THRESHOLD).map(|_| Query::a(&shape())))
    };
    for shape in shapes {
        assert!(
            send(shape).iter().all(|reply| reply.authorities.len() == 1),
            "{} was shielded",
            shape()
        );
    }
    assert_eq!(node.metric("shardns_flood_patterns"), 0.0);

    send(&kiosk);
    assert_eq!(
        node.metric("shardns_flood_patterns"),
        1.0,
        "as many made-up names are a flood"
    );
}

#[track_caller]
fn assert_kiosk_flood_is_held(server: &Process, upstream: &Upstream, rate: u32) {
    server.udp().resolve("kiosk-north.example");
    let mut flood = Flood::new(server, rate, kiosk);
    println!(
        "the flood began at {} names a second",
        flood.lasting(Duration::from_secs(3)).len() / 3
    );

    let (before, mut replies) = (upstream.total(), Vec::new());
    let real = ["www.example", "kiosk-north.example", "shop7.example"];
    for name in real {
        replies.extend(flood.lasting(Duration::from_millis(350)));
        assert_eq!(server.udp().resolve(name), address_of(name));
    }
    assert_eq!(
        upstream.count("kiosk-north.example"),
        2,
        "it had expired, and was let through"
    );
    let (sent, passed) = (replies.len(), upstream.total() - before - real.len());
    println!(
        "after 3 s, {passed} of {sent} went upstream: {:.2}%",
        100.0 * passed as f64 / sent as f64
    );
    assert!(passed * 20 <= sent, "{passed} of {sent} went upstream");
    assert!(
        replies
            .iter()
            .all(|reply| reply.code() == ResponseCode::NXDomain)
    );
    let is_blocked =
        |reply: &&Reply| reply.extended_error() == Some(BLOCKED) && reply.authorities.is_empty();
    assert_eq!(
        replies.iter().filter(is_blocked).count(),
        sent - passed,
        "blocked names say why, and have no SOA"
    );
}

/// An upstream that knows a few names, of which `kiosk-north` lasts a second.
fn sparse_zone() -> Upstream {
    Upstream::scripted(|request| match &*request.label() {
        "www" | "shop7" => request.usual(),
        "kiosk-north" => request.usual_for(1),
        _ => request.denial(ResponseCode::NXDomain, 300),
    })
}

fn touchy(upstream: &Upstream) -> Spec {
    Spec::node(upstream).set("shield.nxdomain_per_second", THRESHOLD)
}

fn letters() -> String {
    (0..10).map(|_| rand::random_range('a'..='z')).collect()
}

fn kiosk() -> String {
    format!("kiosk{}.example", letters())
}

/// Made-up names, at no more than a given rate.
struct Flood<F> {
    client: Client,
    interval: Duration,
    name: F,
}

impl<F: Fn() -> String> Flood<F> {
    fn new(server: &Process, per_second: u32, name: F) -> Self {
        Self {
            client: server.udp(),
            interval: Duration::from_secs(BURST.into()) / per_second,
            name,
        }
    }

    fn lasting(&mut self, time: Duration) -> Vec<Reply> {
        let start = Instant::now();
        self.until("the end", || start.elapsed() >= time)
    }

    #[track_caller]
    fn until(&mut self, what: &str, holds: impl Fn() -> bool) -> Vec<Reply> {
        let (start, mut replies) = (Instant::now(), Vec::new());
        let mut due = start;
        while !holds() {
            assert!(start.elapsed() < PATIENCE, "flooded in vain for {what}");
            sleep(due.saturating_duration_since(Instant::now()));
            due += self.interval;
            replies.extend(
                self.client
                    .ask_all((0..BURST).map(|_| Query::a(&(self.name)()).edns())),
            );
        }
        replies
    }
}
