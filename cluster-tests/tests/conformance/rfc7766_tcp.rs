//! RFC 7766: TCP from clients and to upstreams.

use std::collections::HashSet;
use std::time::Duration;

use cluster_tests::dns::{framed, names};
use cluster_tests::{
    Action, Gate, Layout, Query, Request, Transport, Upstream, address_of, every_layout, wait_for,
};

use crate::support::hold_slow;

every_layout!(
    pipelined_queries_are_answered_as_each_is_ready,
    a_long_pipeline_is_answered_in_full,
    a_query_may_come_a_byte_at_a_time,
    a_half_closed_connection_is_answered,
    a_client_that_leaves_harms_no_other,
    upstream_connections_are_reused_and_pipelined,
    a_closed_upstream_connection_is_replaced,
);

fn in_one_write(queries: &[Query]) -> Vec<u8> {
    queries
        .iter()
        .flat_map(|query| framed(&query.bytes()))
        .collect()
}

fn pipelined_queries_are_answered_as_each_is_ready(layout: Layout) {
    let upstream = Upstream::start();
    let (gate, site) = (
        hold_slow(&upstream, Request::usual),
        layout.start(&upstream),
    );
    let client = site.tcp();
    client.resolve("hit.example");
    for quick in ["hit.example", "miss.example"] {
        client.write(&in_one_write(&[
            Query::a("slow.example").id(1),
            Query::a(quick).id(2),
        ]));
        assert_eq!(
            client.reply_to(&Query::a(quick).id(2)).address(),
            address_of(quick)
        );
    }
    gate.open();
    for _ in 0..2 {
        assert_eq!(
            client.reply_to(&Query::a("slow.example").id(1)).address(),
            address_of("slow.example")
        );
    }
}

fn a_long_pipeline_is_answered_in_full(layout: Layout) {
    let upstream = Upstream::start();
    let (site, names) = (layout.start(&upstream), names(200, "example"));
    let queries: Vec<_> = (0..1000)
        .zip(names.iter().cycle())
        .map(|(id, name)| Query::a(name).id(id))
        .collect();
    let client = site.tcp();
    client.write(&in_one_write(&queries));
    let mut open: HashSet<_> = queries.iter().map(|query| query.id).collect();
    while !open.is_empty() {
        let reply = client.receive();
        assert!(open.remove(&reply.id), "{reply:?}");
        assert_eq!(
            reply.address(),
            address_of(&names[usize::from(reply.id) % names.len()])
        );
    }
}

fn a_query_may_come_a_byte_at_a_time(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    let (client, query) = (site.tcp(), Query::a("www.example").edns());
    for _ in 0..2 {
        for byte in framed(&query.bytes()) {
            assert_eq!(client.receive_within(Duration::from_millis(1)), None);
            client.write(&[byte]);
        }
        assert_eq!(client.reply_to(&query).address(), address_of("www.example"));
    }
}

fn a_half_closed_connection_is_answered(layout: Layout) {
    let upstream = Upstream::start();
    let (gate, site) = (
        hold_slow(&upstream, Request::usual),
        layout.start(&upstream),
    );
    let (client, queries) = (
        site.tcp(),
        [
            Query::a("slow.example").id(1),
            Query::a("quick.example").id(2),
        ],
    );
    client.write(&in_one_write(&queries));
    client.half_close();
    assert_eq!(
        client.reply_to(&queries[1]).address(),
        address_of("quick.example")
    );
    gate.open();
    assert_eq!(
        client.reply_to(&queries[0]).address(),
        address_of("slow.example")
    );
    assert!(client.closes());
}

fn a_client_that_leaves_harms_no_other(layout: Layout) {
    let upstream = Upstream::start();
    let (gate, site) = (
        hold_slow(&upstream, Request::usual),
        layout.start(&upstream),
    );
    let (leaver, stalled, query) = (site.tcp(), site.tcp(), Query::a("slow.example").id(2));
    stalled.write(&[0, 40, 1]);
    leaver.send(&Query::a("slow.example").id(1).bytes());
    upstream.wait_for_count("slow.example", 1);
    drop(leaver);
    let stayer = site.tcp();
    stayer.send(&query.bytes());
    assert_eq!(stayer.resolve("quick.example"), address_of("quick.example"));
    gate.open();
    assert_eq!(
        stayer.reply_to(&query).address(),
        address_of("slow.example")
    );
    assert_eq!(stayer.resolve("next.example"), address_of("next.example"));
}

/// A script that sends every query on to TCP, where `script` has it.
fn only_tcp(
    mut script: impl FnMut(&Request) -> Action + Send,
) -> impl FnMut(&Request) -> Action + Send {
    move |request| match request.transport {
        Transport::Udp => request.usual().truncate().into(),
        Transport::Tcp => script(request),
    }
}

fn upstream_connections_are_reused_and_pipelined(layout: Layout) {
    let gate = Gate::default();
    let held = gate.clone();
    // Once the gate opens, the responses go in an order of their own.
    let delay = || Duration::from_millis(rand::random_range(0..100));
    let upstream = Upstream::scripted(only_tcp(move |r| {
        Action::send(r.usual()).after(delay()).behind(&held)
    }));
    let (site, names) = (layout.start(&upstream), names(60, "example"));
    let connections = || {
        upstream
            .requests()
            .iter()
            .filter_map(|request| request.connection)
            .collect::<Vec<_>>()
    };
    let (client, (together, one_by_one)) = (site.udp(), names.split_at(50));
    (0..)
        .zip(together)
        .for_each(|(id, name)| client.send(&Query::a(name).id(id).bytes()));
    wait_for("every query to be open at once", || {
        connections().len() >= together.len()
    });
    gate.open();
    for reply in together.iter().map(|_| client.receive()) {
        assert_eq!(
            reply.address(),
            address_of(&together[usize::from(reply.id)])
        );
    }
    for name in one_by_one {
        assert_eq!(client.resolve(name), address_of(name));
    }
    let opened = connections().into_iter().collect::<HashSet<_>>().len();
    assert!(
        opened <= 2 * layout.nodes(),
        "{opened} connections: more than one for each worker"
    );
}

fn a_closed_upstream_connection_is_replaced(layout: Layout) {
    let mut has_hung_up = false;
    let upstream = Upstream::scripted(only_tcp(move |request| {
        // An idle connection may be closed just as a query is sent on it.
        let hangs_up = request.label() == "race" && !has_hung_up;
        has_hung_up |= hangs_up;
        if hangs_up {
            Action::hang_up()
        } else {
            request.usual().into()
        }
    }));
    let site = layout.start(&upstream);
    let client = site.udp();
    for zone in ["before.example", "after.example"] {
        upstream.hang_up();
        for name in names(20, zone) {
            assert_eq!(client.resolve(&name), address_of(&name));
        }
    }
    assert_eq!(client.resolve("race.example"), address_of("race.example"));
}
