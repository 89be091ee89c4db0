//! A hundred thousand real names, from standard clients through a router to a standard server.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use cluster_tests::{Address, Cluster, Process, Running, Spec, address_of, binary, run, test_data};
use tempfile::TempDir;

const LIST: &str = "lists/umbrella-top-100k.txt";
const WHOLE_LIST: Duration = Duration::from_secs(600);

#[test]
#[ignore = "needs nsd, dig, dnsperf and SHARDNS_TEST_DATA"]
fn each_name_is_fetched_once_and_every_client_gets_its_address() {
    let list = fs::read_to_string(test_data(LIST)).expect("the list of names");
    // The list has one name that no resolver may send upstream (RFC 9462).
    let names = Vec::from_iter(list.lines().filter(|name| *name != "resolver.arpa"));
    let expected: BTreeSet<_> = names
        .iter()
        .map(|name| format!("{name}\t{}", address_of(name)))
        .collect();
    let nsd = Nsd::start(&names);
    let cluster = Cluster::of(
        (0..3).map(|_| Spec::bare_node().upstream(nsd.addr)),
        [Spec::router()],
    );
    let router = cluster.router();
    let queries = router.write(
        "queries",
        names
            .iter()
            .flat_map(|name| [name, " A\n"])
            .collect::<String>(),
    );

    for pass in ["first", "second"] {
        let report = dnsperf(router, &queries);
        assert!(
            report.contains(&format!("NOERROR {} (100.00%)", names.len())),
            "{report}"
        );
        assert_eq!(
            nsd.queries(),
            names.len(),
            "upstream queries after the {pass} pass"
        );
    }
    assert_same(dig(router, &names), &expected);

    let server = router.batch_addr().to_string();
    let output = output_of(
        binary("shardns")
            .args(["query", "--server", &server, "-f"])
            .arg(router.write("names", names.join("\n"))),
    );
    assert_same(output.lines().map(String::from).collect(), &expected);
    assert_eq!(nsd.queries(), names.len(), "upstream queries at the end");
}

#[track_caller]
fn assert_same(seen: BTreeSet<String>, expected: &BTreeSet<String>) {
    let differences: Vec<_> = seen.symmetric_difference(expected).take(10).collect();
    assert!(
        differences.is_empty(),
        "{} of {} lines; {differences:?}",
        seen.len(),
        expected.len()
    );
}

fn output_of(command: &mut Command) -> String {
    Running::spawn(command).finish(WHOLE_LIST).success()
}

fn dnsperf(server: &Process, queries: &Path) -> String {
    let flags = format!(
        "-s {} -p {} -n 1 -q 50 -t 20 -d",
        server.ip(),
        server.dns_addr().port()
    );
    output_of(Command::new("dnsperf").args(flags.split(' ')).arg(queries))
}

/// Lines of a name and its address.
fn dig(server: &Process, names: &[&str]) -> BTreeSet<String> {
    // `-q` keeps a name from being read as a type or a class.
    let file = server.write(
        "dig",
        names
            .iter()
            .flat_map(|name| ["-q ", name, ".\n"])
            .collect::<String>(),
    );
    let flags = format!(
        "-r @{} -p {} +noall +answer +noidnin +noidnout -f",
        server.ip(),
        server.dns_addr().port()
    );
    let output = output_of(Command::new("dig").args(flags.split(' ')).arg(file));
    let entry = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [name, _, "IN", "A", address] => format!("{}\t{address}", name.trim_end_matches('.')),
        _ => line.into(),
    };
    output.lines().map(entry).collect()
}

/// NSD, with every name in a root zone of its own.
struct Nsd {
    _server: Running,
    addr: SocketAddr,
    folder: TempDir,
    _claim: Address,
}

impl Nsd {
    fn start(names: &[&str]) -> Self {
        let (claim, folder) = (
            Address::claim(),
            TempDir::new().expect("a temporary folder"),
        );
        let (addr, path) = (claim.port(5300), folder.path().display());
        let mut zone =
            String::from("$TTL 86400\n. SOA ns. admin. 1 7200 900 86400 3600\n. NS ns.\n");
        for name in names {
            writeln!(zone, "{name}. A {}", address_of(name)).expect("writing to a string");
        }
        let config = format!(
            r#"server:
  ip-address: {}@{}
  username: ""
  database: ""
  zonesdir: "{path}"
  pidfile: "{path}/pid"
  zonelistfile: "{path}/zones"
  xfrdfile: "{path}/xfrd"
  xfrdir: "{path}"
  rrl-ratelimit: 0
remote-control:
  control-enable: yes
  control-interface: "{path}/control"
zone:
  name: "."
  zonefile: "root.zone"
"#,
            addr.ip(),
            addr.port(),
        );
        for (file, content) in [("root.zone", zone), ("nsd.conf", config)] {
            fs::write(folder.path().join(file), content).expect("writing NSD's files");
        }
        let mut server = Running::spawn(
            Command::new("nsd")
                .arg("-d")
                .arg("-c")
                .arg(folder.path().join("nsd.conf")),
        );
        server.wait_until("NSD started", |nsd| {
            nsd.stderr().contains("nsd started") && TcpStream::connect(addr).is_ok()
        });
        Self {
            _server: server,
            addr,
            folder,
            _claim: claim,
        }
    }

    /// The number of queries so far, by NSD's own count.
    fn queries(&self) -> usize {
        let config = self.folder.path().join("nsd.conf");
        let stats = run(Command::new("nsd-control")
            .arg("-c")
            .arg(config)
            .arg("stats_noreset"))
        .success();
        stats
            .lines()
            .find_map(|line| line.strip_prefix("num.queries=")?.parse().ok())
            .expect("NSD's query count")
    }
}
