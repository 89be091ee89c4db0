//! For a while, the nodes of one cluster have different settings.

use std::thread::sleep;
use std::time::{Duration, Instant};

use cluster_tests::dns::names;
use cluster_tests::{Cluster, Process, Query, Refetches, Spec, Upstream, wait_for};

use crate::support::{COPIES, WARM_PERCENT, cluster_of, owned_by, router, total};

const ZONE: &str = "moved.example";

#[test]
fn a_rolling_restart_that_lowers_max_ttl_clamps_the_entries_and_keeps_them() {
    const MAX_TTL: u32 = 300;

    let upstream = Upstream::scripted(|request| request.usual_for(3600));
    let node = || Spec::node(&upstream);
    let mut cluster = Cluster::of([node(), node().state_dir(), node()], [router()]);
    let names = names(900, "clamped.example");
    cluster.router().resolve_all(&names);
    let refetches = Refetches::from_now(&upstream);

    for index in 0..3 {
        let mut node = cluster.nodes.remove(index);
        node.terminate();
        let spec = node.into_spec().set("cache.max_ttl", MAX_TTL);
        cluster.nodes.insert(index, spec.start());
        cluster.wait_for_live(3);
    }
    let queries = names.iter().map(|name| Query::a(name));
    let replies = cluster.router().udp().ask_all(queries);
    let longest = replies.iter().map(|reply| reply.ttl()).max().unwrap();
    let event = format!("a lower max_ttl, longest TTL {longest}");
    assert_eq!(refetches.measure(&event, cluster.router(), &names), 0.0);
    assert!(longest <= MAX_TTL);
}

#[test]
fn copies_that_were_refused_during_a_config_change_are_sent_again() {
    /// How much later the change reaches the other nodes.
    const LAG: Duration = Duration::from_secs(2);
    /// How long the copies get to arrive once all nodes agree.
    const RESEND_WITHIN: Duration = Duration::from_secs(15);

    let default_upstream = Upstream::start();
    let old_upstream = Upstream::start();
    let new_upstream = Upstream::start();
    let mut cluster = cluster_of(3, || {
        Spec::node(&default_upstream).config(forwarding_to(&old_upstream))
    });
    let names = owned_by(&cluster, 0, &names(900, ZONE));

    change_upstream(&cluster.nodes[0], &new_upstream);
    cluster.router().resolve_all(&names);
    cluster.router().resolve_all(&names);
    sleep(LAG);
    let early_copies = total(&cluster.nodes[1..], COPIES);
    assert_eq!(early_copies, 0, "copies from another upstream were taken");
    for node in &cluster.nodes[1..] {
        change_upstream(node, &new_upstream);
    }
    let agreed = Instant::now();
    wait_for("the copies, or the end of their time", || {
        total(&cluster.nodes[1..], COPIES) >= names.len() || agreed.elapsed() > RESEND_WITHIN
    });
    let event = format!("a kill {:.1?} after a config change", agreed.elapsed());
    let refetches = Refetches::from_now(&new_upstream);

    cluster.nodes[0].kill();
    assert!(refetches.measure(&event, cluster.router(), &names) < WARM_PERCENT);
    let log = cluster.nodes[0].log();
    assert!(
        log.contains("refuses entries"),
        "the sender logged no refusal"
    );
}

fn forwarding_to(upstream: &Upstream) -> String {
    format!(
        "forward: [{{zone: {ZONE}, upstreams: ['{}']}}]",
        upstream.addr()
    )
}

/// Rewrites the node's config file, and waits until the node asks `upstream`.
fn change_upstream(node: &Process, upstream: &Upstream) {
    node.write("config.yaml", forwarding_to(upstream));
    // Each probe is a new name, so none becomes popular and gets a copy.
    wait_for("the reload", || {
        let probe = format!("probe-{}.{ZONE}", rand::random::<u64>());
        node.udp().resolve(&probe);
        upstream.count(&probe) > 0
    });
}
