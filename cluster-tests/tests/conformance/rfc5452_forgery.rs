//! RFC 5452: which responses are believed, and how hard they are to guess.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use cluster_tests::batch::{self, NO_ADDRESS, PENDING, UPSTREAM_FAILED};
use cluster_tests::dns::{Message, RecordType, ResponseCode, cname, encode, name, names, record};
use cluster_tests::{
    Action, Address, Layout, Query, Request, Transport, Upstream, address_of, every_layout,
};
use hickory_proto::op::{MessageType, OpCode};
use hickory_proto::rr::DNSClass;

use crate::support::{FORGED, OLD, QUIET, always, batch_value, hold_slow, miss_and_hits};

every_layout!(
    a_wrong_response_is_ignored_and_the_wait_goes_on,
    ids_and_source_ports_are_unpredictable,
    records_about_other_names_answer_nothing,
    identical_misses_share_one_query,
);

/// The wrong response that the name's first label describes.
fn wrong_response(request: &Request, other_host: SocketAddr, other_port: SocketAddr) -> Action {
    let mut forged = always(FORGED, 600)(request);
    forged.edns = None;
    let mut bytes = encode(&forged);
    let (record, end) = (bytes.len() - 16, bytes.len());
    let changed = |change: fn(&mut Message)| {
        let mut message = forged.clone();
        change(&mut message);
        encode(&message)
    };
    match &*request.label() {
        "host" => return Action::raw(bytes).sent_from(other_host),
        "port" => return Action::raw(bytes).sent_from(other_port),
        "id-high" => bytes[0] ^= 1,
        "id-low" => bytes[1] ^= 1,
        "name" => bytes = changed(|message| message.queries[0].name = name("other.example")),
        "type" => bytes = changed(|message| message.queries[0].query_type = RecordType::AAAA),
        "class" => bytes = changed(|message| message.queries[0].query_class = DNSClass::CH),
        "no-question" => bytes = changed(|message| message.queries.clear()),
        "two-questions" => {
            bytes = changed(|message| message.queries.push(message.queries[0].clone()))
        }
        "query" => bytes = changed(|message| message.metadata.message_type = MessageType::Query),
        "opcode" => bytes = changed(|message| message.metadata.op_code = OpCode::Notify),
        "empty" => bytes.clear(),
        "header" => bytes.truncate(11),
        "cut" => bytes.truncate(end - 1),
        "count" => bytes[7] = 2,
        "pointer" => bytes[record + 1] = record as u8,
        "length" => bytes.splice(end - 5..end - 4, [5, 0]).for_each(drop),
        other => panic!("no forgery is called {other}"),
    }
    Action::raw(bytes)
}

fn a_wrong_response_is_ignored_and_the_wait_goes_on(layout: Layout) {
    let (upstream, stranger) = (Upstream::start(), Address::claim());
    let (other_host, other_port) = (
        stranger.port(upstream.addr().port()),
        SocketAddr::new(upstream.addr().ip(), 0),
    );
    upstream.script(move |request| {
        let right = Action::send(request.usual()).after(Duration::from_millis(50));
        wrong_response(request, other_host, other_port).and(right)
    });
    let site = layout.start(&upstream);
    let kinds = "host port id-high id-low name type class no-question two-questions query opcode \
                 empty header cut count pointer length";
    let names: Vec<_> = kinds
        .split(' ')
        .map(|kind| format!("{kind}.example"))
        .collect();
    for _ in 0..2 {
        for (name, reply) in names
            .iter()
            .zip(site.udp().ask_all(names.iter().map(|name| Query::a(name))))
        {
            assert_eq!(
                (reply.address(), upstream.count(name)),
                (address_of(name), 1),
                "{name}"
            );
        }
    }
}

