//! `status`, `locate`, `dump`, `query --type` and `completions`.

use std::collections::BTreeSet;
use std::process::Command;

use cluster_tests::dns::{self, RecordType, ResponseCode, names};
use cluster_tests::{Cluster, Query, Running, Spec, Upstream, address_of, binary, run, shardns};
use xxhash_rust::xxh3::xxh3_64;

use crate::support::{NAME, json, json_lines};

#[test]
fn status_shows_nodes_routers_and_upstreams() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::of(
        [Spec::node(&upstream), Spec::node(&upstream)],
        [Spec::uncached_router().name("edge")],
    );
    for _ in 0..2 {
        cluster
            .router()
            .udp()
            .ask_all(names(40, "example").iter().map(|name| Query::a(name)));
    }
    let status = json(&cluster.nodes[1].cli(&["status", "--json"]).success());
    let nodes = status["nodes"].as_array().unwrap();
    let sum = |key: &str| {
        nodes
            .iter()
            .map(|node| node[key].as_f64().unwrap())
            .sum::<f64>()
    };
    assert_eq!(
        [sum("entries"), sum("hits"), sum("misses"), sum("hit_ratio")],
        [40.0, 40.0, 40.0, 1.0],
        "{status}"
    );
    assert!(
        (sum("share") - 1.0).abs() < 1e-9 && sum("memory_bytes") > 0.0,
        "{status}"
    );
    assert_eq!(status["routers"][0]["name"], "edge");

    let rows = |cluster: &Cluster| -> Vec<String> {
        let text = cluster.nodes[0].cli(&["status"]).success();
        text.lines()
            .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
            .collect()
    };
    let assert_row = |rows: &[String], start: String| {
        assert!(
            rows.iter().any(|row| row.starts_with(&start)),
            "{start} in {rows:#?}"
        )
    };
    let shown = rows(&cluster);
    for node in nodes {
        let (name, address) = (
            node["name"].as_str().unwrap(),
            node["address"].as_str().unwrap(),
        );
        assert_row(
            &shown,
            format!("{name} {address} live 50.0% {} ", node["entries"]),
        );
        assert_row(&shown, format!("{} {name} healthy", upstream.addr()));
    }
    assert_row(&shown, "edge 127.".into());

    cluster.nodes[1].terminate();
    cluster.wait_for_live(1);
    let shown = rows(&cluster);
    assert_row(&shown, "cluster shardns: 1 of 2 nodes live".into());
    assert_row(
        &shown,
        format!("node-0 {} live 100.0% 40 ", cluster.nodes[0].grpc_addr()),
    );
    assert_row(
        &shown,
        format!("node-1 {} dead 0.0% - ", cluster.nodes[1].grpc_addr()),
    );
    assert!(
        cluster.nodes[1]
            .cli(&["status"])
            .failure()
            .contains("cannot reach a node")
    );
}

#[test]
fn status_watch_follows_the_rate_and_outlasts_a_restart() {
    let upstream = Upstream::start();
    let mut node = Spec::node(&upstream).start();
    let server = node.grpc_addr().to_string();
    let mut watch = Running::spawn(
        binary("shardns").args(["status", "--watch", "--json", "--server", &server]),
    );
    let latest = |watch: &Running| {
        let output = watch.stdout();
        json_lines(output.rsplit_once('\n')?.0)
            .pop()
            .map(|status| status["nodes"][0].clone())
    };
    watch.wait_until("it showed traffic", |watch| {
        node.udp().resolve(NAME);
        latest(watch).is_some_and(|own| {
            own["entries"] == 1 && own["traffic"]["queries_per_second"].as_f64() > Some(0.0)
        })
    });
    node.restart();
    watch.wait_until("it showed the empty cache", |watch| {
        latest(watch).is_some_and(|own| own["entries"] == 0)
    });
}

