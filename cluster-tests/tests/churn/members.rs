//! Who is in the base table. A node of another cluster is tested in `cluster.rs`.

use cluster_tests::dns::names;
use cluster_tests::{Address, Cluster, Spec, Upstream, wait_for};

use crate::support::{DEAD, LIVE, ask, roster, wait_for_copies};

#[test]
fn a_node_that_stays_dead_is_removed_in_time_and_may_join_again() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::of(
        (0..3).map(|_| Spec::node(&upstream).set("cluster.remove_dead_after", "3s")),
        [Spec::uncached_router()],
    );
    let names = names(120, "expired.example");
    ask(cluster.router(), &names);
    cluster.nodes[2].terminate();
    cluster.router().wait_for_metric(DEAD, 1);
    cluster.router().wait_for_metric(DEAD, 0);
    assert_eq!(roster(&cluster.nodes[0]), ["node-0 live", "node-1 live"]);
    cluster.nodes[2].restart();
    cluster.wait_for_live(3);
    ask(cluster.router(), &names);
    assert_eq!(upstream.total(), names.len());
}

#[test]
fn a_returning_node_does_not_bring_a_removed_one_back() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::of(
        (0..3).map(|_| Spec::node(&upstream).state_dir()),
        [Spec::uncached_router()],
    );
    cluster.nodes[1].terminate();
    cluster.nodes[0].cli(&["remove", "node-2"]).success();
    cluster.nodes[2].wait_exit().success();
    // The tombstone has to come from the disk, and the returning node's stored table has node-2 live.
    cluster.nodes[0].terminate();
    cluster.nodes[1].restart();
    assert_eq!(cluster.nodes[1].metric("shardns_nodes"), 3.0);
    cluster.nodes[0].restart();
    cluster.wait_for_live(2);
    for node in &cluster.nodes[..2] {
        node.wait_for_metric("shardns_nodes", 2);
        assert_eq!(roster(node), ["node-0 live", "node-1 live"]);
    }
    cluster.router().wait_for_metric("shardns_nodes", 2);
}

#[test]
fn the_base_table_survives_in_the_state_directory() {
    let upstream = Upstream::start();
    let mut first = Spec::node(&upstream).name("first").state_dir().start();
    let mut second = Spec::node(&upstream)
        .name("second")
        .join(first.grpc_addr())
        .start();
    second.terminate();
    first.wait_for_metric(DEAD, 1);
    first.terminate();
    first.restart();
    assert_eq!(roster(&first), ["first live", "second dead"]);

    second.restart();
    first.wait_for_metric(LIVE, 2);
    first.kill();
    first.restart();
    first.wait_for_metric(LIVE, 2);
}

#[test]
fn a_node_keeps_its_share_at_a_new_address() {
    let (upstream, address) = (Upstream::start(), Address::claim());
    let mut cluster = Cluster::start_uncached(3, 1, &upstream);
    let names = names(90, "moved.example");
    (0..2).for_each(|_| ask(cluster.router(), &names));
    wait_for_copies(&cluster.nodes, names.len());
    let owners = |cluster: &Cluster| {
        names
            .iter()
            .map(|name| cluster.router().locate(name))
            .collect::<Vec<_>>()
    };
    let before = owners(&cluster);

    let moved = cluster
        .nodes
        .remove(2)
        .into_spec()
        .bind(address.ip())
        .start();
    cluster.nodes.push(moved);
    cluster.wait_for_live(3);
    assert_eq!(owners(&cluster), before);
    assert_eq!(
        roster(&cluster.nodes[0]),
        ["node-0 live", "node-1 live", "node-2 live"]
    );
    ask(cluster.router(), &names);
    assert_eq!(upstream.total(), names.len());
    assert!(cluster.nodes[2].metric("shardns_cache_hits_total") > 0.0);
}

#[test]
fn a_second_node_with_a_running_nodes_name_is_refused() {
    let upstream = Upstream::start();
    let cluster = Cluster::start_uncached(2, 1, &upstream);
    let error = Spec::node(&upstream)
        .name("node-1")
        .join(cluster.nodes[0].grpc_addr())
        .refusal();
    for words in [
        "the name node-1 is in use",
        &cluster.nodes[1].grpc_addr().to_string(),
        "--name",
    ] {
        assert!(error.contains(words), "{error}");
    }
    assert_eq!(roster(&cluster.nodes[0]), ["node-0 live", "node-1 live"]);
    ask(cluster.router(), &names(30, "twin.example"));
}

#[test]
fn of_two_running_nodes_with_one_name_the_newer_leaves_when_they_meet() {
    let upstream = Upstream::start();
    let older = Spec::node(&upstream).name("twin").start();
    let seed = Spec::node(&upstream).name("seed").join(older.grpc_addr());
    let mut newer = Spec::node(&upstream)
        .name("twin")
        .join(seed.grpc_addr())
        .start();
    let seed = seed.start();
    assert!(
        newer
            .wait_exit()
            .failure()
            .contains("the name twin is in use")
    );
    let address = older.grpc_addr().to_string();
    wait_for("the older node to hold the name", || {
        seed.cli(&["status"]).success().lines().any(|line| {
            line.split_whitespace()
                .take(3)
                .eq(["twin", &address, "live"])
        })
    });
}
