//! What several files of cases share.

use std::net::{IpAddr, Ipv4Addr};

use cluster_tests::dns::{Message, ResponseCode};
use cluster_tests::path::{Condition, Detour};
use cluster_tests::{
    Client, Cluster, Process, Query, Request, Spec, Transport, Upstream, batch, wait_for,
};
use serde_json::Value;

pub(crate) const HITS: &str = "shardns_hot_answer_hits_total";
pub(crate) const ENTRIES: &str = "shardns_hot_answer_entries";
pub(crate) const MEMORY: &str = "shardns_hot_answer_memory_bytes";
pub(crate) const STALE: &str = "shardns_stale_answers_total";
pub(crate) const FALLBACK: &str = "shardns_fallback_answers_total";

pub(crate) const NAME: &str = "www.example";
pub(crate) const OLD: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub(crate) const NEW: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
/// What the fallback gives every name.
pub(crate) const PUBLIC: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 3);

pub(crate) const ANYONE: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// Two clients that differ in the last bit alone.
pub(crate) const INSIDER: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 9, 9, 8));
pub(crate) const OUTSIDER: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 9, 9, 9));

/// A script that gives every name one address for an hour.
pub(crate) fn always(address: Ipv4Addr) -> impl Fn(&Request) -> Message + Send + 'static {
    move |request| request.answer([request.record(3600, address)])
}

/// A router named `edge`, whose fallback is `fallback`.
pub(crate) fn router_with(fallback: &Upstream) -> Spec {
    Spec::router()
        .name("edge")
        .set("fallback.upstreams", fallback.addr())
}

/// Nodes that are reached only over paths which can fail, and a router.
pub(crate) struct Distant {
    pub(crate) cluster: Cluster,
    pub(crate) detours: Vec<Detour>,
}

impl Distant {
    pub(crate) fn start(nodes: impl IntoIterator<Item = Spec>, router: Spec) -> Self {
        let mut cluster = Cluster::of([], []);
        let mut detours = Vec::new();
        for node in nodes {
            let detour = Detour::to(node.ip());
            cluster.add_node(node.set("advertise", detour.front.ip()));
            detours.push(detour);
        }
        let seed = detours[0].front.port(cluster_tests::port::GRPC);
        cluster.routers.push(router.join(seed).start());
        cluster.wait_for_live(detours.len());
        Self { cluster, detours }
    }

    pub(crate) fn router(&self) -> &Process {
        self.cluster.router()
    }

    /// Changes every path. Those between the nodes are among them.
    pub(crate) fn set(&self, condition: Condition) {
        for detour in &self.detours {
            detour.set(condition);
        }
    }
}

pub(crate) fn udp_from(source: IpAddr, server: &Process) -> Client {
    Client::connect_from(source, Transport::Udp, server.dns_addr())
}

/// Requires `address` over DNS and in a batch, on both transports.
#[track_caller]
pub(crate) fn assert_answer(router: &Process, source: IpAddr, name: &str, address: Ipv4Addr) {
    for transport in Transport::BOTH {
        let client = Client::connect_from(source, transport, router.dns_addr());
        assert_eq!(client.resolve(name), address, "{name} for {source}");
        let client = batch::Client::connect_from(source, transport, router.batch_addr());
        assert_eq!(
            client.resolve(&[name]).values,
            [address],
            "{name} in a batch for {source}"
        );
    }
}

/// Requires one of `codes` and no address over DNS, and an error in a batch.
#[track_caller]
pub(crate) fn assert_no_answer(
    router: &Process,
    source: IpAddr,
    name: &str,
    codes: &[ResponseCode],
) {
    let reply = udp_from(source, router).ask(&Query::a(name));
    assert!(
        codes.contains(&reply.code()) && reply.answers.is_empty(),
        "{source} got {reply:?}"
    );
    let client = batch::Client::connect_from(source, Transport::Udp, router.batch_addr());
    let value = client.resolve(&[name]).values[0];
    assert!(
        [batch::REFUSED, batch::UPSTREAM_FAILED].contains(&value),
        "{source} got {value} for {name} in a batch"
    );
}

/// Asks until the router answers from its own cache. Every answer must be `address`.
#[track_caller]
pub(crate) fn warm(router: &Process, source: IpAddr, name: &str, address: Ipv4Addr) {
    let client = udp_from(source, router);
    wait_for(&format!("the router to hold {name}"), || {
        let before = router.metric(HITS);
        assert_eq!(client.resolve(name), address, "{name} for {source}");
        router.metric(HITS) > before
    });
}

/// What an operator command prints with `--json`.
#[track_caller]
pub(crate) fn json(node: &Process, command: &[&str]) -> Value {
    let text = node.cli(&[command, &["--json"]].concat()).success();
    serde_json::from_str(&text).unwrap_or_else(|error| panic!("not JSON: {error}: {text}"))
}
