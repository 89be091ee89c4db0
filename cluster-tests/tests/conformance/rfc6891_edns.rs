//! RFC 6891: EDNS is between two neighbours. Also cookies (RFC 7873) and client subnets (RFC 7871).

use cluster_tests::dns::{ResponseCode, encode};
use cluster_tests::{Action, Layout, Query, Upstream, address_of, every_layout};
use hickory_proto::rr::rdata::opt::EdnsOption;

use crate::support::{assert_servfail, batch_value, miss_and_hits};

every_layout!(
    every_form_of_a_query_shares_one_entry,
    no_option_passes_in_either_direction,
    a_later_version_gets_badvers,
    formerr_means_asking_again_without_edns,
    an_upstream_may_ignore_edns,
    an_extended_code_is_not_taken_for_success,
);

const NSID: u16 = 3;
const SUBNET: u16 = 8;
const COOKIE: u16 = 10;
const PADDING: u16 = 12;
const UNKNOWN: u16 = 65_001;

fn forms(name: &str) -> [Query; 9] {
    let query = || Query::a(name);
    [
        query(),
        query().size(4096),
        query().edns_flags(0x7fff),
        query().option(COOKIE, b"client-a"),
        query().option(COOKIE, b"client-b and a server's"),
        query().option(SUBNET, &[0, 1, 24, 0, 198, 51, 100]),
        query().option(SUBNET, &[0, 2, 32, 0, 0x20, 0x01, 0x0d, 0xb8]),
        query().option(NSID, &[]).option(UNKNOWN, b"secret"),
        query().option(PADDING, &[0; 900]),
    ]
}

fn every_form_of_a_query_shares_one_entry(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    for first in 0..forms("").len() {
        let name = format!("{first}.example");
        let mut forms = forms(&name);
        forms.rotate_left(first);
        for reply in forms.iter().flat_map(|query| miss_and_hits(&site, query)) {
            assert_eq!(reply.address(), address_of(&name));
            assert!(reply.edns.iter().all(|edns| (
                edns.version(),
                edns.flags().z,
                edns.max_payload()
            ) == (0, 0, 1232)));
        }
        assert_eq!(upstream.count(&name), 1);
    }
}

fn no_option_passes_in_either_direction(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let mut reply = request.usual();
        let options = reply
            .edns
            .as_mut()
            .expect("a query with EDNS")
            .options_mut();
        for (code, data) in [
            (NSID, &b"upstream"[..]),
            (COOKIE, &[7; 16]),
            (PADDING, &[0; 20]),
            (UNKNOWN, b"secret"),
        ] {
            options.insert(EdnsOption::Unknown(code, data.into()));
        }
        reply
    });
    let site = layout.start(&upstream);
    for index in 0..forms("").len() {
        for reply in miss_and_hits(&site, &forms(&format!("{index}.example"))[index]) {
            assert_eq!(
                (reply.option_codes(), reply.answers.len()),
                (vec![], 1),
                "{reply:?}"
            );
        }
    }
    site.udp().ask(&Query::a("without-rd.example").flags(0));
    batch_value(&site, "batch.example");
    assert_eq!(upstream.total(), forms("").len() + 2);
    for request in upstream.requests() {
        let (message, edns) = (
            &request.message,
            request.message.edns.as_ref().expect("a query with EDNS"),
        );
        assert!(
            message.recursion_desired && message.authentic_data,
            "{message}"
        );
        assert_eq!(
            (
                edns.max_payload(),
                edns.flags().z,
                edns.options().as_ref().len()
            ),
            (1232, 0, 0),
            "{message}"
        );
    }
}

fn a_later_version_gets_badvers(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    site.udp()
        .ask_all(vec![Query::a("cached.example").edns(); 40]);
    for name in ["cached.example", "cold.example"] {
        for reply in [1, 255]
            .into_iter()
            .flat_map(|version| miss_and_hits(&site, &Query::a(name).version(version)))
        {
            assert_eq!(
                (
                    u16::from(reply.code()),
                    reply.version(),
                    reply.answers.len()
                ),
                (16, 0, 0)
            );
        }
    }
    assert_eq!(upstream.total(), 1);
}

fn formerr_means_asking_again_without_edns(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let mut refusal = request.reply(ResponseCode::FormErr);
        refusal.edns = None;
        match (&*request.label(), &request.message.edns) {
            ("never", _) | ("echoing", Some(_)) => refusal.into(),
            ("terse", Some(_)) => {
                refusal.queries.clear();
                Action::raw(encode(&refusal))
            }
            _ => request.usual().into(),
        }
    });
    let site = layout.start(&upstream);
    for name in ["echoing.example", "terse.example"] {
        assert_eq!(
            miss_and_hits(&site, &Query::a(name).edns()).map(|reply| reply.address()),
            [address_of(name); 3]
        );
    }
    assert_eq!(
        batch_value(&site, "terse.batch.example"),
        address_of("terse.batch.example")
    );
    assert_servfail(&site.udp().ask(&Query::a("never.example")));
    assert!(upstream.count("never.example") <= 4);
    // One name's FORMERR must not cost other names their signatures.
    site.udp().ask(&Query::a("signed.example").dnssec_ok());
    assert!(
        upstream
            .requests()
            .pop()
            .is_some_and(|request| request.dnssec_ok())
    );
}

fn an_upstream_may_ignore_edns(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let mut reply = request.usual();
        reply.edns = None;
        reply
    });
    let site = layout.start(&upstream);
    for reply in miss_and_hits(&site, &Query::a("www.example").edns()) {
        assert_eq!(reply.address(), address_of("www.example"));
    }
    assert_eq!(upstream.total(), 1);
}

fn an_extended_code_is_not_taken_for_success(layout: Layout) {
    // The header's four bits of these say NOERROR and NXDOMAIN.
    let upstream = Upstream::scripted(|request| {
        request.denial(
            if request.label() == "a" {
                ResponseCode::BADVERS
            } else {
                ResponseCode::BADMODE
            },
            600,
        )
    });
    let site = layout.start(&upstream);
    for query in [Query::a("a.example"), Query::a("b.example").edns()] {
        miss_and_hits(&site, &query)
            .iter()
            .for_each(assert_servfail);
    }
}