fn ids_and_source_ports_are_unpredictable(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    let client = site.udp();
    for name in names(400, "example") {
        client.ask(&Query::a(&name).id(7));
    }
    let requests = upstream.requests();
    let ids: Vec<_> = requests.iter().map(|request| request.message.id).collect();
    let ports: Vec<_> = requests
        .iter()
        .map(|request| request.source.port())
        .collect();
    // Of 400 random draws from even 14 bits, about 5 repeat. Counters and small pools fail by far.
    for (what, values) in [("IDs", ids), ("ports", ports)] {
        let steps: HashSet<_> = values
            .windows(2)
            .map(|pair| pair[1].wrapping_sub(pair[0]))
            .collect();
        let distinct = values.iter().collect::<HashSet<_>>().len();
        assert!(
            distinct > 360 && steps.len() > 360,
            "{what}: {distinct} values, {} steps",
            steps.len()
        );
    }
}

fn records_about_other_names_answer_nothing(layout: Layout) {
    let upstream = Upstream::scripted(|request| {
        let stray = |label| record(&format!("{label}.victim"), 600, FORGED);
        match &*request.label() {
            "generous" => {
                let mut reply = request.answer([stray("answer"), request.record(600, OLD)]);
                reply
                    .add_authority(stray("authority"))
                    .add_additional(stray("additional"));
                reply
            }
            "alias" => {
                request.answer([request.record(600, cname("target.victim")), stray("target")])
            }
            "evasive" => request.answer([stray("answer")]),
            _ => request.usual(),
        }
    });
    let site = layout.start(&upstream);
    assert_eq!(
        miss_and_hits(&site, &Query::a("generous.example")).map(|reply| reply.address()),
        [OLD; 3]
    );
    assert_eq!(batch_value(&site, "generous.example"), OLD);
    assert_eq!(site.udp().resolve("alias.example"), FORGED);
    assert_eq!(site.udp().ask(&Query::a("evasive.example")).answers, []);
    assert_eq!(batch_value(&site, "evasive.example"), NO_ADDRESS);
    // Every node is asked, since the one that saw the stray record need not own its name.
    for server in site.cluster.nodes.iter().chain(&site.cluster.routers) {
        for name in [
            "answer.victim",
            "authority.victim",
            "additional.victim",
            "target.victim",
        ] {
            assert_eq!(server.udp().resolve(name), address_of(name));
        }
    }
}

/// Many queries in flight for one name would also multiply a forger's chances (section 5).
fn identical_misses_share_one_query(layout: Layout) {
    let upstream = Upstream::start();
    let site = layout.start(&upstream);
    for (name, ttl, code) in [
        ("slow.example", 600, ResponseCode::NoError),
        ("slow-uncached.example", 0, ResponseCode::NoError),
        ("slow-failing.example", 0, ResponseCode::ServFail),
    ] {
        let gate = hold_slow(&upstream, move |request| match code {
            ResponseCode::NoError => always(OLD, ttl)(request),
            _ => request.reply(code),
        });
        let shapes = [
            Query::a(name),
            Query::a(&name.to_uppercase()).edns(),
            Query::a(name).flags(Query::AD),
        ];
        let waiters: Vec<_> = (shapes.iter().cycle().zip(Transport::BOTH.repeat(9)))
            .map(|(query, transport)| (site.client(transport), query.clone().id(rand::random())))
            .collect();
        let batch = site.batch(Transport::Tcp);
        waiters
            .iter()
            .for_each(|(client, query)| client.send(&query.bytes()));
        batch.write(&batch::request(1, &[name]));
        assert_eq!(batch.receive().first(), [PENDING]);
        upstream.wait_for_count(name, 1);
        assert!(
            waiters
                .iter()
                .all(|(client, _)| client.receive_within(QUIET / 6).is_none())
        );
        gate.open();

        for (client, query) in &waiters {
            let reply = client.reply_to(query);
            assert_eq!(
                (reply.code(), reply.addresses() == [OLD]),
                (code, code == ResponseCode::NoError)
            );
        }
        let value = if code == ResponseCode::NoError {
            OLD
        } else {
            UPSTREAM_FAILED
        };
        assert_eq!(
            (batch.receive().second(), upstream.count(name)),
            (vec![(0, value)], 1),
            "{name}"
        );
    }
}
