//! `allow`: never an open resolver.

use std::net::IpAddr;

use cluster_tests::dns::ResponseCode;
use cluster_tests::{
    Address, Client, Cluster, Layout, Netns, Process, Query, Spec, Transport, Upstream,
};
use cluster_tests::{address_of, batch, every_layout, wait_for};

use crate::support::PROHIBITED;

every_layout!(
    only_listed_clients_are_served,
    #[ignore = "needs root and iproute2"]
    by_default_private_clients_are_served_and_public_ones_are_not,
);

const NAME: &str = "www.example";

fn only_listed_clients_are_served(layout: Layout) {
    let (upstream, friend, stranger) = (Upstream::start(), Address::claim(), Address::claim());
    let site = layout.start_with_front(
        || Spec::node(&upstream),
        |front| front.set("allow", friend.ip()),
    );
    assert_refused(&site, stranger.ip());
    assert_eq!(
        (upstream.total(), site.metric("shardns_denied_total")),
        (0, 4.0)
    );
    assert_served(&site, friend.ip());
    assert_refused(&site, stranger.ip());
}

fn by_default_private_clients_are_served_and_public_ones_are_not(layout: Layout) {
    let private = ["10.1.2.3", "172.31.255.1", "192.168.7.7"];
    let public = ["192.0.2.1", "172.32.0.1", "11.0.0.1"];
    let netns = Netns::create();
    for address in private.iter().chain(&public) {
        netns.exec(&format!("ip address add {address}/32 dev lo"));
    }
    netns.enter(|| {
        let upstream = Upstream::start();
        let site = layout.start(&upstream);
        for (private, public) in private.into_iter().zip(public) {
            assert_served(&site, private.parse().unwrap());
            assert_refused(&site, public.parse().unwrap());
        }
    });
}

#[test]
fn a_node_judges_the_real_client_behind_a_router_even_for_hot_answers() {
    let upstream = Upstream::start();
    // Neighbours, who differ in the last bit alone.
    let [friend, stranger] = [[127, 9, 9, 8], [127, 9, 9, 9]].map(IpAddr::from);
    let cluster = Cluster::of(
        [Spec::node(&upstream).set("allow", friend)],
        [Spec::router().threads(1)],
    );
    let router = cluster.router();
    assert_refused(router, stranger);
    assert_eq!(upstream.total(), 0);

    let hot_hits = || router.metric("shardns_hot_answer_hits_total");
    wait_for("hot answers beside refusals", || {
        assert_served(router, friend);
        assert_refused(router, stranger);
        hot_hits() >= 20.0
    });
}

#[track_caller]
fn assert_served(server: &Process, source: IpAddr) {
    for transport in Transport::BOTH {
        let reply =
            Client::connect_from(source, transport, server.dns_addr()).ask(&Query::a(NAME).edns());
        assert_eq!(reply.address(), address_of(NAME));
        let resolved =
            batch::Client::connect_from(source, transport, server.batch_addr()).resolve(&[NAME]);
        assert_eq!(resolved.values, [address_of(NAME)]);
    }
}

#[track_caller]
fn assert_refused(server: &Process, source: IpAddr) {
    for transport in Transport::BOTH {
        let reply =
            Client::connect_from(source, transport, server.dns_addr()).ask(&Query::a(NAME).edns());
        let seen = (reply.code(), reply.extended_error(), reply.answers.len());
        assert_eq!(
            seen,
            (ResponseCode::Refused, Some(PROHIBITED), 0),
            "{source} over {transport:?}"
        );
        let resolved =
            batch::Client::connect_from(source, transport, server.batch_addr()).resolve(&[NAME]);
        assert_eq!(
            resolved.first,
            [batch::REFUSED],
            "{source} over {transport:?}"
        );
    }
}
