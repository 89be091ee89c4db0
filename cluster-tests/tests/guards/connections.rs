//! The limits on TCP clients, and the system's limit on open files.

use std::net::{IpAddr, TcpStream};
use std::process::Command;
use std::time::Duration;

use cluster_tests::dns::{RecordType, ResponseCode, framed, opaque};
use cluster_tests::{
    Action, Address, Client, Layout, Metrics, Process, Query, Running, Spec, Transport, Upstream,
};
use cluster_tests::{address_of, batch, binary, every_layout, http_get, port, wait_for};

use crate::support::refusals;

every_layout!(
    connections_are_limited_in_all_and_per_client,
    idle_clients_are_closed_unless_they_wait_for_an_answer
);

const NAME: &str = "www.example";

fn connections_are_limited_in_all_and_per_client(layout: Layout) {
    let (upstream, [greedy, modest, late]) =
        (Upstream::start(), [(); 3].map(|()| Address::claim()));
    let limited = |front: Spec| {
        front
            .set("limits.tcp_connections", 3)
            .set("limits.tcp_connections_per_client", 2)
    };
    let site = layout.start_with_front(|| Spec::node(&upstream), limited);
    let mut seated = vec![served(&site, greedy.ip()), served(&site, greedy.ip())];
    assert!(Client::connect_from(greedy.ip(), Transport::Tcp, site.dns_addr()).closes());
    assert_eq!(refusals(&site, "tcp_connections_per_client"), 1);

    seated.push(served(&site, modest.ip()));
    assert!(batch::Client::connect_from(late.ip(), Transport::Tcp, site.batch_addr()).closes());
    assert_eq!(refusals(&site, "tcp_connections"), 1);
    assert!(
        seated
            .iter()
            .chain([&site.udp()])
            .all(|client| client.resolve(NAME) == address_of(NAME))
    );

    seated.remove(0);
    site.wait_for_metric("shardns_tcp_connections", 2);
    served(&site, greedy.ip());
}

fn idle_clients_are_closed_unless_they_wait_for_an_answer(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        Action::send(request.usual()).after(Duration::from_millis(900))
    });
    let site = layout.start_with_front(
        || Spec::node(&upstream),
        |front| front.set("limits.tcp_idle_timeout", "500ms"),
    );
    let (silent, waiting) = (site.batch(Transport::Tcp), site.tcp());
    assert_eq!(waiting.resolve(NAME), address_of(NAME));
    assert!(silent.closes() && waiting.closes());
    assert_eq!(refusals(&site, "tcp_idle_timeout"), 2);
}

#[test]
fn a_client_that_never_ends_its_message_is_closed() {
    let upstream = Upstream::start();
    let node = impatient(&upstream);
    let (resting, dns, batch) = (node.tcp(), node.tcp(), node.batch(Transport::Tcp));
    dns.write(&framed(&Query::a(NAME).bytes())[..10]);
    batch.write(&batch::request(1, &[NAME])[..batch::HEADER + 2]);
    assert!(dns.closes() && batch.closes());
    assert_eq!(refusals(&node, "tcp_slow_timeout"), 2);
    assert_eq!(
        resting.resolve(NAME),
        address_of(NAME),
        "a client between messages is not slow"
    );
}

#[test]
fn a_client_that_never_reads_is_closed() {
    let upstream = Upstream::scripted(|request| {
        request.answer([request.record(300, opaque(65_280, [7; 60_000]))])
    });
    let node = impatient(&upstream);
    let (query, deaf) = (Query::new(NAME, RecordType::Unknown(65_280)), node.tcp());
    deaf.ask(&query);
    // 60 MB of replies, more than any socket holds.
    deaf.write(&framed(&query.bytes()).repeat(1000));
    wait_for("the client to be closed", || {
        refusals(&node, "tcp_slow_timeout") == 1
    });
    assert_eq!(node.tcp().ask(&query).answers.len(), 1);
    node.wait_for_metric("shardns_batch_memory_bytes", 0);
}

#[test]
fn running_out_of_file_descriptors_is_survived() {
    let (upstream, address) = (Upstream::start(), Address::claim());
    let mut command = Command::new("sh");
    command
        .args(["-c", r#"ulimit -n 64 && exec "$@""#, "sh"])
        .arg(binary("shardns").get_program());
    command.args([
        "node",
        "--threads",
        "2",
        "--set",
        "cache.failure_ttl=1h",
        "--bind",
        &address.ip().to_string(),
    ]);
    let mut node = Running::spawn(command.args(["--upstream", &upstream.addr().to_string()]));
    let get = |path| http_get(address.port(port::HTTP), path);
    node.wait_until("it was ready", |_| {
        get("/readyz").is_ok_and(|response| response.status == 200)
    });
    let dns = address.port(port::DNS);
    let client = Client::connect(Transport::Udp, dns);
    client.resolve(NAME);

    let crowd: Vec<_> = (0..80)
        .map(|_| TcpStream::connect(dns).expect("a place in the backlog"))
        .collect();
    node.wait_until("it ran out", |node| {
        node.stderr().contains("cannot accept a connection")
    });
    assert_eq!(client.resolve(NAME), address_of(NAME));
    let miss = client.ask(&Query::a("new.example"));
    assert!(miss.code() == ResponseCode::ServFail || miss.address() == address_of("new.example"));

    drop(crowd);
    assert_eq!(
        Client::connect(Transport::Tcp, dns).resolve(NAME),
        address_of(NAME)
    );
    let is_resolved =
        || client.ask(&Query::a("new.example")).addresses() == [address_of("new.example")];
    wait_for(
        "the miss to resolve, as the shortage is no failure to cache",
        is_resolved,
    );
    let metrics = Metrics(get("/metrics").expect("metrics").body);
    assert!(metrics.sum(r#"shardns_limit_refusals_total{limit="open_files"}"#) > Some(0.0));
}

fn impatient(upstream: &Upstream) -> Process {
    Spec::node(upstream)
        .set("limits.tcp_slow_timeout", "500ms")
        .set("limits.tcp_idle_timeout", "1h")
        .start()
}

#[track_caller]
fn served(server: &Process, source: IpAddr) -> Client {
    let client = Client::connect_from(source, Transport::Tcp, server.dns_addr());
    assert_eq!(client.resolve(NAME), address_of(NAME));
    client
}
