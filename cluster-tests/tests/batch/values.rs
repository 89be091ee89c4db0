//! Addresses and error codes. The client checks the error bit of every reply against its content.

use std::net::Ipv4Addr;

use cluster_tests::batch::{
    self, NO_ADDRESS, NO_SUCH_NAME, NOT_A_HOST, PENDING, RESERVED_ADDRESS, UPSTREAM_FAILED,
};
use cluster_tests::dns::{ResponseCode, cname, record};
use cluster_tests::{Action, Address, Layout, Request, Spec, Transport, Upstream, every_layout};

use crate::addresses_of;

every_layout!(
    each_outcome_has_its_value_on_a_miss_and_on_a_hit,
    a_real_loopback_address_is_always_pending_first,
    silence_is_code_3,
    host_names_are_resolved,
    other_names_get_code_4_at_once,
    a_client_that_is_not_allowed_gets_code_5,
);

const TARGET: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 7);

fn outcomes(request: &Request) -> Action {
    let alias = request.record(60, cname("target.example"));
    match &*request.label() {
        "missing" => request.denial(ResponseCode::NXDomain, 60),
        "empty" => request.denial(ResponseCode::NoError, 60),
        "failing" => request.reply(ResponseCode::ServFail),
        "refusing" => request.reply(ResponseCode::Refused),
        "silent" => return Action::silence(),
        "alias" => request.answer([alias, record("target.example", 60, TARGET)]),
        "dangling" => request
            .denial(ResponseCode::NXDomain, 60)
            .add_answer(alias)
            .clone(),
        "barren" => request
            .denial(ResponseCode::NoError, 60)
            .add_answer(alias)
            .clone(),
        bits => request.answer([request.record(
            60,
            Ipv4Addr::from_bits(bits.parse().expect("an address as a number")),
        )]),
    }
    .into()
}

fn each_outcome_has_its_value_on_a_miss_and_on_a_hit(layout: Layout) {
    let upstream = Upstream::scripted(outcomes);
    let site = layout.start(&upstream);
    for transport in Transport::BOTH {
        let client = site.batch(transport);
        let (names, values): (Vec<_>, Vec<_>) = [
            ("missing", NO_SUCH_NAME),
            ("empty", NO_ADDRESS),
            ("failing", UPSTREAM_FAILED),
            ("refusing", UPSTREAM_FAILED),
            ("alias", TARGET),
            ("dangling", NO_SUCH_NAME),
            ("barren", NO_ADDRESS),
            ("0", Ipv4Addr::UNSPECIFIED),
            ("1", RESERVED_ADDRESS),
            ("255", RESERVED_ADDRESS),
            ("256", Ipv4Addr::new(0, 0, 1, 0)),
            ("4294967295", Ipv4Addr::BROADCAST),
        ]
        .map(|(label, value)| (format!("{label}.{transport:?}.example"), value))
        .into_iter()
        .unzip();
        for (name, &value) in names.iter().zip(&values) {
            let miss = client.resolve(&[name]);
            assert_eq!(
                (miss.first, miss.values),
                (vec![PENDING], vec![value]),
                "{name}"
            );
            assert_eq!(client.resolve(&[name]).first, [value], "{name}");
        }
        assert_eq!(client.resolve(&names).values, values);
    }
}

fn a_real_loopback_address_is_always_pending_first(layout: Layout) {
    let upstream = Upstream::scripted(outcomes);
    let site = layout.start(&upstream);
    let name = format!("{}.example", Ipv4Addr::LOCALHOST.to_bits());
    for transport in Transport::BOTH {
        let resolved = site.batch(transport).resolve(&["alias.example", &name]);
        assert_eq!(
            (resolved.first[1], resolved.values),
            (PENDING, vec![TARGET, Ipv4Addr::LOCALHOST])
        );
    }
    assert_eq!(upstream.count(&name), 1);
}

fn silence_is_code_3(layout: Layout) {
    let upstream = Upstream::scripted(outcomes);
    let site = layout.start(&upstream);
    for transport in Transport::BOTH {
        let values = site
            .batch(transport)
            .resolve(&["silent.example", "alias.example"])
            .values;
        assert_eq!(values, [UPSTREAM_FAILED, TARGET]);
    }
}

fn name_of_length(length: usize) -> String {
    format!(
        "{0}.{0}.{0}.{1}",
        "a".repeat(63),
        "b".repeat(length - 3 * 64)
    )
}

fn host_names_are_resolved(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    let (longest, with_dot) = (name_of_length(253), name_of_length(253) + ".");
    let names = [
        "a",
        "_sip._tcp.example",
        "r3---sn.example.",
        "0.9",
        "MiXeD.Example",
        "-.a-",
        &longest,
        &with_dot,
    ];
    for transport in Transport::BOTH {
        assert_eq!(
            site.batch(transport).resolve(&names).values,
            addresses_of(&names)
        );
    }
}

fn other_names_get_code_4_at_once(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    let long = [
        "a".repeat(64) + ".example",
        name_of_length(254),
        name_of_length(255),
    ];
    let odd = [
        "",
        ".",
        "a..b",
        ".a",
        "a..",
        "a b",
        "*.example",
        "0/25.example",
        "a\0b",
        "bücher.example",
        "a\\.b",
    ];
    let names: Vec<_> = odd
        .into_iter()
        .chain(long.iter().map(String::as_str))
        .collect();
    for transport in Transport::BOTH {
        assert_eq!(
            site.batch(transport).resolve(&names).first,
            vec![NOT_A_HOST; names.len()]
        );
    }
    assert_eq!(upstream.total(), 0);
    let mixed = site
        .batch(Transport::Udp)
        .resolve(&["a b", "www.example", ""]);
    assert_eq!(
        mixed.values,
        [NOT_A_HOST, addresses_of(&["www.example"])[0], NOT_A_HOST]
    );
}

fn a_client_that_is_not_allowed_gets_code_5(layout: Layout) {
    let (upstream, friend, stranger) = (Upstream::start(), Address::claim(), Address::claim());
    let allow = |front: Spec| front.set("allow", format!("[{}/32]", friend.ip()));
    let site = layout.start_with_front(|| Spec::node(&upstream), allow);
    let names = ["a.example", "b.example"];
    for transport in Transport::BOTH {
        let from = |source: &Address| {
            batch::Client::connect_from(source.ip(), transport, site.batch_addr())
        };
        assert_eq!(from(&friend).resolve(&names).values, addresses_of(&names));
        assert_eq!(from(&stranger).resolve(&names).first, [batch::REFUSED; 2]);
    }
}
