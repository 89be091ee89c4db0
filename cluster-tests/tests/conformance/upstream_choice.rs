//! Several upstreams (RFC 1035 7.2): failing over, preferring the fast, resting and probing the failed. Also loops.

use std::collections::HashSet;
use std::ops::RangeFrom;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cluster_tests::dns::{ResponseCode, names};
use cluster_tests::{
    Action, Address, Layout, Query, Request, Site, Spec, Upstream, address_of, every_layout,
    wait_for,
};

use crate::support::{assert_servfail, batch_value};

every_layout!(
    a_failure_moves_on_to_the_next_upstream,
    a_denial_does_not_move_on,
    the_faster_upstream_is_preferred,
    a_failing_upstream_is_rested_and_probed,
    the_last_upstream_is_always_tried,
    a_forwarding_loop_ends_and_is_named,
);

fn start(layout: Layout, upstreams: &[&Upstream]) -> Site {
    layout.start_with(|| {
        upstreams.iter().fold(Spec::bare_node(), |spec, upstream| {
            spec.upstream(upstream.addr())
        })
    })
}

/// Resolves `count` names that were never asked before, one after another.
#[track_caller]
fn resolve_fresh(site: &Site, serial: &mut RangeFrom<u32>, count: usize) {
    let client = site.udp();
    for name in serial
        .take(count)
        .map(|number| format!("fresh{number}.example"))
    {
        assert_eq!(client.resolve(&name), address_of(&name));
    }
}

fn a_failure_moves_on_to_the_next_upstream(layout: Layout) {
    // Each name fails at whichever upstream is asked first.
    let asked = Arc::new(Mutex::new(HashSet::new()));
    let script = move |request: &Request| {
        let is_first = asked
            .lock()
            .expect("the set of names")
            .insert(request.name().clone());
        match &*request.label() {
            "servfail" if is_first => request.reply(ResponseCode::ServFail).into(),
            "refused" if is_first => request.reply(ResponseCode::Refused).into(),
            "silent" if is_first => Action::silence(),
            _ => request.usual().into(),
        }
    };
    let upstreams = [
        Upstream::scripted(script.clone()),
        Upstream::scripted(script),
    ];
    let closed = Address::claim();
    let site = layout.start_with(|| {
        Spec::bare_node()
            .upstream(closed.port(5300))
            .upstream(upstreams[0].addr())
            .upstream(upstreams[1].addr())
    });
    for kind in ["servfail", "refused", "silent"] {
        let (by_dns, by_batch) = (
            format!("{kind}.dns.example"),
            format!("{kind}.batch.example"),
        );
        assert_eq!(site.udp().resolve(&by_dns), address_of(&by_dns));
        assert_eq!(batch_value(&site, &by_batch), address_of(&by_batch));
        assert_eq!(
            upstreams.each_ref().map(|upstream| upstream.count(&by_dns)),
            [1, 1],
            "{kind}"
        );
    }
}

fn a_denial_does_not_move_on(layout: Layout) {
    let [a, b] =
        [(); 2].map(|()| Upstream::scripted(|request| request.denial(ResponseCode::NXDomain, 60)));
    let site = start(layout, &[&a, &b]);
    for name in names(40, "example") {
        assert_eq!(
            site.udp().ask(&Query::a(&name)).code(),
            ResponseCode::NXDomain
        );
    }
    // A stall of the machine, or a probe, may add a second query now and then.
    assert!(
        a.total() + b.total() < 60,
        "{} and {} queries",
        a.total(),
        b.total()
    );
}

fn the_faster_upstream_is_preferred(layout: Layout) {
    let slow = Upstream::scripted(|request| {
        Action::send(request.usual()).after(Duration::from_millis(150))
    });
    let fast = Upstream::start();
    let (site, mut serial) = (start(layout, &[&slow, &fast]), 0..);
    resolve_fresh(&site, &mut serial, 40);
    let while_learning = slow.total();
    resolve_fresh(&site, &mut serial, 100);
    assert!(
        slow.total() - while_learning <= 20,
        "the slow one got {} of 100",
        slow.total() - while_learning
    );
}

fn a_failing_upstream_is_rested_and_probed(layout: Layout) {
    let failing = Upstream::scripted(|_| Action::silence());
    // Slower than the other will be, so that there is a reason to go back.
    let steady = Upstream::scripted(|request| {
        Action::send(request.usual()).after(Duration::from_millis(30))
    });
    let (site, mut serial) = (start(layout, &[&failing, &steady]), 0..);
    resolve_fresh(&site, &mut serial, 20);
    let while_learning = failing.total();
    resolve_fresh(&site, &mut serial, 40);
    let rested = failing.total();
    assert!(
        while_learning > 0 && rested - while_learning <= 10,
        "{while_learning} queries, then {rested}"
    );

    failing.script(Request::usual);
    wait_for("the upstream to be back in use", || {
        let before = failing.total();
        resolve_fresh(&site, &mut serial, 10);
        failing.total() - before >= 5
    });
}

fn the_last_upstream_is_always_tried(layout: Layout) {
    let [a, b] =
        [(); 2].map(|()| Upstream::scripted(|request| request.reply(ResponseCode::Refused)));
    let (site, mut serial) = (start(layout, &[&a, &b]), 0..);
    for name in names(60, "failed.example") {
        assert_servfail(&site.udp().ask(&Query::a(&name)));
        assert!(
            a.count(&name) + b.count(&name) > 0,
            "{name} went to no upstream"
        );
    }
    b.script(Request::usual);
    resolve_fresh(&site, &mut serial, 20);
}

fn a_forwarding_loop_ends_and_is_named(layout: Layout) {
    let outer = Spec::bare_node();
    let site = layout.start_with(|| Spec::bare_node().upstream(outer.dns_addr()));
    let outer = outer.upstream(site.dns_addr()).start();
    assert_servfail(&site.udp().ask(&Query::a("www.example")));
    let mut nodes = site.cluster.nodes.iter().chain([&outer]).cycle();
    wait_for("a node to name the loop", || {
        nodes
            .next()
            .is_some_and(|node| node.log().contains("forwarding loop"))
    });
}

#[test]
fn a_node_refuses_to_be_its_own_upstream() {
    let spec = Spec::bare_node();
    let own = spec.dns_addr();
    let message = spec.upstream(own).refusal();
    assert!(
        message.contains("loop") && message.contains(&own.to_string()),
        "{message}"
    );
}
