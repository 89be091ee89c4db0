//! Upstreams at addresses that only a namespace can give: Docker's, and those on oddly named interfaces.

use std::net::{Ipv6Addr, SocketAddrV6};

use cluster_tests::{Layout, Netns, Query, Spec, Upstream, address_of, every_layout, wait_for};

use crate::support::assert_servfail;

every_layout!(
    #[ignore = "needs root and iproute2"]
    an_interface_may_have_any_name,
    #[ignore = "needs root, iproute2 and iptables"]
    dockers_resolver_is_used_beside_a_wildcard_listener,
);

fn node_reading(resolv_conf: &str) -> Spec {
    let spec = Spec::bare_node();
    spec.write("resolv.conf", resolv_conf);
    spec
}

fn on_port_53(spec: Spec) -> Spec {
    spec.set("listen.dns", "\"0.0.0.0:53\"")
}

fn an_interface_may_have_any_name(layout: Layout) {
    const INDEX: u32 = 7;
    for interface in ["br-lan", "eth0.10", "wg_home"] {
        let netns = Netns::create();
        netns.exec(&format!(
            "ip link add {interface} index {INDEX} type veth peer name far"
        ));
        netns.exec(&format!("ip link set {interface} up"));
        netns.exec("ip link set far up");
        netns.exec(&format!("ip address add fe80::1/64 dev {interface} nodad"));
        netns.enter(|| {
            let link_local = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
            let _upstream = Upstream::at(SocketAddrV6::new(link_local, 53, 0, INDEX).into());
            let text = format!("nameserver nonsense\nnameserver fe80::1%{interface} # ours\n");
            let site = layout.start_with(|| node_reading(&text));
            assert_eq!(site.udp().resolve("www.example"), address_of("www.example"));
            site.cluster.nodes[0].wait_for_log("skipping \"nonsense\"");
        });
    }
}

fn dockers_resolver_is_used_beside_a_wildcard_listener(layout: Layout) {
    let netns = Netns::create();
    // Docker's resolver listens on another port, and a rule like this one leads there.
    netns.exec(
        "iptables -t nat -A OUTPUT -d 127.0.0.11 -p udp --dport 53 -j DNAT --to-destination 127.0.0.11:5300",
    );
    netns.enter(|| {
        let _upstream = Upstream::at(([127, 0, 0, 11], 5300).into());
        let site = layout.start_with_front(|| node_reading("nameserver 127.0.0.11\n"), on_port_53);
        assert_eq!(site.udp().resolve("www.example"), address_of("www.example"));
        assert!(!site.log().contains("forwarding loop"));
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_loop_through_a_wildcard_listener_is_proved() {
    Netns::create().enter(|| {
        let node = on_port_53(node_reading("nameserver 127.0.0.11\n")).start();
        node.udp().send(&Query::a("first.example").bytes());
        wait_for("the proof", || node.log().contains("sends queries back"));
        assert_servfail(&node.udp().ask(&Query::a("second.example")));
    });
}
