//! Routing and membership, with real processes.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};

use cluster_tests::dns::{self, names};
use cluster_tests::{Address, Client, Running, http_get, port};
use cluster_tests::{
    Cluster, Process, Query, Spec, Transport, Upstream, address_of, binary, free_port, wait_for,
};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

#[test]
fn each_name_goes_to_the_owner_that_the_scheme_gives() {
    let upstreams = [(); 3].map(|()| Upstream::start());
    let cluster = Cluster::of(upstreams.iter().map(Spec::node), [Spec::router()]);
    let names = names(300, "placed.example");
    assert_resolves(cluster.router(), &names);
    for name in &names {
        let owner = placed(name, &[0, 1, 2]);
        let asked = upstreams.each_ref().map(|upstream| upstream.count(name));
        assert_eq!(
            asked,
            [0, 1, 2].map(|node| usize::from(node == owner)),
            "{name}"
        );
        assert_eq!(cluster.owner_of(&name.to_uppercase()), owner, "{name}");
    }
}

#[test]
fn a_killed_node_is_covered_by_the_others_and_gets_its_names_back() {
    let upstreams = [(); 3].map(|()| Upstream::start());
    let mut cluster = Cluster::of(upstreams.iter().map(Spec::node), [Spec::uncached_router()]);
    let names = names(120, "moved.example");
    let locate = |cluster: &Cluster| {
        names
            .iter()
            .map(|name| cluster.router().locate(name))
            .collect::<Vec<_>>()
    };
    let before = locate(&cluster);
    assert_resolves(cluster.router(), &names);

    cluster.nodes[0].kill();
    assert_resolves(cluster.router(), &names);
    cluster.wait_for_live(2);
    assert_resolves(cluster.router(), &names);
    for ((name, before), now) in names.iter().zip(&before).zip(locate(&cluster)) {
        if before.owner == "node-0" {
            assert_eq!(
                (Some(&now.owner), now.level),
                (before.standby.as_ref(), 2),
                "{name}"
            );
            assert_eq!(
                now.owner,
                format!("node-{}", placed(name, &[1, 2])),
                "{name}"
            );
        } else {
            assert_eq!((&now.owner, now.level), (&before.owner, 1), "{name}");
            assert_eq!(
                upstreams
                    .iter()
                    .map(|upstream| upstream.count(name))
                    .sum::<usize>(),
                1,
                "{name}"
            );
        }
    }

    cluster.nodes[0].restart();
    cluster.wait_for_live(3);
    assert_eq!(locate(&cluster), before);
    assert_resolves(cluster.router(), &names);
    let fresh = dns::names(60, "fresh.example");
    assert_resolves(cluster.router(), &fresh);
    for name in &fresh {
        assert_eq!(upstreams[placed(name, &[0, 1, 2])].count(name), 1, "{name}");
    }
}

#[test]
fn two_routers_agree_on_every_name_before_and_after_a_death() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start(3, 2, &upstream);
    let assert_agreement = |cluster: &Cluster, zone| {
        let (names, before) = (names(500, zone), upstream.total());
        cluster
            .routers
            .iter()
            .for_each(|router| assert_resolves(router, &names));
        assert_eq!(
            upstream.total() - before,
            names.len(),
            "the second router finds what the first one fetched"
        );
        for name in &names[..50] {
            assert_eq!(
                cluster.routers[0].locate(name),
                cluster.routers[1].locate(name),
                "{name}"
            );
            assert_eq!(
                cluster.routers[0].locate(name),
                cluster.nodes[2].locate(name),
                "{name}"
            );
        }
    };
    assert_agreement(&cluster, "before.example");
    cluster.nodes[1].kill();
    cluster.wait_for_live(2);
    assert_agreement(&cluster, "after.example");
}

#[test]
fn a_router_keeps_watching_when_its_only_seed_dies() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start(2, 0, &upstream);
    let router = Spec::router().join(cluster.nodes[0].grpc_addr()).start();
    router.wait_for_metric("shardns_links_up", 2);
    cluster.nodes[0].kill();
    router.wait_for_metric(r#"shardns_nodes{state="live"}"#, 1);
    cluster.add_node(Spec::node(&upstream));
    router.wait_for_metric("shardns_links_up", 2);
    assert_resolves(&router, &names(60, "watched.example"));
}

