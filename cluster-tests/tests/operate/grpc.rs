//! The gRPC port, as Python's grpcio sees it. `SHARDNS_TEST_PYTHON` names the interpreter.

use std::env;
use std::process::Command;

use cluster_tests::dns::ResponseCode;
use cluster_tests::{
    Action, Certs, Gate, PATIENCE, Process, Running, Spec, Upstream, address_of, run,
};
use serde_json::{Value, json};

use crate::support::{NAME, json_lines};

const HEALTH: &str = "grpc.health.v1.Health/Check";
const RESOLVE: &str = "shardns.v1.Resolver/Resolve";

#[test]
#[ignore = "needs Python with grpcio and grpcio-reflection"]
fn health_and_reflection_follow_the_conventions() {
    let upstream = Upstream::start();
    let node = Spec::node(&upstream).start();
    let listed = call(&node, &[], json!({}));
    for service in [
        "grpc.health.v1.Health",
        "shardns.v1.Resolver",
        "shardns.v1.Admin",
    ] {
        assert!(
            listed[0]["services"]
                .as_array()
                .unwrap()
                .contains(&service.into()),
            "{listed:?}"
        );
    }
    assert_eq!(
        call(&node, &[HEALTH], json!({})),
        [json!({"status": "SERVING"}), json!({"code": "OK"})]
    );
    assert_eq!(
        call(&node, &[HEALTH], json!({"service": "other"}))[0]["code"],
        "NOT_FOUND"
    );
}

#[test]
#[ignore = "needs Python with grpcio and grpcio-reflection"]
fn resolve_gives_what_is_cached_at_once_and_the_rest_in_a_second_reply() {
    let (upstream, gate) = (Upstream::start(), Gate::default());
    let node = Spec::node(&upstream).start();
    node.udp().resolve(NAME);
    let held = gate.clone();
    upstream.script(move |request| match &*request.label() {
        "gone" => Action::send(request.denial(ResponseCode::NXDomain, 60)),
        _ => Action::send(request.usual_for(300)).behind(&held),
    });
    let body = json!({"names": ["new.example", NAME, "a..b", "gone.example"]});
    let mut running = Running::spawn(&mut client(&node, &[RESOLVE], body));
    running.wait_until("the first reply came", |running| {
        running.stdout().ends_with('\n')
    });
    gate.open();
    let replies = json_lines(&running.finish(PATIENCE).success());
    assert_eq!(
        summary(&replies[0]),
        json!([[1, "NOERROR", address_of(NAME)], [2, "FORMERR", null]])
    );
    assert_eq!(replies[0]["pending"], json!([0, 3]));
    assert_eq!(
        summary(&replies[1]),
        json!([
            [0, "NOERROR", address_of("new.example")],
            [3, "NXDOMAIN", null]
        ])
    );
    assert_eq!(replies[2..], [json!({"code": "OK"})]);

    // Twice: a miss in two replies, then a hit in one.
    let replies = call(
        &node,
        &[RESOLVE, RESOLVE],
        json!({"names": [NAME], "type": "AAAA"}),
    );
    let record = &replies[1]["results"][0]["records"][0];
    assert!(
        record["type"] == "AAAA" && record["ttl"] == 300,
        "{replies:?}"
    );
    let address6: std::net::Ipv6Addr = record["data"].as_str().unwrap().parse().unwrap();
    assert_eq!(address6.octets()[12..], address_of(NAME).octets());
    assert_eq!(
        (replies.len(), summary(&replies[3])),
        (5, summary(&replies[1]))
    );
    assert_eq!(
        call(&node, &[RESOLVE], json!({"type": "AXFR"}))[0]["code"],
        "INVALID_ARGUMENT"
    );
}

