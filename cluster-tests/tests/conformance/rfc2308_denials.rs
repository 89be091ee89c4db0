//! RFC 2308 and RFC 6604: NXDOMAIN and no data.

use cluster_tests::batch::{NO_ADDRESS, NO_SUCH_NAME};
use cluster_tests::dns::ResponseCode::{self, NXDomain, NoError};
use cluster_tests::dns::{Message, RData, RecordType, cname, name, record, soa};
use cluster_tests::{Layout, Query, Request, Spec, Upstream, address_of, every_layout};
use hickory_proto::rr::rdata::NS;

use crate::support::{NEW, SHORT, always, batch_value, miss_and_hits, outlive, types};

every_layout!(
    a_denial_with_an_soa_is_cached,
    a_denial_lives_for_the_least_of_its_limits,
    a_denial_without_an_soa_is_passed_on_and_not_cached,
    a_denial_says_nothing_about_other_types,
);

const KINDS: [(&str, ResponseCode); 2] = [("nxdomain", NXDomain), ("nodata", NoError)];

/// An empty response, of the kind that the name's last label says.
fn empty(request: &Request) -> Message {
    request.reply(if request.name().iter().next_back() == Some(b"nxdomain") {
        NXDomain
    } else {
        NoError
    })
}

fn a_denial_with_an_soa_is_cached(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        empty(request)
            .add_authority(soa(request.name().base_name(), 86_400, 86_400))
            .clone()
    });
    let site = layout.start(&upstream);
    for ((zone, code), value) in KINDS.into_iter().zip([NO_SUCH_NAME, NO_ADDRESS]) {
        let host = format!("www.{zone}");
        for reply in miss_and_hits(&site, &Query::a(&host)) {
            assert_eq!((reply.code(), reply.answers.len()), (code, 0));
            assert_eq!(reply.authorities, [soa(name(zone), 3600, 86_400)]);
            assert!(
                (3590..=3600).contains(&reply.ttl()),
                "the default limit is an hour: {reply:?}"
            );
        }
        assert_eq!(
            (batch_value(&site, &host), upstream.count(&host)),
            (value, 1)
        );
    }
}

fn a_denial_lives_for_the_least_of_its_limits(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let limit = |label| if request.label() == label { SHORT } else { 600 };
        let mut reply = empty(request);
        reply.authorities.push(soa(
            request.name().base_name(),
            limit("ttl"),
            limit("minimum"),
        ));
        if request.label() == "alias" {
            reply
                .answers
                .push(request.record(SHORT, cname(&format!("end.{}", request.name().base_name()))));
        }
        reply
    });
    let usual = layout.start(&upstream);
    let capped = layout.start_with(|| Spec::node(&upstream).set("cache.max_negative_ttl", SHORT));
    let limits = [
        (&usual, "ttl"),
        (&usual, "minimum"),
        (&usual, "alias"),
        (&capped, "setting"),
    ];
    let cases = KINDS
        .map(|(zone, code)| limits.map(|(site, label)| (site, format!("{label}.{zone}"), code)))
        .concat();
    for (site, name, code) in &cases {
        for reply in miss_and_hits(site, &Query::a(name)) {
            assert!(reply.code() == *code && reply.ttl() <= SHORT, "{reply:?}");
        }
        assert_eq!(upstream.count(name), 1, "{name}");
    }
    usual.udp().ask(&Query::a("lasting.nxdomain"));
    upstream.script(always(NEW, 60));
    outlive(SHORT);
    for (site, name, _) in &cases {
        assert_eq!(site.udp().resolve(name), NEW);
    }
    assert_eq!(
        usual.udp().ask(&Query::a("lasting.nxdomain")).code(),
        NXDomain
    );
}

fn a_denial_without_an_soa_is_passed_on_and_not_cached(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let mut reply = empty(request);
        match &*request.label() {
            "chain" => reply
                .answers
                .push(request.record(600, cname("nowhere.example"))),
            "referral" => {
                reply
                    .authorities
                    .push(record(".", 600, RData::NS(NS(name("ns.example")))))
            }
            "zero" => reply
                .authorities
                .push(soa(request.name().base_name(), 600, 0)),
            _ => {}
        }
        reply
    });
    let site = layout.start_with(|| Spec::node(&upstream).set("cache.min_ttl", 60));
    for ((zone, code), value) in KINDS.into_iter().zip([NO_SUCH_NAME, NO_ADDRESS]) {
        for label in ["bare", "chain", "referral", "zero"] {
            let name = format!("{label}.{zone}");
            for reply in miss_and_hits(&site, &Query::a(&name)) {
                assert_eq!(
                    (reply.code(), reply.answers.len()),
                    (code, usize::from(label == "chain")),
                    "{name}"
                );
            }
            assert_eq!(
                (batch_value(&site, &name), upstream.count(&name)),
                (value, 4),
                "{name}"
            );
        }
    }
}

fn a_denial_says_nothing_about_other_types(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let alias = request.record(600, cname("gone.example"));
        match (&*request.label(), request.rtype()) {
            ("v4", RecordType::AAAA) => request.denial(NoError, 600),
            ("alias", RecordType::CNAME) => request.answer([alias]),
            ("alias", _) => request.denial(NXDomain, 600).add_answer(alias).clone(),
            _ => request.usual(),
        }
    });
    let site = layout.start(&upstream);
    let client = site.udp();
    for _ in 0..2 {
        let reply = client.ask(&Query::new("v4.example", RecordType::AAAA));
        assert_eq!((reply.code(), reply.answers.len()), (NoError, 0));
        assert_eq!(
            [
                client.resolve("v4.example"),
                batch_value(&site, "v4.example")
            ],
            [address_of("v4.example"); 2]
        );

        for (rtype, code) in [(RecordType::A, NXDomain), (RecordType::CNAME, NoError)] {
            let reply = client.ask(&Query::new("alias.example", rtype));
            assert_eq!(
                (reply.code(), types(&reply.answers)),
                (code, vec![RecordType::CNAME.into()])
            );
        }
    }
    assert_eq!(upstream.total(), 4);
}
