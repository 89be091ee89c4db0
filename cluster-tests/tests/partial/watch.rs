//! Which nodes a router finds, and whose word it takes.

use std::net::{IpAddr, Ipv4Addr};

use cluster_tests::dns::names;
use cluster_tests::{Cluster, Load, Netns, Process, Query, Spec, Upstream, address_of, wait_for};

const LIVE: &str = r#"shardns_nodes{state="live"}"#;
const DEAD: &str = r#"shardns_nodes{state="dead"}"#;
const BRIDGE: Ipv4Addr = Ipv4Addr::new(10, 53, 0, 254);

#[test]
#[ignore = "needs root, iproute2 and iptables"]
fn the_watched_node_is_cut_from_its_peers_and_upstream_but_not_from_the_router() {
    let switch = Netns::create();
    switch.exec("ip link add lan up type bridge");
    switch.exec(&format!("ip address add {BRIDGE}/24 dev lan"));
    let hosts = [0, 1, 2, 3, 4].map(|index| plug_in(&switch, index));
    let upstream = switch.enter(|| Upstream::at((BRIDGE, 53).into()));
    let place = |spec: Spec, host: u8| {
        spec.netns(&hosts[usize::from(host)])
            .bind(address(host))
            .set("cluster.insecure", true)
    };
    let cluster = Cluster::of((0..3).map(|host| place(Spec::node(&upstream), host)), []);
    let start_router = |host| {
        let router = place(Spec::uncached_router(), host)
            .join(cluster.nodes[0].grpc_addr())
            .start();
        router.wait_for_metric("shardns_links_up", 3);
        router
    };
    let early = start_router(3);
    let names = names(150, "cut.example");
    ask(&early, &names);
    let fetched = upstream.total();

    let load = Load::start(&early, &names, 75);
    let far = format!("{},{},{BRIDGE}", address(1), address(2));
    hosts[0].exec(&format!("iptables --wait -A INPUT -s {far} -j DROP"));
    hosts[0].exec(&format!("iptables --wait -A OUTPUT -d {far} -j DROP"));
    cluster.nodes[0].wait_for_metric(LIVE, 1);
    cluster.nodes[1].wait_for_metric(LIVE, 2);
    load.run_for(names.len());
    assert_eq!(early.metric(LIVE), 3.0);
    let outcome = load.finish();
    assert_eq!(outcome.lost(), 0, "{outcome}");

    let late = start_router(4);
    ask(&late, &names);
    assert_eq!(upstream.total(), fetched);
}

#[test]
fn all_nodes_go_and_one_that_is_no_join_target_comes_back() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start(2, 0, &upstream);
    let router = Spec::uncached_router()
        .join(cluster.nodes[0].grpc_addr())
        .start();
    cluster.nodes[1].terminate();
    router.wait_for_metric(DEAD, 1);
    cluster.nodes[0].kill();
    wait_for("the router to be unready", || !router.is_ready());

    cluster.nodes[1].restart();
    wait_for("the router to find the node", || router.is_ready());
    ask(&router, &names(20, "back.example"));
}

#[test]
fn a_stranger_at_a_dead_nodes_address_is_not_taken_for_it() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start_uncached(2, 1, &upstream);
    cluster.nodes[1].kill();
    cluster.router().wait_for_metric(DEAD, 1);
    let stranger = Spec::node(&upstream)
        .name("stranger")
        .bind(cluster.nodes[1].ip())
        .start();

    // This takes 3 seconds, in which the node and the router both call the dead node's address.
    let load = Load::start(cluster.router(), &names(300, "reused.example"), 100);
    load.run_for(300);
    let outcome = load.finish();
    assert_eq!(outcome.lost(), 0, "{outcome}");
    assert_eq!(stranger.metric("shardns_nodes"), 1.0);
    assert_eq!(cluster.nodes[0].metric(LIVE), 1.0);
    assert_eq!(cluster.router().metric(LIVE), 1.0);
}

/// Asks for every name, and checks its address.
#[track_caller]
fn ask(router: &Process, names: &[String]) {
    let replies = router
        .udp()
        .ask_all(names.iter().map(|name| Query::a(name)));
    for (name, reply) in names.iter().zip(replies) {
        assert_eq!(reply.address(), address_of(name), "{name}");
    }
}

/// Makes a host on the bridge of `switch`.
fn plug_in(switch: &Netns, index: u8) -> Netns {
    let host = Netns::create();
    switch.exec(&format!(
        "ip link add port{index} up master lan type veth peer name eth0 netns {}",
        host.name()
    ));
    host.exec(&format!("ip address add {}/24 dev eth0", address(index)));
    host.exec("ip link set eth0 up");
    host
}

fn address(host: u8) -> IpAddr {
    [10, 53, 0, 1 + host].into()
}
