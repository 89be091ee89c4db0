//! Whom an entry serves, and what a node's reload does to it.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use cluster_tests::dns::ResponseCode;
use cluster_tests::{Cluster, Process, Query, Reply, Spec, Upstream, wait_for};

use crate::support::{
    ANYONE, INSIDER, NAME, NEW, OLD, OUTSIDER, always, assert_answer, assert_no_answer, udp_from,
    warm,
};

/// A node takes up a changed file within a second, and routers get as long again.
const RELOAD_LIMIT: Duration = Duration::from_secs(2);

#[test]
fn clients_in_different_views_never_share_an_answer() {
    let default = Upstream::scripted(always(OLD));
    let own = Upstream::scripted(always(NEW));
    let node = || Spec::node(&default).config(view_of(INSIDER, &own));
    let cluster = Cluster::of([node(), node()], [Spec::router()]);
    let router = cluster.router();
    let inside = (INSIDER, NEW);
    let outside = (OUTSIDER, OLD);
    for (name, order) in [
        ("a.example", [inside, outside]),
        ("b.example", [outside, inside]),
    ] {
        for (source, address) in order {
            warm(router, source, name, address);
        }
        for (source, address) in order {
            assert_answer(router, source, name, address);
        }
    }
}

#[test]
fn clients_on_either_side_of_a_nodes_allow_never_share_an_answer() {
    let upstream = Upstream::scripted(always(OLD));
    let cluster = Cluster::of(
        [Spec::node(&upstream).set("allow", INSIDER)],
        [Spec::router()],
    );
    for _ in 0..2 {
        assert_no_answer(cluster.router(), OUTSIDER, NAME, &[ResponseCode::Refused]);
        warm(cluster.router(), INSIDER, NAME, OLD);
    }
}

#[test]
fn a_changed_hosts_file_reaches_every_router() {
    let upstream = Upstream::scripted(always(OLD));
    let node = Spec::node(&upstream).config("local: {hosts: [hosts]}");
    node.write("hosts", format!("{OLD} listed.example\n"));
    let cluster = Cluster::of([node], [Spec::router(), Spec::router()]);
    let names = [NAME, "listed.example"];
    for router in &cluster.routers {
        for name in names {
            warm(router, ANYONE, name, OLD);
        }
    }

    cluster.nodes[0].write("hosts", format!("{NEW} listed.example {NAME}\n"));
    let changed = Instant::now();
    for router in &cluster.routers {
        for name in names {
            await_change(changed, router, ANYONE, name, |reply| {
                reply.address() == NEW
            });
            assert_answer(router, ANYONE, name, NEW);
        }
    }
}

#[test]
fn a_changed_allow_voids_what_the_router_holds() {
    let upstream = Upstream::scripted(always(OLD));
    let cluster = Cluster::of([Spec::node(&upstream).config("")], [Spec::router()]);
    let router = cluster.router();
    warm(router, OUTSIDER, NAME, OLD);

    cluster.nodes[0].write("config.yaml", format!("allow: [{INSIDER}]"));
    await_change(Instant::now(), router, OUTSIDER, NAME, |reply| {
        reply.code() == ResponseCode::Refused
    });
    warm(router, INSIDER, NAME, OLD);
    assert_no_answer(router, OUTSIDER, NAME, &[ResponseCode::Refused]);
}

#[test]
fn a_changed_view_voids_what_the_router_holds() {
    let default = Upstream::scripted(always(OLD));
    let own = Upstream::scripted(always(NEW));
    let cluster = Cluster::of([Spec::node(&default).config("")], [Spec::router()]);
    let router = cluster.router();
    warm(router, INSIDER, NAME, OLD);

    for (member, other) in [(INSIDER, OUTSIDER), (OUTSIDER, INSIDER)] {
        cluster.nodes[0].write("config.yaml", view_of(member, &own));
        await_change(Instant::now(), router, member, NAME, |reply| {
            reply.address() == NEW
        });
        warm(router, member, NAME, NEW);
        warm(router, other, NAME, OLD);
        assert_answer(router, member, NAME, NEW);
    }
}

fn view_of(client: IpAddr, upstream: &Upstream) -> String {
    format!(
        "views: [{{name: own, clients: [{client}], upstreams: [{}]}}]",
        upstream.addr()
    )
}

/// Asks until the reply is new. No query that is sent after the limit may get an old one.
#[track_caller]
fn await_change(
    changed: Instant,
    router: &Process,
    source: IpAddr,
    name: &str,
    is_new: fn(&Reply) -> bool,
) {
    let client = udp_from(source, router);
    wait_for("the change to reach the router", || {
        let sent = changed.elapsed();
        let reply = client.ask(&Query::a(name));
        assert!(
            is_new(&reply) || sent < RELOAD_LIMIT,
            "after {sent:?}: {reply:?}"
        );
        is_new(&reply)
    });
}
