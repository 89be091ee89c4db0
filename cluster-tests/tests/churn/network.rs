//! Faults of the network, between hosts of their own on a bridge that leads nowhere else.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Netns, Spec, Upstream};

use crate::support::{LIVE, PER_SECOND, Trial, assert_agreement};

const NODES: usize = 4;
/// The nodes' hosts, and then those of two routers.
const HOSTS: usize = NODES + 2;
const BRIDGE: Ipv4Addr = Ipv4Addr::new(10, 53, 0, 254);

#[test]
#[ignore = "needs root, iproute2 and iptables"]
fn a_node_is_cut_off() {
    let lan = Lan::start();
    let trial = Trial::start(&lan.cluster, &lan.upstream);
    let cut = Instant::now();
    lan.filter(1, "-A INPUT -i eth0 -j DROP");
    lan.filter(1, "-A OUTPUT -o eth0 -j DROP");
    assert_agreement(&lan.cluster.routers, 3, cut, 5);
    trial.run_for(PER_SECOND);
    lan.heal();
    assert!(
        trial.finish("cut off", 5.0) <= Duration::from_secs(1),
        "a query waited too long"
    );
}

#[test]
#[ignore = "needs root, iproute2 and iptables"]
fn both_sides_of_a_partition_serve_and_then_become_one() {
    let lan = Lan::start();
    let trial = Trial::start(&lan.cluster, &lan.upstream);
    let (sides, cut) = ([[0, 1, 4], [2, 3, 5]], Instant::now());
    for (near, far) in [(sides[0], sides[1]), (sides[1], sides[0])] {
        let far = far.map(|host| address(host).to_string()).join(",");
        near.into_iter()
            .for_each(|host| lan.filter(host, &format!("-A INPUT -s {far} -j DROP")));
    }
    for (router, nodes) in lan.cluster.routers.iter().zip(lan.cluster.nodes.chunks(2)) {
        assert_agreement(nodes.iter().chain([router]), 2, cut, 10);
    }
    trial.run_for(2 * PER_SECOND);
    lan.heal();
    // A third of the names have both owner and copy on one side, so the other side must fetch them.
    trial.finish("partition", 60.0);
}

#[test]
#[ignore = "needs root, iproute2 and iptables"]
fn a_node_hears_but_is_not_heard() {
    one_way_loss("-A OUTPUT -o eth0 -j DROP", "nothing leaves a node");
}

#[test]
#[ignore = "needs root, iproute2 and iptables"]
fn a_node_is_heard_but_does_not_hear() {
    one_way_loss("-A INPUT -i eth0 -j DROP", "nothing reaches a node");
}

fn one_way_loss(rule: &str, event: &str) {
    let lan = Lan::start();
    let trial = Trial::start(&lan.cluster, &lan.upstream);
    let cut = Instant::now();
    lan.filter(0, rule);
    assert_agreement(&lan.cluster.routers, 3, cut, 5);
    lan.heal();
    assert!(
        trial.finish(event, 5.0) <= Duration::from_secs(1),
        "a query waited too long"
    );
}

#[test]
#[ignore = "needs root, iproute2 and iptables"]
fn two_nodes_that_cannot_reach_each_other_both_stay_live() {
    let lan = Lan::start();
    let trial = Trial::start(&lan.cluster, &lan.upstream);
    lan.filter(0, &format!("-A INPUT -s {} -j DROP", address(1)));
    lan.assert_all_stay_live(&trial, 6);
    trial.finish("loss from one node to another", 0.0);
}

#[test]
#[ignore = "needs root, iproute2 and iptables"]
fn one_packet_in_twenty_is_lost() {
    let lan = Lan::start();
    let trial = Trial::start(&lan.cluster, &lan.upstream);
    (0..HOSTS).for_each(|host| {
        lan.filter(
            host,
            "-A INPUT -i eth0 -m statistic --mode random --probability 0.05 -j DROP",
        )
    });
    lan.assert_all_stay_live(&trial, 8);
    trial.finish("5% packet loss", 5.0);
}

struct Lan {
    cluster: Cluster,
    upstream: Upstream,
    hosts: [Netns; HOSTS],
    _switch: Netns,
}

impl Lan {
    fn start() -> Self {
        let (switch, hosts) = (Netns::create(), [(); HOSTS].map(|()| Netns::create()));
        switch.exec("ip link add lan up type bridge");
        switch.exec(&format!("ip address add {BRIDGE}/24 dev lan"));
        for (index, host) in hosts.iter().enumerate() {
            switch.exec(&format!(
                "ip link add port{index} up master lan type veth peer name eth0 netns {}",
                host.name()
            ));
            host.exec(&format!("ip address add {}/24 dev eth0", address(index)));
            host.exec("ip link set eth0 up");
        }
        let upstream = switch.enter(|| Upstream::at((BRIDGE, 53).into()));
        let place = |spec: Spec, host: usize| {
            spec.netns(&hosts[host])
                .bind(address(host))
                .set("cluster.insecure", true)
        };
        let nodes = (0..NODES).map(|host| place(Spec::node(&upstream), host));
        let cluster = Cluster::of(
            nodes,
            (NODES..HOSTS).map(|host| place(Spec::uncached_router(), host)),
        );
        Self {
            cluster,
            upstream,
            hosts,
            _switch: switch,
        }
    }

    fn filter(&self, host: usize, rule: &str) {
        self.hosts[host].exec(&format!("iptables --wait {rule}"));
    }

    /// Ends every fault, and requires one whole table within 10 s.
    #[track_caller]
    fn heal(&self) {
        (0..HOSTS).for_each(|host| self.filter(host, "--flush"));
        assert_agreement(
            self.cluster.nodes.iter().chain(&self.cluster.routers),
            NODES,
            Instant::now(),
            10,
        );
        self.cluster
            .routers
            .iter()
            .for_each(|router| router.wait_for_metric("shardns_links_up", NODES));
    }

    #[track_caller]
    fn assert_all_stay_live(&self, trial: &Trial<'_>, seconds: usize) {
        for _ in 0..seconds * 4 {
            trial.run_for(PER_SECOND / 4);
            self.cluster
                .routers
                .iter()
                .for_each(|router| assert_eq!(router.metric(LIVE), NODES as f64));
        }
    }
}

fn address(host: usize) -> IpAddr {
    [10, 53, 0, 1 + host as u8].into()
}
