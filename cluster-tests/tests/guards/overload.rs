//! The limits on open work. A refusal comes while the upstream is still silent, says why, and is counted.

use std::thread;
use std::time::Instant;

use cluster_tests::dns::{ResponseCode, names};
use cluster_tests::{
    Action, Address, Client, Cluster, Gate, Layout, Process, Query, Spec, Transport, Upstream,
};
use cluster_tests::{address_of, batch, every_layout, wait_for};

use crate::support::{PROHIBITED, explains, refusals};

every_layout!(
    batch_memory_refuses_what_does_not_fit,
    a_client_over_its_rate_is_refused_alone
);

const LIMIT: usize = 8;
const EXCESS: usize = 12;
const CACHED: &str = "www.example";

#[test]
fn misses_in_flight() {
    assert_node_limit("misses_in_flight", &names(LIMIT + EXCESS, "slow"));
}

#[test]
fn waiters_per_name() {
    assert_node_limit("waiters_per_name", &vec!["one.slow".into(); LIMIT + EXCESS]);
}

#[test]
fn open_queries() {
    assert_node_limit("open_queries", &names(LIMIT + EXCESS, "slow"));
}

#[test]
fn link_queue() {
    let (upstream, gate) = slow_zone();
    let cluster = Cluster::of(
        [Spec::node(&upstream)],
        [Spec::uncached_router()
            .threads(1)
            .set("limits.link_queue", LIMIT)],
    );
    assert_overload(
        cluster.router(),
        &gate,
        "link_queue",
        &names(LIMIT + EXCESS, "slow"),
        &cluster.nodes[0],
    );
}

#[test]
fn a_slow_upstream_does_not_keep_hits_from_crossing_a_router() {
    let (upstream, gate) = slow_zone();
    let cluster = Cluster::of(
        [Spec::node(&upstream).set("limits.misses_in_flight", LIMIT)],
        [Spec::uncached_router()],
    );
    let (router, client) = (cluster.router(), cluster.router().tcp());
    router.udp().resolve(CACHED);
    names(LIMIT + 1, "slow")
        .iter()
        .for_each(|name| client.send(&Query::a(name).edns().bytes()));
    assert!(
        explains(&client.receive(), "overloaded"),
        "the node's refusal reaches the client"
    );
    assert_eq!(router.udp().resolve(CACHED), address_of(CACHED));
    gate.open();
    assert!((0..LIMIT).all(|_| client.receive().code() == ResponseCode::NoError));
}

fn batch_memory_refuses_what_does_not_fit(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start_with_front(
        || Spec::node(&upstream),
        |front| front.set("limits.batch_memory", "16KiB"),
    );
    let client = site.batch(Transport::Tcp);
    // The first is refused for the state that it needs, the second while it is still arriving.
    for (count, size) in [800, 5000].into_iter().enumerate() {
        assert_eq!(
            client.resolve(&names(size, "example")).first,
            vec![batch::REFUSED; size]
        );
        assert_eq!(refusals(&site, "batch_memory"), count + 1);
    }
    assert_eq!(upstream.total(), 0);
    assert_eq!(
        client.resolve(&[CACHED]).values,
        [address_of(CACHED)],
        "the connection is still in step"
    );
    site.wait_for_metric("shardns_batch_memory_bytes", 0);
}

fn a_client_over_its_rate_is_refused_alone(layout: Layout) {
    const RATE: usize = 5;
    let (upstream, greedy) = (Upstream::start(), Address::claim());
    let limited = |front: Spec| front.set("limits.client_queries_per_second", RATE);
    let site = layout.start_with_front(|| Spec::node(&upstream), limited);
    let (client, start) = (
        Client::connect_from(greedy.ip(), Transport::Udp, site.dns_addr()),
        Instant::now(),
    );
    let replies = client.ask_all(vec![Query::a(CACHED).edns(); 200]);
    let allowance = RATE as f64 * (1.0 + start.elapsed().as_secs_f64()) + 1.0;

    let (served, refused): (Vec<_>, Vec<_>) = replies
        .iter()
        .partition(|reply| reply.code() == ResponseCode::NoError);
    assert!(
        served.len() >= RATE && served.len() as f64 <= allowance,
        "{} were served",
        served.len()
    );
    assert!(
        refused
            .iter()
            .all(|reply| reply.code() == ResponseCode::Refused && explains(reply, "rate limit"))
    );
    assert_eq!(refused[0].extended_error(), Some(PROHIBITED));
    assert_eq!(refusals(&site, "client_queries_per_second"), refused.len());
    assert_eq!(
        site.udp().resolve(CACHED),
        address_of(CACHED),
        "another client is served"
    );

    // A batch is paid for by the name.
    let batches = batch::Client::connect_from(greedy.ip(), Transport::Tcp, site.batch_addr());
    wait_for("the client's rate to recover", || {
        batches.resolve(&[CACHED; 50]).values[0] == address_of(CACHED)
    });
    assert_eq!(batches.resolve(&[CACHED]).first, [batch::REFUSED]);
}

