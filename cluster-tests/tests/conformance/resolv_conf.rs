//! resolv.conf on both sides: as a node reads it, and with glibc as a client. Port 53 needs a namespace.

use std::collections::BTreeSet;
use std::net::{Ipv6Addr, SocketAddrV6};
use std::process::Command;

use cluster_tests::dns::{RecordType, ResponseCode, name};
use cluster_tests::{
    Address, Layout, Netns, Output, Site, Spec, Upstream, address_of, every_layout, run,
};

use crate::support::many_addresses;

every_layout!(
    #[ignore = "needs root and iproute2"]
    upstreams_come_from_an_untidy_file,
    #[ignore = "needs root and iproute2"]
    an_upstream_may_be_link_local,
    #[ignore = "needs root, iproute2, unshare and glibc's getent"]
    getaddrinfo_walks_a_search_list,
);

fn node_reading(resolv_conf: &str) -> Spec {
    let spec = Spec::bare_node();
    spec.write("resolv.conf", resolv_conf);
    spec
}

#[test]
fn an_untidy_file_does_not_stop_a_start() {
    let nobody = Address::claim();
    assert!(node_reading(&untidy(&nobody, &nobody)).start().is_ready());
}

fn untidy(used: &Address, commented: &Address) -> String {
    let (used, commented) = (used.ip(), commented.ip());
    format!(
        "# generated\r\n; nameserver {commented}\r\n#nameserver {commented}\r\n\r\nsearch a.example b.example\r\n\
         options ndots:5 trust-ad made-up made-up:3\r\nlookup file bind\r\nnameserver\t{used}  # ours\r\n"
    )
}

fn upstreams_come_from_an_untidy_file(layout: Layout) {
    Netns::create().enter(|| {
        let addresses = [(); 2].map(|()| Address::claim());
        let [used, commented] = addresses
            .each_ref()
            .map(|address| Upstream::at(address.port(53)));
        let site = layout.start_with(|| node_reading(&untidy(&addresses[0], &addresses[1])));
        assert_eq!(site.udp().resolve("www.example"), address_of("www.example"));
        assert_eq!((used.total(), commented.total()), (1, 0));
    });
}

fn an_upstream_may_be_link_local(layout: Layout) {
    const INTERFACE: u32 = 7;
    let netns = Netns::create();
    netns.exec(&format!(
        "ip link add eth0 index {INTERFACE} type veth peer name far"
    ));
    for line in [
        "ip link set eth0 up",
        "ip link set far up",
        "ip address add fe80::1/64 dev eth0 nodad",
    ] {
        netns.exec(line);
    }
    netns.enter(|| {
        let link_local = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
        let _upstream = Upstream::at(SocketAddrV6::new(link_local, 53, 0, INTERFACE).into());
        let site = layout.start_with(|| node_reading("nameserver fe80::1%eth0\r\n"));
        assert_eq!(site.udp().resolve("www.example"), address_of("www.example"));
    });
}

fn getaddrinfo_walks_a_search_list(layout: Layout) {
    Netns::create().enter(|| {
        let upstream =
            Upstream::scripted(
                |request| match (&*request.name().to_ascii(), request.rtype()) {
                    ("db.svc.cluster.local." | "www.shop.example.", _) => request.usual(),
                    ("big.example.", RecordType::A) => many_addresses(request, 100),
                    ("big.example.", _) => request.denial(ResponseCode::NoError, 600),
                    _ => request.denial(ResponseCode::NXDomain, 600),
                },
            );
        let site = layout.start_with_front(
            || Spec::node(&upstream),
            |front| front.set("listen.dns", 53),
        );
        let look_up_all = || {
            for (host, full) in [
                ("db", "db.svc.cluster.local"),
                ("www.shop.example", "www.shop.example"),
            ] {
                let found = addresses(getaddrinfo(&site, host));
                assert!(
                    found.len() == 2 && found.contains(&address_of(full).to_string()),
                    "{host}: {found:?}"
                );
            }
            assert_eq!(addresses(getaddrinfo(&site, "big.example")).len(), 100);
            assert_eq!(getaddrinfo(&site, "missing.example").status.code(), Some(2));
        };
        look_up_all();
        let cold = upstream.requests();
        assert!(
            cold.iter()
                .any(|request| *request.name() == name("www.shop.example.cluster.local"))
        );
        look_up_all();
        assert_eq!(
            upstream.total(),
            cold.len(),
            "every step of the search is cached"
        );
    });
}

/// Calls getaddrinfo, in a mount namespace where the site is the only source of names.
fn getaddrinfo(site: &Site, host: &str) -> Output {
    let search = "search web.svc.cluster.local svc.cluster.local cluster.local\noptions ndots:5";
    let file = site.write("stub.conf", format!("nameserver {}\n{search}\n", site.ip()));
    let script = r#"mount --bind "$1" /etc/resolv.conf && exec getent -s dns ahosts "$2""#;
    run(Command::new("unshare")
        .args(["--mount", "sh", "-c", script, "sh"])
        .arg(file)
        .arg(host))
}

fn addresses(output: Output) -> BTreeSet<String> {
    output
        .success()
        .lines()
        .filter_map(|line| line.split(' ').next())
        .map(String::from)
        .collect()
}
