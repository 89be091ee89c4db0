//! Messages from public packet captures.

use std::collections::HashMap;
use std::fs;

use cluster_tests::dns::{Message, Record, RecordType, ResponseCode};
use cluster_tests::{Action, Layout, Query, Spec, Transport, Upstream, every_layout, test_data};
use hickory_proto::op::{MessageType, OpCode};

every_layout!(
    #[ignore = "needs SHARDNS_TEST_DATA"]
    every_captured_answer_comes_out_with_the_same_records,
    #[ignore = "needs SHARDNS_TEST_DATA"]
    every_captured_query_gets_a_well_formed_reply,
);

fn messages(file: &str) -> Vec<Vec<u8>> {
    let byte =
        |line: &str, at: usize| u8::from_str_radix(&line[at..at + 2], 16).expect("hexadecimal");
    let text = fs::read_to_string(test_data(file)).expect("a file of messages");
    text.lines()
        .map(|line| {
            (0..line.len())
                .step_by(2)
                .map(|at| byte(line, at))
                .collect()
        })
        .collect()
}

/// Whether a forwarder could have asked for this response and would pass it on.
fn is_answer(message: &Message) -> bool {
    let is_local = |rtype| {
        matches!(rtype, RecordType::AXFR | RecordType::IXFR | RecordType::ANY)
            || u16::from(rtype) == 249
    };
    matches!(&message.queries[..], [question] if !is_local(question.query_type))
        && (message.message_type, message.op_code, message.truncation)
            == (MessageType::Response, OpCode::Query, false)
        && matches!(
            message.response_code,
            ResponseCode::NoError | ResponseCode::NXDomain
        )
}

/// Records compare without their TTLs.
fn content(message: &Message) -> (ResponseCode, [&[Record]; 3]) {
    (
        message.response_code,
        [&message.answers, &message.authorities, &message.additionals],
    )
}

fn every_captured_answer_comes_out_with_the_same_records(layout: Layout) {
    let captured = messages("wire/responses.hex");
    let parsed = captured
        .iter()
        .filter_map(|bytes| Some((bytes, Message::from_vec(bytes).ok().filter(is_answer)?)));
    let mut by_question: HashMap<_, Vec<(&Vec<u8>, Message)>> = HashMap::new();
    let mut usable = 0;
    for (bytes, mut message) in parsed {
        // A transaction signature is for one hop, like OPT.
        message
            .additionals
            .retain(|record| record.record_type() != RecordType::TSIG);
        usable += 1;
        let answers = by_question.entry(message.queries[0].clone()).or_default();
        if answers
            .iter()
            .all(|(_, known)| content(known) != content(&message))
        {
            answers.push((bytes, message));
        }
    }
    assert!(
        usable * 10 > captured.len() * 8,
        "only {usable} of {} responses are answers",
        captured.len()
    );

    // Different answers to one question need an empty cache each.
    let (upstream, mut wrong) = (Upstream::start(), Vec::new());
    for round in 0..by_question.values().map(Vec::len).max().unwrap_or(0) {
        let site = layout.start_with(|| Spec::node(&upstream).set("cache.rotate", false));
        let client = site.tcp();
        for (bytes, sent) in by_question
            .values()
            .filter_map(|answers| answers.get(round))
        {
            // Many captures are referrals, which are passed on only from an upstream that sets RA.
            let mut body = bytes[2..].to_vec();
            body[1] |= 0x80;
            upstream.script(move |request| {
                Action::raw([&request.message.id.to_be_bytes()[..], &body].concat())
            });
            let question = &sent.queries[0];
            let query = Query::named(question.name.clone(), question.query_type)
                .class(question.query_class.into());
            let replies = [(); 2].map(|()| client.ask(&query.clone().dnssec_ok()));
            let differing = replies
                .into_iter()
                .find(|reply| content(reply) != content(sent));
            wrong.extend(differing.map(|reply| format!("sent {sent}\ngot {reply:?}")));
        }
    }
    assert!(
        wrong.is_empty(),
        "{} answers changed:\n{}",
        wrong.len(),
        wrong.join("\n")
    );
}

fn every_captured_query_gets_a_well_formed_reply(layout: Layout) {
    let upstream = Upstream::start();
    let (site, queries) = (layout.start(&upstream), messages("wire/queries.hex"));
    assert!(!queries.is_empty());
    for client in Transport::BOTH.map(|transport| site.client(transport)) {
        for bytes in &queries {
            client.send(bytes);
            let reply = client.receive();
            assert_eq!(
                (&reply.bytes[..2], reply.message_type),
                (&bytes[..2], MessageType::Response),
                "{bytes:02x?}"
            );
            let Ok(query) = Message::from_vec(bytes) else {
                continue;
            };
            assert_eq!(
                (reply.op_code, reply.edns.is_some()),
                (query.op_code, query.edns.is_some()),
                "{query}"
            );
            if query.op_code == OpCode::Query && query.queries.len() == 1 {
                assert_eq!(reply.queries, query.queries);
                assert!(
                    ![ResponseCode::FormErr, ResponseCode::ServFail].contains(&reply.code()),
                    "{query}{reply:?}"
                );
            }
        }
    }
}