#[test]
fn locate_explains_the_place_of_a_name_and_shows_its_entries() {
    let upstream = Upstream::start();
    let mut cluster = Cluster::start_uncached(2, 1, &upstream);
    assert!(
        cluster.nodes[0]
            .cli(&["locate", NAME])
            .success()
            .contains("cached   nothing")
    );
    cluster.router().udp().resolve(NAME);
    let owner = cluster
        .nodes
        .iter()
        .position(|node| node.metric("shardns_cache_misses_total") == 1.0)
        .unwrap();
    let (other, chunk) = (1 - owner, xxh3_64(&dns::wire(&dns::name(NAME))) >> 32);

    let text = cluster.nodes[other]
        .cli(&["locate", "WWW.Example."])
        .success();
    let variant = chunk % 512;
    let place = format!(
        "chunk    {chunk}\nvariant  {variant}\nlevel    1\nowner    node-{owner}\nstandby  node-{other}\n"
    );
    assert!(
        text.contains(&place) && text.contains(&address_of(NAME).to_string()),
        "{text}"
    );

    cluster.nodes[owner].terminate();
    cluster.wait_for_live(1);
    let found = json(
        &cluster.nodes[other]
            .cli(&["locate", NAME, "--json"])
            .success(),
    );
    assert!(
        found["level"] == 2 && found["home"] == format!("node-{owner}"),
        "{found}"
    );
    assert!(
        found["owner"] == format!("node-{other}") && found["cached"][0]["node"] == found["owner"],
        "{found}"
    );
}

#[test]
fn dump_lists_the_entries_of_all_nodes_or_of_one_zone() {
    let upstream = Upstream::start();
    let cluster = Cluster::start(2, 1, &upstream);
    let inside = [names(20, "shop.example"), vec!["shop.example".into()]].concat();
    let all = [inside.clone(), names(20, "myshop.example")].concat();
    cluster
        .router()
        .udp()
        .ask_all(all.iter().map(|name| Query::a(name)));

    let entries = json_lines(&cluster.nodes[0].cli(&["dump", "--json"]).success());
    assert_eq!(entries.len(), all.len());
    for name in &all {
        let entry = entries
            .iter()
            .find(|entry| entry["name"] == **name)
            .unwrap_or_else(|| panic!("{name} is missing"));
        assert!(
            entry["records"][0]
                .as_str()
                .unwrap()
                .ends_with(&address_of(name).to_string()),
            "{entry}"
        );
        assert!(
            entry["type"] == "A" && (3500..=3600).contains(&entry["ttl"].as_i64().unwrap()),
            "{entry}"
        );
    }
    let text = cluster.nodes[1]
        .cli(&["dump", "--zone", "Shop.example"])
        .success();
    let listed: BTreeSet<_> = text
        .lines()
        .filter_map(|line| line.split('\t').next())
        .collect();
    assert_eq!(listed, inside.iter().map(String::as_str).collect());
}

#[test]
fn query_asks_for_any_type() {
    let upstream = Upstream::scripted(|request| match (&*request.label(), request.rtype()) {
        ("gone", _) => request.denial(ResponseCode::NXDomain, 60),
        (_, RecordType::AAAA) => {
            request.answer([request.record(300, std::net::Ipv6Addr::LOCALHOST)])
        }
        (_, RecordType::MX) => {
            request.answer([request.record(60, dns::opaque(15, *b"\0\x0a\x04mail\x07example\0"))])
        }
        _ => request.usual(),
    });
    let node = Spec::node(&upstream).start();
    let server = node.dns_addr().to_string();
    let query = |args: &[&str]| shardns([&["query", "--server", &server, "--type"], args].concat());
    assert_eq!(
        query(&["AAAA", NAME]).success().replace(".\t", "\t"),
        "www.example\t300\tAAAA\t::1\n"
    );
    assert_eq!(
        query(&["TXT", NAME]).success(),
        "www.example\terror: no TXT record\n"
    );
    assert_eq!(
        query(&["A", "gone.example"]).success(),
        "gone.example\terror: no such name\n"
    );
    let mail = json(&query(&["mx", NAME, "--json"]).success());
    assert!(
        mail["rcode"] == "NOERROR" && mail["records"][0]["data"] == "10 mail.example.",
        "{mail}"
    );
    assert!(
        query(&["AAA", NAME])
            .failure()
            .contains("not a record type")
    );
}

#[test]
fn completion_scripts_know_the_commands_and_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = shardns(["completions", shell]).success();
        assert!(
            ["locate", "drain", "state-dir"]
                .iter()
                .all(|word| script.contains(word)),
            "{shell}"
        );
    }
    assert!(shardns(["completions", "cmd"]).failure().contains("bash"));
}

#[test]
#[ignore = "needs bash"]
fn bash_completes_a_command() {
    let script = r#"eval "$("$0" completions bash)"; COMP_WORDS=(shardns loc); COMP_CWORD=1
        _shardns shardns loc shardns; echo "${COMPREPLY[@]}""#;
    assert_eq!(
        run(Command::new("bash")
            .args(["-c", script])
            .arg(binary("shardns").get_program()))
        .success(),
        "locate\n"
    );
}
