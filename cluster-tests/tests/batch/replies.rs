//! Which replies are sent, and when.

use std::time::{Duration, Instant};

use cluster_tests::batch::{PENDING, UPSTREAM_FAILED, request};
use cluster_tests::dns::names;
use cluster_tests::{Action, Gate, Layout, Spec, Transport, Upstream, address_of, every_layout};

use crate::addresses_of;

every_layout!(
    the_first_reply_never_waits_for_an_upstream,
    nothing_pending_means_no_second_reply,
    dns_and_batch_share_one_entry,
    a_repeated_name_is_fetched_once,
    pipelined_requests_do_not_wait_for_each_other,
    a_half_closed_connection_gets_both_replies,
    names_open_after_twenty_seconds_get_code_3,
);

fn the_first_reply_never_waits_for_an_upstream(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    for transport in Transport::BOTH {
        let (client, names) = (
            site.batch(transport),
            names(30, &format!("{transport:?}.example")),
        );
        let is_warm = |index: usize| index.is_multiple_of(3);
        upstream.script(|request| request.usual());
        client.resolve(&names.iter().step_by(3).collect::<Vec<_>>());

        let gate = Gate::default();
        let held = gate.clone();
        upstream.script(move |request| Action::send(request.usual()).behind(&held));
        client.write(&request(0xdead_beef, &names));
        let first = client.receive();
        gate.open();
        let second = client.receive();

        let expected = addresses_of(&names).into_iter().enumerate();
        let at_once: Vec<_> = expected
            .clone()
            .map(|(index, ip)| if is_warm(index) { ip } else { PENDING })
            .collect();
        assert_eq!((first.number, first.first()), (0xdead_beef, at_once));
        assert_eq!(
            (second.number, second.second()),
            (
                0xdead_beef,
                expected.filter(|(i, _)| !is_warm(*i)).collect()
            )
        );
    }
}

fn nothing_pending_means_no_second_reply(layout: Layout) {
    let upstream = Upstream::start();
    let (site, names) = (layout.start(&upstream), names(20, "example"));
    assert_eq!(
        site.batch(Transport::Tcp).resolve(&names).first,
        [PENDING; 20]
    );
    for transport in Transport::BOTH {
        let client = site.batch(transport);
        assert_eq!(client.resolve(&names).first, addresses_of(&names));
        assert_eq!(client.receive_within(Duration::from_millis(200)), None);
    }
    assert_eq!(upstream.total(), names.len());
}

fn dns_and_batch_share_one_entry(layout: Layout) {
    let upstream = Upstream::start();
    let (site, names) = (layout.start(&upstream), names(20, "example"));
    let (dns, batch) = (site.udp(), site.batch(Transport::Udp));
    let (by_dns, by_batch) = names.split_at(10);
    batch.resolve(by_batch);
    for name in by_dns.iter().chain(by_batch) {
        assert_eq!(dns.resolve(name), address_of(name));
    }
    assert_eq!(batch.resolve(&names).first, addresses_of(&names));
    assert_eq!(upstream.total(), names.len());
}

fn a_repeated_name_is_fetched_once(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    for (transport, name) in Transport::BOTH
        .into_iter()
        .zip(["one.example", "two.example"])
    {
        let spellings = [
            name.into(),
            name.to_uppercase(),
            format!("{name}."),
            name.into(),
        ];
        assert_eq!(
            site.batch(transport).resolve(&spellings).values,
            [address_of(name); 4]
        );
        assert_eq!(upstream.count(name), 1);
    }
}

fn pipelined_requests_do_not_wait_for_each_other(layout: Layout) {
    let gate = Gate::default();
    let held = gate.clone();
    let upstream = Upstream::scripted(move |request| match &*request.label() {
        "slow" => Action::send(request.usual()).behind(&held),
        _ => request.usual().into(),
    });
    let (site, names) = (layout.start(&upstream), names(50, "example"));
    let client = site.batch(Transport::Tcp);
    let quick = (0..)
        .zip(&names)
        .flat_map(|(number, name)| request(number, &[name]));
    client.write(
        &request(u32::MAX, &["slow.example"])
            .into_iter()
            .chain(quick)
            .collect::<Vec<_>>(),
    );

    let mut replies: Vec<_> = (0..2 * names.len() + 1).map(|_| client.receive()).collect();
    replies.sort_by_key(|reply| reply.number);
    for (pair, name) in replies.chunks(2).zip(&names) {
        assert_eq!(
            (pair[0].first(), pair[1].second()),
            (vec![PENDING], vec![(0, address_of(name))])
        );
    }
    gate.open();
    let last = client.receive();
    assert_eq!(
        (last.number, last.second()),
        (u32::MAX, vec![(0, address_of("slow.example"))])
    );
}

fn a_half_closed_connection_gets_both_replies(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        Action::send(request.usual()).after(Duration::from_millis(100))
    });
    let site = layout.start(&upstream);
    let client = site.batch(Transport::Tcp);
    client.write(&request(1, &["www.example"]));
    client.half_close();
    assert_eq!(client.receive().first(), [PENDING]);
    assert_eq!(client.receive().second(), [(0, address_of("www.example"))]);
    assert!(client.closes());
}

fn names_open_after_twenty_seconds_get_code_3(layout: Layout) {
    // Few misses at a time, of a second each: the batch would take minutes.
    let upstream =
        Upstream::scripted(|request| Action::send(request.usual()).after(Duration::from_secs(1)));
    let site = layout.start_with(|| Spec::node(&upstream).set("limits.misses_in_flight", 4));
    let (names, start) = (names(2000, "example"), Instant::now());
    let values = site.batch(Transport::Tcp).resolve(&names).values;
    assert!(
        start.elapsed() > Duration::from_secs(19),
        "gave up after {:?}",
        start.elapsed()
    );
    let (resolved, open): (Vec<_>, Vec<_>) = values
        .iter()
        .zip(addresses_of(&names))
        .partition(|(a, b)| *a == b);
    assert!(
        !resolved.is_empty() && !open.is_empty(),
        "{} names were resolved",
        resolved.len()
    );
    assert_eq!(
        open.iter().find(|(value, _)| **value != UPSTREAM_FAILED),
        None
    );
}
