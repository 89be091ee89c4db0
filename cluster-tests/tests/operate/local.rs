//! `local`: hosts files and zone files.

use cluster_tests::dns::RecordType::{self, A, AAAA, CNAME, MX, PTR, SOA, TXT};
use cluster_tests::dns::{ResponseCode, name};
use cluster_tests::{Layout, Process, Query, Site, Spec, Transport, Upstream, batch, every_layout};

use crate::support::{mark, marked};

every_layout!(
    a_hosts_file_answers_every_layout,
    a_zone_file_answers_for_its_zone
);

const HOSTS: &str = "\
# A comment
192.0.2.10  nas.lan Files.lan  # and another
2001:db8::10\tnas.lan
not-an-address skipped.lan
192.0.2.11  *.dev.lan
0.0.0.0     ads.example
";

const ZONE: &str = "\
$TTL 300
@           IN SOA   ns admin ( 1 7200 900 86400
                                45 )
@           IN NS    ns
@           IN MX    10 www
ns          IN A     192.0.2.20
www     120 IN A     192.0.2.21
inside      IN CNAME www
outside     IN CNAME cdn.example.
dangling    IN CNAME nowhere
ring        IN CNAME ring
*.apps      IN A     192.0.2.22
own.apps    IN TXT   \"no address\"
db.eu.sites IN A     192.0.2.23
";

fn a_hosts_file_answers_every_layout(layout: Layout) {
    let upstream = marked(1);
    let site = start(layout, &upstream);
    let reverse6 = format!("0.1.{}8.b.d.0.1.0.0.2.ip6.arpa", "0.".repeat(22));
    for (host, rtype, data) in [
        ("NAS.lan", A, "192.0.2.10"),
        ("files.lan", A, "192.0.2.10"),
        ("nas.lan", AAAA, "2001:db8::10"),
        ("a.b.dev.lan", A, "192.0.2.11"),
        ("ads.example", A, "0.0.0.0"),
        ("10.2.0.192.in-addr.arpa", PTR, "nas.lan."),
        (&reverse6, PTR, "nas.lan."),
    ] {
        assert_eq!(
            answers(&site, host, rtype),
            [(rtype, data.into())],
            "{host}"
        );
    }
    assert_eq!(answers(&site, "files.lan", AAAA), []);
    assert_eq!(site.udp().ask(&Query::a("nas.lan")).ttl(), 60);
    assert_eq!(
        site.batch(Transport::Udp)
            .resolve(&["nas.lan", "x.dev.lan"])
            .first,
        [mark(10), mark(11)]
    );
    assert_eq!(upstream.total(), 0);
    assert_eq!(
        ["skipped.lan", "dev.lan", "sub.nas.lan"].map(|host| site.udp().resolve(host)),
        [mark(1); 3]
    );
}

fn a_zone_file_answers_for_its_zone(layout: Layout) {
    let upstream = marked(1);
    let site = start(layout, &upstream);
    let www = site.udp().ask(&Query::a("WWW.corp.test"));
    assert_eq!(
        (www.address(), www.ttl(), www.authoritative),
        (mark(21), 120, true)
    );
    assert_eq!(
        answers(&site, "corp.test", MX),
        [(MX, "10 www.corp.test.".into())]
    );
    let alias = (CNAME, "www.corp.test.".to_owned());
    assert_eq!(
        answers(&site, "inside.corp.test", A),
        [alias.clone(), (A, "192.0.2.21".into())]
    );
    assert_eq!(answers(&site, "inside.corp.test", CNAME), [alias]);
    assert_eq!(
        answers(&site, "a.b.apps.corp.test", A),
        [(A, "192.0.2.22".into())]
    );
    assert_eq!(
        site.udp().ask(&Query::a("ring.corp.test")).code(),
        ResponseCode::ServFail
    );

    for (host, rtype, code) in [
        ("absent", A, ResponseCode::NXDomain),
        ("dangling", A, ResponseCode::NXDomain),
        ("www", AAAA, ResponseCode::NoError),
        ("any.apps", TXT, ResponseCode::NoError),
        // A name that exists hides the wildcard, from itself and from those below it (RFC 4592 2.2.1).
        ("own.apps", A, ResponseCode::NoError),
        ("below.own.apps", A, ResponseCode::NXDomain),
        // Empty non-terminals.
        ("apps", A, ResponseCode::NoError),
        ("eu.sites", A, ResponseCode::NoError),
        ("us.sites", A, ResponseCode::NXDomain),
    ] {
        let reply = site
            .udp()
            .ask(&Query::new(&format!("{host}.corp.test"), rtype));
        assert!(
            reply.code() == code && reply.answers.len() == usize::from(host == "dangling"),
            "{reply:?}"
        );
        let authority: Vec<_> = reply
            .authorities
            .iter()
            .map(|soa| (soa.record_type(), &soa.name, soa.ttl))
            .collect();
        assert_eq!(authority, [(SOA, &name("corp.test"), 45)], "{host}");
    }
    assert_eq!(upstream.total(), 0);

    assert_eq!(
        answers(&site, "outside.corp.test", A),
        [(CNAME, "cdn.example.".into()), (A, "192.0.2.1".into())]
    );
    let hosts = ["inside", "outside", "absent", "apps"].map(|host| format!("{host}.corp.test"));
    let values = site.batch(Transport::Udp).resolve(&hosts).values;
    assert_eq!(
        values,
        [mark(21), mark(1), batch::NO_SUCH_NAME, batch::NO_ADDRESS]
    );
    assert_eq!((upstream.total(), upstream.count("cdn.example")), (1, 1));
}

fn start(layout: Layout, upstream: &Upstream) -> Site {
    layout.start_with(|| {
        let spec = Spec::node(upstream);
        spec.write("hosts", HOSTS);
        spec.write("corp.zone", ZONE);
        spec.config("local:\n  hosts: [hosts]\n  zones: [{zone: corp.test, file: corp.zone}]\n")
    })
}

/// The answer section of a reply that must have no error, and must start at the name that was asked.
#[track_caller]
fn answers(server: &Process, host: &str, rtype: RecordType) -> Vec<(RecordType, String)> {
    let reply = server.udp().ask(&Query::new(host, rtype));
    let starts_right = reply
        .answers
        .first()
        .is_none_or(|first| first.name == name(host));
    assert!(
        reply.code() == ResponseCode::NoError && starts_right,
        "{reply:?}"
    );
    reply
        .answers
        .iter()
        .map(|record| (record.record_type(), record.data.to_string().to_lowercase()))
        .collect()
}
