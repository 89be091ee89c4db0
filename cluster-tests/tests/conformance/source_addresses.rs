//! RFC 2181 4: a reply leaves from the address that was asked. The clients' sockets are connected, and see no other.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use cluster_tests::{Address, Client, Layout, Netns, Query, Site, Spec, Transport, Upstream};
use cluster_tests::{address_of, batch, every_layout, free_port};

every_layout!(
    an_ipv4_wildcard_replies_from_the_address_asked,
    #[ignore = "needs root and iproute2"]
    an_ipv6_wildcard_replies_from_the_address_asked,
);

fn an_ipv4_wildcard_replies_from_the_address_asked(layout: Layout) {
    let addresses = [(); 3].map(|()| Address::claim());
    let upstream = Upstream::start();
    let site = start(layout, &upstream, Ipv4Addr::UNSPECIFIED.into());
    assert_replies_from(
        &site,
        Ipv4Addr::LOCALHOST.into(),
        addresses.each_ref().map(Address::ip),
    );
}

fn an_ipv6_wildcard_replies_from_the_address_asked(layout: Layout) {
    let netns = Netns::create();
    let addresses = [1, 2, 3].map(|host| IpAddr::from([0xfd00, 0x53, 0, 0, 0, 0, 0, host]));
    for address in addresses {
        netns.exec(&format!("ip address add {address}/128 dev lo nodad"));
    }
    netns.enter(|| {
        let upstream = Upstream::start();
        let site = start(layout, &upstream, Ipv6Addr::UNSPECIFIED.into());
        assert_replies_from(&site, Ipv6Addr::LOCALHOST.into(), addresses);
    });
}

fn start(layout: Layout, upstream: &Upstream, wildcard: IpAddr) -> Site {
    let listener = || format!("\"{}\"", SocketAddr::new(wildcard, free_port(wildcard)));
    let front = |spec: Spec| {
        spec.set("listen.dns", listener())
            .set("listen.batch", listener())
            .set("allow", "[127.0.0.0/8, '::1/128']")
    };
    layout.start_with_front(|| Spec::node(upstream), front)
}

fn assert_replies_from(site: &Site, source: IpAddr, addresses: [IpAddr; 3]) {
    let clients = addresses.map(|ip| {
        Client::connect_from(source, Transport::Udp, (ip, site.dns_addr().port()).into())
    });
    // A miss and then hits, sent together so that one batch of datagrams holds several addresses.
    let query = Query::a("www.example");
    for _ in 0..20 {
        clients
            .iter()
            .for_each(|client| client.send(&query.bytes()));
        assert!(
            clients
                .iter()
                .all(|client| client.reply_to(&query).address() == address_of("www.example"))
        );
    }
    for (ip, name) in addresses
        .into_iter()
        .zip(["a.example", "b.example", "c.example"])
    {
        let client = batch::Client::connect_from(
            source,
            Transport::Udp,
            (ip, site.batch_addr().port()).into(),
        );
        assert_eq!(
            client.resolve(&[name, "www.example"]).values,
            [name, "www.example"].map(address_of)
        );
    }
}
