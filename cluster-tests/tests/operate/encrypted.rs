//! DNS over TLS and over HTTPS: from kdig, and to Unbound.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use cluster_tests::dns::{ResponseCode, names};
use cluster_tests::{
    Address, Certs, Layout, Query, Running, Spec, Upstream, address_of, every_layout, run, wait_for,
};

use crate::support::{NAME, mark};

every_layout!(
    #[ignore = "needs kdig"]
    kdig_is_answered_over_tls_and_https
);

const DOT: u16 = 8853;
const DOH: u16 = 8443;

fn kdig_is_answered_over_tls_and_https(layout: Layout) {
    let (upstream, certs, stranger) = (Upstream::start(), Certs::make(), Address::claim());
    let encrypted = |front: Spec| {
        let front = front
            .set("listen.dot", DOT)
            .set("listen.doh", DOH)
            .set("allow", "127.0.0.1");
        front
            .set("dns_tls.cert", certs.path("dns.pem").display())
            .set("dns_tls.key", certs.path("dns.key").display())
    };
    let site = layout.start_with_front(|| Spec::node(&upstream), encrypted);
    let kdig = |mode: &str, port: u16, args: &str| {
        let mut command = Command::new("kdig");
        command.arg(format!("+tls-ca={}", certs.path("ca.pem").display()));
        let line = format!(
            "@{} -p {port} {mode} +keepopen +tls-hostname={} {args}",
            site.ip(),
            Certs::DNS_NAME
        );
        run(command.args(line.split(' ')))
    };
    for (mode, port) in [("+tls", DOT), ("+https", DOH), ("+https-get", DOH)] {
        let other = format!("{}.example", &mode[1..]);
        let output = kdig(mode, port, &format!("-b 127.0.0.1 +short {NAME} {other}")).success();
        let addresses: Vec<_> = output.split_whitespace().collect();
        assert_eq!(
            addresses,
            [NAME, &other].map(|name| address_of(name).to_string()),
            "{mode}"
        );
        let refused = kdig(mode, port, &format!("-b {} {NAME}", stranger.ip())).success();
        assert!(refused.contains("status: REFUSED"), "{mode}: {refused}");
    }
    assert_eq!(upstream.count(NAME), 1);

    let next = Certs::make();
    for file in ["ca.pem", "dns.pem", "dns.key"] {
        fs::copy(next.path(file), certs.path(file)).unwrap();
    }
    wait_for("the renewed certificate", || {
        kdig("+tls", DOT, &format!("-b 127.0.0.1 {NAME}"))
            .status
            .success()
    });
}

#[test]
#[ignore = "needs unbound"]
fn unbound_is_asked_over_a_connection_that_lasts() {
    let (certs, address) = (Certs::make(), Address::claim());
    let mut unbound = start_unbound(&certs, &address);
    for (scheme, port) in [("tls", DOT), ("https", DOH)] {
        let node = node(scheme, address.port(port), Certs::DNS_NAME)
            .set("upstream_ca", certs.path("ca.pem").display());
        let node = node.set("cache.failure_ttl", 0).start();
        let client = node.udp();
        assert_eq!(client.resolve(NAME), mark(53));
        let connection = connections_to(address.port(port));
        assert!(
            names(20, "one.example")
                .iter()
                .all(|name| client.resolve(name) == mark(53))
        );
        let replies = client.ask_all(names(200, "many.example").iter().map(|name| Query::a(name)));
        assert!(replies.iter().all(|reply| reply.address() == mark(53)));
        assert_eq!(
            (connection.len(), &connections_to(address.port(port))),
            (1, &connection),
            "{scheme}"
        );

        drop(unbound);
        unbound = start_unbound(&certs, &address);
        assert_eq!(
            client.resolve("after.example"),
            mark(53),
            "{scheme} connects again"
        );
    }
}

#[test]
#[ignore = "needs unbound"]
fn an_upstream_with_the_wrong_name_or_ca_is_not_asked() {
    let (certs, foreign, address) = (Certs::make(), Certs::make(), Address::claim());
    let unbound = start_unbound(&certs, &address);
    for (scheme, port) in [("tls", DOT), ("https", DOH)] {
        let trusting = |name, ca: &Certs| {
            node(scheme, address.port(port), name).set("upstream_ca", ca.path("ca.pem").display())
        };
        let public_roots = node(scheme, address.port(port), Certs::DNS_NAME);
        for spec in [
            trusting("other.example", &certs),
            trusting(Certs::DNS_NAME, &foreign),
            public_roots,
        ] {
            let node = spec.start();
            assert_eq!(
                node.udp().ask(&Query::a("secret.example")).code(),
                ResponseCode::ServFail,
                "{scheme}"
            );
            wait_for("the reason in the log", || {
                node.udp().ask(&Query::a(&format!(
                    "n{}.secret.example",
                    rand::random::<u32>()
                )));
                node.log().contains("certificate")
            });
        }
        assert_eq!(
            trusting(Certs::DNS_NAME, &certs)
                .start()
                .udp()
                .resolve(NAME),
            mark(53)
        );
    }
    assert!(
        unbound.stderr().contains(NAME) && !unbound.stderr().contains("secret"),
        "{}",
        unbound.stderr()
    );
}

fn node(scheme: &str, server: SocketAddr, name: &str) -> Spec {
    Spec::bare_node()
        .threads(1)
        .upstream(format!("{scheme}://{server}#{name}"))
}

/// An Unbound that gives every name one address from its own data, so that it asks nobody.
fn start_unbound(certs: &Certs, address: &Address) -> Running {
    let (ip, folder, answer) = (address.ip(), certs.folder(), mark(53));
    let config = format!(
        r#"server:
            interface: {ip}@{DOT}
            interface: {ip}@{DOH}
            tls-port: {DOT}
            https-port: {DOH}
            tls-service-pem: "{folder}/dns.pem"
            tls-service-key: "{folder}/dns.key"
            directory: "{folder}"
            username: ""
            chroot: ""
            pidfile: ""
            use-syslog: no
            log-queries: yes
            module-config: "iterator"
            local-zone: "." refuse
            local-zone: "example." redirect
            local-data: "example. 300 IN A {answer}"
        "#
    );
    fs::write(certs.path("unbound.conf"), config).unwrap();
    let mut unbound = Running::spawn(
        Command::new("unbound")
            .args(["-d", "-c"])
            .arg(certs.path("unbound.conf")),
    );
    unbound.wait_until("it listened", |_| {
        TcpStream::connect(address.port(DOH)).is_ok()
    });
    unbound
}

/// The local ends of the established connections to `server`.
fn connections_to(server: SocketAddr) -> Vec<String> {
    let SocketAddr::V4(server) = server else {
        panic!("{server} is not IPv4")
    };
    let remote = format!(
        "{:08X}:{:04X}",
        u32::from_ne_bytes(server.ip().octets()),
        server.port()
    );
    let table = fs::read_to_string("/proc/net/tcp").unwrap();
    let rows = table
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>());
    let mut ends: Vec<_> = rows
        .filter(|row| row[2] == remote && row[3] == "01")
        .map(|row| row[1].to_owned())
        .collect();
    // A row can come twice when the table changes while it is read.
    ends.dedup();
    ends
}
