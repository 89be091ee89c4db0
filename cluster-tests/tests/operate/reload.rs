//! Reloading, on SIGHUP and when a file changes.

use std::fs::{self, File};

use cluster_tests::dns::ResponseCode;
use cluster_tests::{
    Address, Cluster, Layout, Process, Query, Signal, Spec, Upstream, every_layout, wait_for,
};

use crate::support::{HOT_HITS, NAME, mark, marked, udp_from};

every_layout!(access_rules_change_at_once);

const RELOADED: &str = r#"shardns_reloads_total{result="ok"}"#;

#[test]
fn only_what_came_from_changed_upstreams_is_dropped() {
    let ([steady, old, new], office, lab) =
        ([1, 2, 3].map(marked), Address::claim(), Address::claim());
    let yaml = |changing: &Upstream| {
        let (steady, changing, office, lab) =
            (steady.addr(), changing.addr(), office.ip(), lab.ip());
        format!(
            "upstreams: [{steady}]\n\
             forward:\n- {{zone: kept, upstreams: [{steady}]}}\n- {{zone: moved, upstreams: [{changing}]}}\n\
             views:\n- {{name: office, clients: [{office}], upstreams: [{steady}]}}\n\
             - {{name: lab, clients: [{lab}], upstreams: [{changing}]}}\n"
        )
    };
    let node = Spec::bare_node().config(yaml(&old)).start();
    let (anyone, office, lab) = (
        node.udp(),
        udp_from(office.ip(), &node),
        udp_from(lab.ip(), &node),
    );
    let questions = [
        (&anyone, NAME),
        (&anyone, "a.kept"),
        (&office, NAME),
        (&anyone, "a.moved"),
        (&lab, NAME),
    ];
    let answers = || questions.map(|(client, name)| client.resolve(name));
    assert_eq!(answers(), [1, 1, 1, 2, 2].map(mark));

    rewrite(&node, "config.yaml", &yaml(&new));
    assert_eq!(answers(), [1, 1, 1, 3, 3].map(mark));
    assert_eq!([steady.total(), old.total(), new.total()], [3, 2, 2]);
}

#[test]
fn sighup_loads_a_change_that_polling_cannot_see() {
    let [old, new] = [1, 2].map(marked);
    let yaml =
        |upstream: &Upstream| format!("{:60}\n", format!("upstreams: [{}]", upstream.addr()));
    let node = Spec::bare_node().config(yaml(&old)).start();
    assert_eq!(node.udp().resolve(NAME), mark(1));

    // The same file, length and time of change.
    let path = node.path("config.yaml");
    let modified = path
        .metadata()
        .and_then(|metadata| metadata.modified())
        .unwrap();
    fs::write(&path, yaml(&new))
        .and_then(|()| File::open(&path)?.set_modified(modified))
        .unwrap();
    node.signal(Signal::HUP);
    node.wait_for_metric(RELOADED, 1);
    assert_eq!(node.udp().resolve(NAME), mark(2));

    node.signal(Signal::HUP);
    node.wait_for_metric(RELOADED, 2);
    assert_eq!(
        (node.udp().resolve(NAME), new.total()),
        (mark(2), 1),
        "an unchanged file keeps the cache"
    );
}

fn access_rules_change_at_once(layout: Layout) {
    let (upstream, first, second) = (marked(1), Address::claim(), Address::claim());
    let allowing = |client: &Address| format!("allow: [{}]\n", client.ip());
    let site = layout.start_with_front(
        || Spec::node(&upstream),
        |front| front.config(allowing(&first)),
    );
    let codes =
        || [&first, &second].map(|client| udp_from(client.ip(), &site).ask(&Query::a(NAME)).code());
    assert_eq!(codes(), [ResponseCode::NoError, ResponseCode::Refused]);
    rewrite(&site, "config.yaml", &allowing(&second));
    assert_eq!(codes(), [ResponseCode::Refused, ResponseCode::NoError]);
    assert_eq!(upstream.total(), 1);
}

#[test]
fn a_nodes_new_access_rules_reach_a_routers_hot_answers() {
    let upstream = marked(1);
    let cluster = Cluster::of([Spec::node(&upstream).config("")], [Spec::router()]);
    let client = cluster.router().udp();
    let codes = || {
        client
            .ask_all(vec![Query::a(NAME); 10])
            .into_iter()
            .map(|reply| reply.code())
    };
    wait_for("a hot answer", || {
        codes().all(|code| code == ResponseCode::NoError) && cluster.router().metric(HOT_HITS) > 0.0
    });
    cluster.nodes[0].write("config.yaml", "allow: [10.0.0.0/8]\n");
    wait_for("refusals", || {
        codes().all(|code| code == ResponseCode::Refused)
    });
}

#[test]
fn a_bad_file_leaves_the_old_configuration_running() {
    let [old, new] = [1, 2].map(marked);
    let node = Spec::bare_node()
        .config(format!("upstreams: [{}]\n", old.addr()))
        .start();
    let good = format!("upstreams: [{}]\n", new.addr());
    let faults = [
        ("alow: []", "config.yaml:2: unknown key alow"),
        ("allow: [10.0.0.1]\nlocal: {hosts: [absent]}", "absent"),
    ];
    for (count, (fault, why)) in (1..).zip(faults) {
        node.write("config.yaml", format!("{good}{fault}\n"));
        node.wait_for_metric(r#"shardns_reloads_total{result="error"}"#, count);
        let is_explained =
            |line: &str| line.contains("keeping the old configuration") && line.contains(why);
        wait_for(why, || node.log().lines().any(is_explained));
        assert_eq!(node.udp().resolve(&format!("n{count}.example")), mark(1));
    }
    rewrite(
        &node,
        "config.yaml",
        &format!("{good}cache: {{policy: lru}}\n"),
    );
    assert_eq!(node.udp().resolve(NAME), mark(2));
    node.wait_for_log("changes under cache take effect at the next restart");
}

#[test]
fn a_changed_hosts_file_goes_ahead_of_what_is_cached() {
    let upstream = marked(1);
    let spec = Spec::node(&upstream).config("local: {hosts: [hosts]}\n");
    spec.write("hosts", "");
    let node = spec.start();
    assert_eq!(node.udp().resolve(NAME), mark(1));
    rewrite(&node, "hosts", &format!("{} {NAME}\n", mark(2)));
    assert_eq!(node.udp().resolve(NAME), mark(2));
}

#[track_caller]
fn rewrite(process: &Process, file: &str, content: &str) {
    let reloads = process.metric(RELOADED) as usize;
    process.write(file, content);
    process.wait_for_metric(RELOADED, reloads + 1);
}
