//! A connection's trouble is not the query's, on TCP, TLS and HTTPS.

use std::collections::HashSet;
use std::fs;
use std::net::TcpListener;
use std::process::Command;
use std::time::Duration;

use cluster_tests::dns::names;
use cluster_tests::{
    Address, Certs, Layout, Query, Reply, Spec, address_of, binary, every_layout, run,
};

use crate::stream_upstream::{Act, PORT, Protocol, StreamUpstream, for_each};
use crate::support::assert_servfail;

every_layout!(
    a_silently_dropped_connection_is_replaced,
    replies_ahead_of_a_reset_are_delivered_and_the_rest_sent_again,
    a_connections_error_is_not_cached,
    a_stalled_handshake_is_not_cached,
    #[ignore = "needs root, to mount a hosts file"]
    a_silent_address_of_a_host_is_passed_over,
);

fn a_silently_dropped_connection_is_replaced(layout: Layout) {
    for_each(&Protocol::ALL, |protocol| {
        // A connection that has served is dropped when the second name comes.
        let mut have_served = HashSet::new();
        let upstream = StreamUpstream::start(protocol, move |request| {
            if request.label() == "after" && have_served.contains(&request.connection) {
                return Act::Freeze;
            }
            have_served.insert(request.connection);
            Act::Answer
        });
        let site = layout.start_with(|| upstream.node());
        site.resolve_all(&names(12, "before.example"));
        assert_eq!(
            site.udp().resolve("after.example"),
            address_of("after.example")
        );
        let requests = upstream.requests("after");
        assert_ne!(requests[0].connection, requests[1].connection);
        println!(
            "{protocol:?}: asked again after {:?}",
            requests[1].at - requests[0].at
        );
    });
}

fn replies_ahead_of_a_reset_are_delivered_and_the_rest_sent_again(layout: Layout) {
    for_each(&Protocol::ALL, |protocol| {
        let upstream = StreamUpstream::start(protocol, |_| Act::AnswerAndReset);
        let site = layout.start_with(|| upstream.node());
        // Each name costs a handshake, which is slow in a debug build.
        let count = if protocol == Protocol::Tcp { 50 } else { 8 };
        site.resolve_all(&names(count, "example"));
        if matches!(protocol, Protocol::Tcp | Protocol::Tls) {
            for index in 0..count {
                assert_eq!(upstream.requests(&format!("n{index}")).len(), 1, "n{index}");
            }
        }
    });
}

fn a_connections_error_is_not_cached(layout: Layout) {
    for_each(&Protocol::ALL, |protocol| {
        let upstream = StreamUpstream::start(protocol, |_| Act::Reset);
        let site = layout.start_with(|| upstream.node().set("cache.failure_ttl", 30));
        assert_servfail(&site.udp().ask(&Query::a("www.example")));
        let tries = upstream.requests("www").len();
        // A router may ask more than one node, and each paces itself.
        assert!((3..=30 * layout.nodes()).contains(&tries), "{tries} tries");
        upstream.script(|_| Act::Answer);
        assert_eq!(site.udp().resolve("www.example"), address_of("www.example"));
    });
}

fn a_stalled_handshake_is_not_cached(layout: Layout) {
    const CACHED_ERROR: u16 = 13;
    let address = Address::claim();
    let _never_accepts = TcpListener::bind(address.port(PORT)).unwrap();
    let url = format!("tls://{}#{}", address.port(PORT), Certs::DNS_NAME);
    let site = layout.start_with(|| Spec::bare_node().upstream(&url));
    let client = site.udp();
    let query = Query::a("www.example").edns();
    assert_servfail(&client.ask(&query));
    // A cached failure would come back at once.
    client.send(&query.bytes());
    if let Some(reply) = client.receive_within(Duration::from_millis(500)) {
        assert_ne!(Reply::parse(reply).extended_error(), Some(CACHED_ERROR));
    }
}

/// RFC 8305. The system's resolver orders the addresses as it likes, so there is a silent one on either side.
fn a_silent_address_of_a_host_is_passed_over(layout: Layout) {
    for_each(&[Protocol::Tls, Protocol::Http2], |protocol| {
        let upstream = StreamUpstream::start(protocol, |_| Act::Answer);
        let silent = [Address::claim(), Address::claim()];
        let _never_accept = silent
            .each_ref()
            .map(|address| TcpListener::bind(address.port(PORT)).unwrap());
        let folder = tempfile::tempdir().unwrap();
        let hosts = folder.path().join("hosts");
        let lines = [silent[0].ip(), upstream.addr().ip(), silent[1].ip()]
            .map(|ip| format!("{ip} {}\n", Certs::DNS_NAME));
        fs::write(&hosts, lines.concat()).unwrap();
        // The node sees that file as /etc/hosts, in a mount namespace of its own.
        let wrapper = folder.path().join("shardns");
        let script = format!(
            "#!/bin/sh\nexec unshare --mount sh -c 'mount --bind {} /etc/hosts && exec \"$0\" \"$@\"' {} \"$@\"\n",
            hosts.display(),
            binary("shardns").get_program().display()
        );
        // A file that this process has written may still be open in another thread's child, and then cannot be run.
        let source = folder.path().join("script");
        fs::write(&source, script).unwrap();
        run(Command::new("install").arg(&source).arg(&wrapper)).success();
        let site = layout.start_with(|| {
            Spec::bare_node()
                .binaries(Some(folder.path().into()))
                .env("RESOLV_MULTI", "on")
                .upstream(format!(
                    "{}://{}:{PORT}",
                    protocol.scheme(),
                    Certs::DNS_NAME
                ))
                .set("upstream_ca", upstream.certs.path("ca.pem").display())
        });
        site.resolve_all(&names(20, "example"));
    });
}
