//! Real DoT and DoH servers that are restarted under load.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use cluster_tests::dns::names;
use cluster_tests::{
    Address, Certs, Layout, Load, PATIENCE, Running, Signal, Spec, Upstream, every_layout,
};

every_layout!(
    #[ignore = "needs unbound"]
    unbound_restarts_fail_no_query,
    #[ignore = "needs dnsdist"]
    dnsdist_restarts_fail_no_query,
);

const DOT: u16 = 8853;
const DOH: u16 = 8443;
const PER_SECOND: u32 = 200;

fn unbound_restarts_fail_no_query(layout: Layout) {
    restart_under_load(layout, unbound);
}

fn dnsdist_restarts_fail_no_query(layout: Layout) {
    restart_under_load(layout, dnsdist);
}

/// Every name is new, so each query needs the server.
fn restart_under_load(layout: Layout, server: fn(&Certs, &Address, SocketAddr) -> Command) {
    let backend = Upstream::start();
    let certs = Certs::make();
    let address = Address::claim();
    let start = || {
        let mut running = Running::spawn(&mut server(&certs, &address, backend.addr()));
        running.wait_until("it listened", |_| {
            TcpStream::connect(address.port(DOH)).is_ok()
        });
        running
    };
    let mut running = start();
    for (scheme, port) in [("tls", DOT), ("https", DOH)] {
        let site = layout.start_with(|| {
            Spec::bare_node()
                .upstream(format!(
                    "{scheme}://{}#{}",
                    address.port(port),
                    Certs::DNS_NAME
                ))
                .set("upstream_ca", certs.path("ca.pem").display())
        });
        let load = Load::start(
            &site,
            &names(20_000, &format!("{scheme}.example")),
            PER_SECOND,
        );
        for signal in [Signal::TERM, Signal::KILL] {
            load.run_for(150);
            running.signal(signal);
            running.finish(PATIENCE);
            load.run_for(40);
            running = start();
        }
        load.run_for(150);
        let outcome = load.finish();
        println!("{scheme}: {outcome}");
        assert_eq!(outcome.lost(), 0, "{scheme}: {outcome}");
    }
}

/// Unbound forwards `example` to `backend` and refuses the rest, so it never primes the root.
fn unbound(certs: &Certs, address: &Address, backend: SocketAddr) -> Command {
    let ip = address.ip();
    let folder = certs.folder();
    let config = format!(
        r#"server:
            interface: {ip}@{DOT}
            interface: {ip}@{DOH}
            outgoing-interface: {ip}
            do-ip6: no
            tls-port: {DOT}
            https-port: {DOH}
            tls-service-pem: "{folder}/dns.pem"
            tls-service-key: "{folder}/dns.key"
            incoming-num-tcp: 100
            directory: "{folder}"
            username: ""
            chroot: ""
            pidfile: ""
            use-syslog: no
            module-config: "iterator"
            do-not-query-localhost: no
            local-zone: "." refuse
            local-zone: "example." transparent
        forward-zone:
            name: "."
            forward-addr: {}@{}
        "#,
        backend.ip(),
        backend.port()
    );
    fs::write(certs.path("unbound.conf"), config).unwrap();
    let mut command = Command::new("unbound");
    command.args(["-d", "-c"]).arg(certs.path("unbound.conf"));
    command
}

fn dnsdist(certs: &Certs, address: &Address, backend: SocketAddr) -> Command {
    let ip = address.ip();
    let folder = certs.folder();
    let config = format!(
        "setSecurityPollSuffix('')
        setLocal('{ip}:5300')
        addTLSLocal('{ip}:{DOT}', '{folder}/dns.pem', '{folder}/dns.key', {{maxInFlight = 256}})
        addDOHLocal('{ip}:{DOH}', '{folder}/dns.pem', '{folder}/dns.key', '/dns-query')
        newServer({{address = '{backend}', maxInFlight = 256}}):setUp()
        "
    );
    fs::write(certs.path("dnsdist.conf"), config).unwrap();
    let mut command = Command::new("dnsdist");
    command
        .args(["--supervised", "--disable-syslog", "-C"])
        .arg(certs.path("dnsdist.conf"));
    command
}