#[test]
#[ignore = "needs Python with grpcio and grpcio-reflection"]
fn resolve_keeps_to_the_message_size_and_to_allow() {
    let upstream = Upstream::start();
    let node = Spec::node(&upstream)
        .set("limits.grpc_message_size", "1MiB")
        .set("allow", "10.0.0.0/8")
        .start();
    let names = |count| json!({"names": vec!["x".repeat(100); count]});
    assert_eq!(
        call(&node, &[RESOLVE], names(11_000))[0]["code"],
        "OUT_OF_RANGE"
    );
    assert_eq!(
        call(&node, &[RESOLVE], names(10_000))[0]["code"],
        "PERMISSION_DENIED"
    );
    assert_eq!(
        node.metric(r#"shardns_limit_refusals_total{limit="grpc_message_size"}"#),
        1.0
    );
}

#[test]
#[ignore = "needs Python with grpcio and grpcio-reflection"]
fn each_certificate_makes_only_the_calls_of_its_role() {
    let (upstream, certs) = (Upstream::start(), Certs::make());
    let node = certs.identify("node", Spec::node(&upstream)).start();
    let of_routers = ["Resolver/Resolve", "Routing/Overview"];
    let of_admins = ["Status", "Locate", "Dump", "Flush", "Drain", "Remove"]
        .map(|call| format!("Admin/{call}"));
    let of_nodes = [
        "Gossip/Hello",
        "Gossip/Send",
        "Handoff/Put",
        "Handoff/Prepare",
        "Handoff/Warn",
    ];
    let all = of_routers
        .into_iter()
        .chain(of_admins.iter().map(String::as_str))
        .chain(of_nodes);
    let methods: Vec<_> = all.map(|method| format!("shardns.v1.{method}")).collect();
    let codes = |flags: &[&str]| -> Vec<String> {
        let args: Vec<_> = methods
            .iter()
            .map(String::as_str)
            .chain(flags.iter().copied())
            .collect();
        call(&node, &args, json!({}))
            .iter()
            .filter_map(|line| line["code"].as_str().map(String::from))
            .collect()
    };
    for (role, allowed) in [("router", 2), ("admin", 8), ("node", 13)] {
        // An empty request may well be invalid, but only a caller who is let in hears so.
        let codes = codes(&["--certs", certs.folder(), "--role", role]);
        let is_denied: Vec<_> = codes
            .iter()
            .map(|code| code == "PERMISSION_DENIED")
            .collect();
        assert_eq!(
            is_denied,
            Vec::from_iter((0..13).map(|index| index >= allowed)),
            "{role}: {codes:?}"
        );
        assert_eq!(codes[..2], ["OK", "OK"], "{role}");
    }
    for anonymous in [&[][..], &["--certs", certs.folder()]] {
        assert_eq!(codes(anonymous), ["UNAVAILABLE"; 13], "{anonymous:?}");
    }
    let replies = call(
        &node,
        &[RESOLVE, "--certs", certs.folder(), "--role", "router"],
        json!({"names": [NAME]}),
    );
    assert_eq!(
        summary(&replies[1]),
        json!([[0, "NOERROR", address_of(NAME)]])
    );
}

fn client(node: &Process, args: &[&str], body: Value) -> Command {
    let mut command =
        Command::new(env::var_os("SHARDNS_TEST_PYTHON").unwrap_or_else(|| "python3".into()));
    command
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/clients/grpc_call.py"))
        .arg(node.grpc_addr().to_string());
    command
        .args(args)
        .arg("--body")
        .arg(node.write("request.json", body.to_string()));
    command
}

#[track_caller]
fn call(node: &Process, args: &[&str], body: Value) -> Vec<Value> {
    json_lines(&run(&mut client(node, args, body)).success())
}

/// The index, response code and first record's data of each result.
fn summary(reply: &Value) -> Value {
    let results = reply["results"]
        .as_array()
        .unwrap_or_else(|| panic!("no results in {reply}"));
    results
        .iter()
        .map(|result| {
            json!([
                result["index"],
                result["rcode"],
                result["records"][0]["data"]
            ])
        })
        .collect()
}
