//! `views`: the entries of one never reach the clients of another.

use std::net::IpAddr;

use cluster_tests::dns::names;
use cluster_tests::{
    Client, Cluster, Layout, Process, Query, Spec, Transport, Upstream, batch, every_layout,
    wait_for,
};

use crate::support::{HOT_HITS, NAME, json_lines, mark, marked, udp_from};

every_layout!(each_client_gets_the_answers_of_its_own_view);

/// Of no view, of a subnet's, and of a view for one address inside that subnet.
const CLIENTS: [[u8; 4]; 3] = [[127, 8, 1, 4], [127, 8, 0, 4], [127, 8, 0, 5]];

fn each_client_gets_the_answers_of_its_own_view(layout: Layout) {
    let upstreams = [0, 1, 2].map(marked);
    let site = layout.start_with(|| node(&upstreams, false));
    for _ in 0..2 {
        assert_apart(
            &site,
            &names(10, "dns.example"),
            &names(10, "batch.example"),
        );
    }
    assert_eq!(upstreams.each_ref().map(Upstream::total), [20; 3]);
    let dump = json_lines(
        &site.cluster.nodes[0]
            .cli(&["dump", "--json", "--zone", "n0.dns.example"])
            .success(),
    );
    let mut views: Vec<_> = dump
        .iter()
        .map(|entry| entry["view"].as_str().unwrap())
        .collect();
    views.sort_unstable();
    assert_eq!(views, ["", "desk", "office"]);
}

#[test]
fn hot_answers_stay_in_their_view() {
    let upstreams = [0, 1, 2].map(marked);
    let cluster = Cluster::of([node(&upstreams, false)], [Spec::router().threads(1)]);
    let clients = CLIENTS.map(|ip| udp_from(ip.into(), cluster.router()));
    // Each in turn is the first to make a name hot.
    for (first, name) in clients.iter().zip(names(3, NAME)) {
        wait_for("a hot answer", || {
            let before = cluster.router().metric(HOT_HITS);
            (0..10).for_each(|_| _ = first.resolve(&name));
            assert_eq!(
                clients.each_ref().map(|client| client.resolve(&name)),
                [0, 1, 2].map(mark)
            );
            cluster.router().metric(HOT_HITS) > before
        });
    }
}

#[test]
fn entries_keep_their_view_when_they_move_to_a_node_that_lists_the_views_in_another_order() {
    let (upstreams, list) = ([0, 1, 2].map(marked), names(30, "example"));
    let mut cluster = Cluster::of([node(&upstreams, false)], [Spec::uncached_router()]);
    assert_apart(cluster.router(), &list, &list);
    cluster.add_node(node(&upstreams, true));
    cluster.wait_for_live(2);
    assert_apart(cluster.router(), &list, &list);
    cluster.nodes[0].terminate();
    cluster.wait_for_live(1);
    assert_apart(cluster.router(), &list, &list);
    assert_eq!(upstreams.each_ref().map(Upstream::total), [30; 3]);
}

#[test]
fn a_node_without_a_view_takes_none_of_its_entries() {
    let (upstreams, list) = ([0, 1, 2].map(marked), names(30, "example"));
    let mut cluster = Cluster::of([node(&upstreams, false)], []);
    assert_apart(&cluster.nodes[0], &list, &list);
    cluster.add_node(Spec::node(&upstreams[0]));
    cluster.wait_for_live(2);
    cluster.nodes[0].terminate();
    let heir = &cluster.nodes[1];
    assert_eq!(
        heir.batch(Transport::Tcp).resolve(&list).first,
        vec![mark(0); 30]
    );
    assert_eq!(heir.metric("shardns_cache_entries"), 30.0);
}

fn node([default, office, desk]: &[Upstream; 3], reversed: bool) -> Spec {
    let mut views = [
        format!(
            "{{name: office, clients: [127.8.0.0/24], upstreams: [{}]}}",
            office.addr()
        ),
        format!(
            "{{name: desk, clients: [127.8.0.5], upstreams: [{}]}}",
            desk.addr()
        ),
    ];
    views.rotate_left(reversed.into());
    Spec::node(default).set("views", format!("[{}]", views.join(", ")))
}

#[track_caller]
fn assert_apart(server: &Process, by_dns: &[String], by_batch: &[String]) {
    for (own, source) in [0, 1, 2]
        .map(mark)
        .into_iter()
        .zip(CLIENTS.map(IpAddr::from))
    {
        for transport in Transport::BOTH {
            let client = Client::connect_from(source, transport, server.dns_addr());
            let replies = client.ask_all(by_dns.iter().map(|name| Query::a(name)));
            assert!(
                replies.iter().all(|reply| reply.address() == own),
                "{source} got {replies:?}"
            );
            let resolved = batch::Client::connect_from(source, transport, server.batch_addr())
                .resolve(by_batch);
            assert_eq!(resolved.values, vec![own; by_batch.len()], "{source}");
        }
    }
}