#[test]
fn a_cold_batch_of_twice_the_misses_in_flight_is_paced_beside_another_client() {
    assert_cold_batch_is_paced(8192);
}

#[test]
#[ignore = "needs release binaries, to finish within the protocol's 20 s"]
fn the_largest_cold_batch_is_paced_beside_another_client() {
    assert_cold_batch_is_paced(65_535);
}

#[track_caller]
fn assert_cold_batch_is_paced(size: usize) {
    let upstream = Upstream::start();
    let node = Spec::node(&upstream).start();
    let list = names(size, "example");
    let (resolved, meanwhile) = thread::scope(|scope| {
        let large = scope.spawn(|| node.batch(Transport::Tcp).resolve(&list));
        wait_for("the batch to reach the upstream", || upstream.total() > 0);
        assert_eq!(node.udp().resolve("dns.other"), address_of("dns.other"));
        assert_eq!(
            node.batch(Transport::Udp).resolve(&["batch.other"]).values,
            [address_of("batch.other")]
        );
        let meanwhile = upstream.total();
        (large.join().expect("the large batch"), meanwhile)
    });
    assert!(
        meanwhile < size / 2,
        "the other client's misses waited behind {meanwhile} of the batch's"
    );
    assert_eq!(node.metric("shardns_limit_refusals_total"), 0.0);
    let wrong: Vec<_> = list
        .iter()
        .zip(resolved.values)
        .filter(|(name, value)| *value != address_of(name))
        .collect();
    assert!(
        wrong.is_empty(),
        "{} names were not resolved, the first {:?}",
        wrong.len(),
        wrong[0]
    );
}

/// An upstream that holds its answers for the zone `slow` until the gate opens.
fn slow_zone() -> (Upstream, Gate) {
    let gate = Gate::default();
    let held = gate.clone();
    let upstream = Upstream::scripted(move |request| match Action::send(request.usual()) {
        action if request.name().iter().next_back() == Some(b"slow") => action.behind(&held),
        action => action,
    });
    (upstream, gate)
}

#[track_caller]
fn assert_node_limit(limit: &str, names: &[String]) {
    let (upstream, gate) = slow_zone();
    let node = Spec::node(&upstream)
        .set(&format!("limits.{limit}"), LIMIT)
        .start();
    assert_overload(&node, &gate, limit, names, &node);
}

/// Asks `server` for more `names` than `limit` allows, while `cache` must go on giving hits.
#[track_caller]
fn assert_overload(server: &Process, gate: &Gate, limit: &str, names: &[String], cache: &Process) {
    let client = server.tcp();
    client.resolve(CACHED);
    for (id, name) in (0..).zip(names) {
        client.send(&Query::a(name).id(id).edns().bytes());
    }
    for reply in (0..EXCESS).map(|_| client.receive()) {
        assert!(
            reply.code() == ResponseCode::ServFail && explains(&reply, "overloaded"),
            "{reply:?}"
        );
    }
    assert_eq!(cache.udp().resolve(CACHED), address_of(CACHED));

    gate.open();
    for reply in (0..LIMIT).map(|_| client.receive()) {
        assert_eq!(reply.address(), address_of(&names[usize::from(reply.id)]));
    }
    assert_eq!(refusals(server, limit), EXCESS);
    for name in names {
        assert_eq!(
            client.resolve(name),
            address_of(name),
            "a refusal is not cached"
        );
    }
}