#[test]
fn members_may_start_before_their_seed() {
    let upstream = Upstream::start();
    let seed = Spec::node(&upstream);
    let router = Spec::router().join(seed.grpc_addr()).spawn();
    let early = Spec::node(&upstream).join(seed.grpc_addr()).start();
    assert_resolves(&early, &names(5, "alone.example"));
    wait_for("the router's HTTP port", || {
        http_get(router.http_addr(), "/healthz").is_ok()
    });
    assert_eq!(
        (router.get("/healthz").status, router.is_ready()),
        (200, false)
    );

    let _seed = seed.start();
    early.wait_for_metric(r#"shardns_nodes{state="live"}"#, 2);
    router.wait_for_metric("shardns_links_up", 2);
    assert_resolves(&router, &names(60, "together.example"));
}

#[test]
fn a_node_of_another_cluster_is_refused() {
    let upstream = Upstream::start();
    let cluster = Cluster::start(1, 1, &upstream);
    let stranger = Spec::node(&upstream)
        .set("cluster.name", "elsewhere")
        .join(cluster.nodes[0].grpc_addr())
        .start();
    stranger.wait_for_log("elsewhere");
    for member in [&stranger, &cluster.nodes[0], cluster.router()] {
        assert_eq!(member.metric("shardns_nodes"), 1.0);
    }
}

#[test]
fn a_node_answers_names_that_it_does_not_own() {
    let upstream = Upstream::start();
    let cluster = Cluster::start(3, 0, &upstream);
    cluster
        .nodes
        .iter()
        .for_each(|node| assert_resolves(node, &names(30, "anywhere.example")));
}

#[test]
fn the_main_binary_is_a_router_too() {
    let upstream = Upstream::start();
    let (node, address) = (Spec::node(&upstream).start(), Address::claim());
    let flags = [
        "--threads",
        "1",
        "--bind",
        &address.ip().to_string(),
        "--join",
        &node.grpc_addr().to_string(),
    ];
    let mut router = Running::spawn(binary("shardns").arg("router").args(flags));
    router.wait_until("it was ready", |_| {
        http_get(address.port(port::HTTP), "/readyz").is_ok_and(|r| r.status == 200)
    });
    let client = Client::connect(Transport::Udp, address.port(port::DNS));
    assert_eq!(client.resolve("www.example"), address_of("www.example"));
}

#[test]
fn everything_works_over_ipv6() {
    let ip = IpAddr::from(Ipv6Addr::LOCALHOST);
    let upstream = Upstream::at((ip, free_port(ip)).into());
    let on_ipv6 = |spec: Spec| {
        let listeners = [
            "listen.dns",
            "listen.batch",
            "listen.grpc",
            "listen.link",
            "listen.http",
        ];
        listeners
            .into_iter()
            .fold(spec.bind(ip), |spec, key| spec.set(key, free_port(ip)))
    };
    let cluster = Cluster::of(
        (0..2).map(|_| on_ipv6(Spec::node(&upstream))),
        [on_ipv6(Spec::router())],
    );
    let names = names(40, "six.example");
    assert_resolves(cluster.router(), &names);
    assert_eq!(upstream.total(), names.len());
    assert_resolves(&cluster.nodes[1], &names);
}

#[test]
fn names_outlive_the_merges_of_a_growing_index() {
    let upstream = Upstream::start();
    let node = Spec::node(&upstream).start();
    let names = names(40_000, "merged.example");
    let expected: Vec<_> = names.iter().map(|name| address_of(name)).collect();
    for (names, expected) in names.chunks(1000).zip(expected.chunks(1000)) {
        assert!(
            node.batch(Transport::Tcp).resolve(names).values == expected,
            "wrong addresses from {}",
            names[0]
        );
    }
    assert!(
        node.batch(Transport::Tcp).resolve(&names).first == expected,
        "not every name is cached and right"
    );
    let mut asked = HashMap::new();
    upstream
        .requests()
        .iter()
        .for_each(|request| *asked.entry(request.name().clone()).or_insert(0) += 1);
    assert_eq!((asked.len(), asked.values().max()), (names.len(), Some(&1)));
}

/// Checks every name over DNS and the batch protocol, on UDP and TCP.
#[track_caller]
fn assert_resolves(server: &Process, names: &[String]) {
    let expected: Vec<_> = names.iter().map(|name| address_of(name)).collect();
    for transport in Transport::BOTH {
        let replies = server
            .client(transport)
            .ask_all(names.iter().map(|name| Query::a(name)));
        assert_eq!(
            replies
                .iter()
                .map(|reply| reply.address())
                .collect::<Vec<_>>(),
            expected
        );
        let batch = server.batch(transport);
        assert_eq!(
            names
                .chunks(40)
                .flat_map(|names| batch.resolve(names).values)
                .collect::<Vec<_>>(),
            expected
        );
    }
}

/// The place of `name` in a row of these nodes, worked out from the scheme's description.
fn placed(name: &str, nodes: &[usize]) -> usize {
    let hash = xxh3_64(&dns::wire(&dns::name(name)));
    let mut row = nodes.to_vec();
    row.sort_by_key(|node| {
        xxh3_64_with_seed(format!("node-{node}").as_bytes(), (hash >> 32) % 512)
    });
    row[(((hash & 0xffff_ffff) * row.len() as u64) >> 32) as usize]
}
