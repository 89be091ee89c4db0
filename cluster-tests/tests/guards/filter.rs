//! `filter.invalid_hostnames`.

use cluster_tests::dns::{RecordType, ResponseCode};
use cluster_tests::{Query, Spec, Upstream, address_of};

use crate::support::BLOCKED;

const NO_HOSTS: [&str; 4] = [
    "two words.example",
    "http://www.example",
    "caf\u{e9}.example",
    "*.example",
];

#[test]
fn address_queries_for_what_is_no_host_name_are_denied_locally() {
    let upstream = Upstream::start();
    let node = Spec::node(&upstream)
        .set("filter.invalid_hostnames", true)
        .start();
    for name in NO_HOSTS {
        for rtype in [RecordType::A, RecordType::AAAA] {
            let reply = node.udp().ask(&Query::new(name, rtype).edns());
            assert_eq!(
                (reply.code(), reply.extended_error()),
                (ResponseCode::NXDomain, Some(BLOCKED)),
                "{name}"
            );
        }
    }
    assert_eq!(upstream.total(), 0);
    assert_eq!(
        node.metric(r#"shardns_filtered_total{reason="invalid_hostname"}"#) as usize,
        2 * NO_HOSTS.len()
    );

    for name in [
        "_sip._tcp.example",
        "my_host.example",
        "r3---sn.example",
        "xn--caf-dma.example",
    ] {
        assert_eq!(node.udp().resolve(name), address_of(name));
    }
    let service = Query::new("Front Desk._ipp._tcp.example", RecordType::SRV);
    assert_eq!(
        node.udp().ask(&service).code(),
        ResponseCode::NoError,
        "other types are not filtered"
    );
}

#[test]
fn it_is_off_by_default() {
    let upstream = Upstream::start();
    let node = Spec::node(&upstream).start();
    for name in NO_HOSTS {
        assert_eq!(node.udp().resolve(name), address_of(name));
    }
}
