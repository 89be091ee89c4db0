//! What `status` and `locate` show of routers' caches.

use cluster_tests::dns::names;
use cluster_tests::{Cluster, Spec, Upstream, address_of};

use crate::support::{ENTRIES, HITS, MEMORY, NAME, json};

#[test]
fn status_shows_what_each_router_holds_and_serves() {
    let upstream = Upstream::start();
    let cluster = cluster(&upstream);
    let names = names(30, "example");
    for _ in 0..3 {
        cluster.router().resolve_all(&names);
    }
    let status = json(&cluster.nodes[1], &["status"]);
    let cache_of = |name: &str| {
        let routers = status["routers"].as_array().unwrap();
        &routers
            .iter()
            .find(|router| router["name"] == name)
            .unwrap()["cache"]
    };
    let figures = |name| ["entries", "queries", "hits"].map(|key| cache_of(name)[key].as_u64());
    assert_eq!(figures("busy"), [30, 90, 60].map(Some), "{status}");
    assert_eq!(figures("idle"), [Some(0); 3], "{status}");
    assert_eq!(
        [ENTRIES, HITS].map(|name| cluster.router().metric(name)),
        [30.0, 60.0]
    );
    assert_eq!(
        cache_of("busy")["memory_bytes"].as_f64(),
        Some(cluster.router().metric(MEMORY))
    );

    let text = cluster.nodes[0].cli(&["status"]).success();
    let row = text.lines().find(|line| line.starts_with("busy")).unwrap();
    assert!(row.split_whitespace().any(|cell| cell == "30"), "{text}");
}

#[test]
fn locate_lists_the_routers_that_hold_a_name() {
    let upstream = Upstream::start();
    let cluster = cluster(&upstream);
    cluster.router().udp().resolve(NAME);
    let address = address_of(NAME).to_string();
    let found = json(&cluster.nodes[1], &["locate", NAME]);
    let held = found["on_routers"].as_array().unwrap();
    assert!(held.len() == 1 && held[0]["node"] == "busy", "{found}");
    assert!(held[0]["records"].to_string().contains(&address), "{found}");
    let text = cluster.nodes[0].cli(&["locate", NAME]).success();
    assert!(
        text.contains("router=busy") && !text.contains("idle"),
        "{text}"
    );

    cluster.nodes[0].cli(&["flush", NAME]).success();
    let text = cluster.nodes[0].cli(&["locate", NAME]).success();
    assert!(!text.contains("busy"), "{text}");
}

fn cluster(upstream: &Upstream) -> Cluster {
    Cluster::of(
        [upstream; 2].map(Spec::node),
        ["busy", "idle"].map(|name| Spec::router().name(name)),
    )
}
