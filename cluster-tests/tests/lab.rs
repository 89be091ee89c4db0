//! `shardns lab`.

use std::net::{TcpListener, UdpSocket};
use std::path::Path;

use cluster_tests::dns::names;
use cluster_tests::{Address, Client, Metrics, PATIENCE, Running, Signal, Transport, Upstream};
use cluster_tests::{address_of, batch, binary, http_get, port, shardns, wait_for};

fn spawn(address: &Address, args: &[&str]) -> Running {
    Running::spawn(
        binary("shardns")
            .args(["lab", "--bind", &address.ip().to_string()])
            .args(args),
    )
}

/// Starts a lab, and waits for its `dig` line and for its router's links.
fn start(address: &Address, http_port: u16, nodes: u8, args: &[&str]) -> Running {
    let mut lab = spawn(address, args);
    lab.wait_until("it printed a dig line", |lab| lab.stdout().contains("dig "));
    let links = || {
        Metrics(http_get(address.port(http_port), "/metrics").ok()?.body).sum("shardns_links_up")
    };
    lab.wait_until("its router had every link", |_| {
        links() == Some(nodes.into())
    });
    lab
}

/// The processes whose parent is the lab.
fn children(lab: &Running) -> Vec<String> {
    let is_child = |status: String| status.contains(&format!("\nPPid:\t{}\n", lab.pid()));
    let entries = Path::new("/proc").read_dir().expect("/proc").flatten();
    let children = entries
        .filter(|entry| std::fs::read_to_string(entry.path().join("status")).is_ok_and(is_child));
    children
        .map(|entry| entry.file_name().to_string_lossy().into_owned())
        .collect()
}

#[test]
fn the_offline_lab_serves_and_says_how_to_use_it() {
    let address = Address::claim();
    let lab = start(&address, port::HTTP, 3, &["--offline"]);
    let (names, dns) = (
        names(20, "example"),
        Client::connect(Transport::Udp, address.port(port::DNS)),
    );
    let by_dns: Vec<_> = names.iter().map(|name| dns.resolve(name)).collect();
    assert_eq!(
        batch::Client::connect(Transport::Tcp, address.port(port::BATCH))
            .resolve(&names)
            .first,
        by_dns
    );
    shardns(["status", "--server", &address.port(port::GRPC).to_string()]).success();

    let (banner, children) = (lab.stdout(), children(&lab));
    assert_eq!(children.len(), 4, "a router and three nodes");
    for word in children
        .iter()
        .chain(&[format!("@{}", address.ip()), port::DNS.to_string()])
    {
        assert!(banner.contains(word), "{word} is not in {banner}");
    }
    assert!(banner.replace('-', " ").contains("made up"), "{banner}");
}

#[test]
fn flags_choose_the_upstream_the_size_and_the_ports() {
    let (address, upstream) = (Address::claim(), Upstream::start());
    let ports = "--port 2053 --batch-port 2154 --grpc-port 2255 --http-port 2356";
    let flags = format!("--nodes 2 --upstream {} {ports}", upstream.addr());
    let _lab = start(&address, 2356, 2, &flags.split(' ').collect::<Vec<_>>());
    let expected = address_of("www.example");
    assert_eq!(
        Client::connect(Transport::Tcp, address.port(2053)).resolve("www.example"),
        expected
    );
    assert_eq!(
        batch::Client::connect(Transport::Udp, address.port(2154))
            .resolve(&["www.example"])
            .first,
        [expected]
    );
    shardns(["status", "--server", &address.port(2255).to_string()]).success();
}

#[test]
fn ctrl_c_or_sigterm_leaves_nothing_behind() {
    let stops: [fn(&Running); 3] = [
        |lab| lab.signal_group(Signal::INT),
        |lab| lab.signal(Signal::INT),
        |lab| lab.signal(Signal::TERM),
    ];
    // Each lab takes the ports of the one before.
    let address = Address::claim();
    for stop in stops {
        let mut lab = start(&address, port::HTTP, 3, &["--offline"]);
        let children = children(&lab);
        assert_eq!(children.len(), 4);
        stop(&lab);
        lab.finish(PATIENCE).success();
        assert_eq!(
            children
                .iter()
                .find(|pid| Path::new("/proc").join(pid).exists()),
            None
        );
    }
}

#[test]
fn a_port_in_use_is_named_with_the_flag_that_moves_it() {
    let assert_named = |address: &Address, port: u16, flag: &str| {
        let mut lab = spawn(address, &["--offline"]);
        let message = lab.finish(PATIENCE).failure();
        assert!(
            message.contains(&port.to_string()) && message.contains(flag),
            "{message}"
        );
        wait_for("the end of the lab's processes", || !lab.group_is_alive());
    };
    let udp = [(port::DNS, "--port"), (port::BATCH, "--batch-port")];
    for (port, flag) in udp {
        let address = Address::claim();
        let _taken = UdpSocket::bind(address.port(port)).expect("a free port");
        assert_named(&address, port, flag);
    }
    for (port, flag) in udp
        .into_iter()
        .chain([(port::GRPC, "--grpc-port"), (port::HTTP, "--http-port")])
    {
        let address = Address::claim();
        let _taken = TcpListener::bind(address.port(port)).expect("a free port");
        assert_named(&address, port, flag);
    }
}

#[test]
fn a_second_lab_does_not_share_the_ports_of_the_first() {
    let address = Address::claim();
    let _first = start(&address, port::HTTP, 1, &["--offline", "--nodes", "1"]);
    let message = spawn(&address, &["--offline"]).finish(PATIENCE).failure();
    assert!(message.contains("--port"), "{message}");
}
