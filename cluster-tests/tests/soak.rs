//! Overload, a flood and node churn at once, for `SHARDNS_SOAK_SECONDS` (600 unless set).
//!
//! Under such load a query may be refused or lost. It may never get an answer that is not its own.

use std::fs;
use std::net::Ipv4Addr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use cluster_tests::dns::ResponseCode;
use cluster_tests::{
    Action, Address, Client, Cluster, Process, Query, Reply, Request, Spec, Transport, Upstream,
};
use cluster_tests::{address_of, batch, wait_for};

/// Each round ends one node and starts it again.
const ROUND: Duration = Duration::from_secs(3);
const BURST: usize = 50;
const BURST_EVERY: Duration = Duration::from_millis(50);
/// What the peak of the last third may add to that of the third before: a part of it, and a few MiB.
const GROWTH: f64 = 0.1;
const SLACK_MIB: f64 = 2.0;

#[test]
#[ignore = "takes ten minutes"]
fn overload_a_flood_and_churn_leave_answers_right_and_memory_level() {
    let seconds = std::env::var("SHARDNS_SOAK_SECONDS")
        .map_or(600, |text| text.parse().expect("a number of seconds"));
    let address = Address::claim();
    let mut upstream = start_upstream(&address);
    let node = || {
        let spec = Spec::node(&upstream)
            .state_dir()
            .set("cache.max_entries", 2000);
        spec.set("limits.misses_in_flight", 128)
            .set("shield.nxdomain_per_second", 50)
    };
    let mut cluster = Cluster::of([node(), node(), node()], [Spec::uncached_router()]);
    let (router, [steady, churning @ ..]) = (&cluster.routers[0], &mut cluster.nodes[..]) else {
        unreachable!()
    };
    let end = Instant::now() + Duration::from_secs(seconds);
    let [real, flood, overload, batches] = [(); 4].map(|()| Tally::default());
    let mut memory = Vec::new();

    let _upstream = thread::scope(|scope| {
        let loads = [
            scope.spawn(|| send_queries(router.udp(), end, real_name, &real)),
            scope.spawn(|| send_queries(router.udp(), end, || made_up("kiosk", "example"), &flood)),
            scope.spawn(|| {
                send_queries(
                    router.udp(),
                    end,
                    || made_up("slow", "example.org"),
                    &overload,
                )
            }),
            scope.spawn(|| send_batches(&router.batch(Transport::Tcp), end, &batches)),
        ];
        for round in (0..)
            .take_while(|_| Instant::now() < end && !loads.iter().any(|load| load.is_finished()))
        {
            let node = &mut churning[round % 2];
            assert!(node.is_running(), "a node crashed");
            if round % 4 < 2 {
                node.kill()
            } else {
                node.terminate()
            }
            assert!(!node.log().contains("panicked"), "{}", node.log());
            sleep(ROUND / 2);
            node.restart();
            sleep(ROUND / 2);
            memory.push([router, steady].map(resident_mib));
            // An upstream remembers every query, so it is replaced before this test outgrows what it tests.
            drop(upstream);
            upstream = start_upstream(&address);
        }
        upstream
    });

    let (shed, blocked) = (
        steady.metric("shardns_limit_refusals_total"),
        steady.metric("shardns_filtered_total"),
    );
    println!(
        "{seconds} s, {} restarts; the steady node refused {shed} and shielded {blocked}",
        memory.len()
    );
    for (load, tally) in [
        ("real names", &real),
        ("flood", &flood),
        ("overload", &overload),
        ("batches", &batches),
    ] {
        println!("{load}: {tally:?}");
    }
    let peaks = [0, 1].map(|process| {
        let third = |part: usize| &memory[memory.len() * part / 3..memory.len() * (part + 1) / 3];
        [0, 1, 2].map(|part| {
            third(part)
                .iter()
                .map(|sample| sample[process])
                .fold(0.0, f64::max)
        })
    });
    println!(
        "peak resident MiB in each third: router {:.1?}, steady node {:.1?}",
        peaks[0], peaks[1]
    );

    assert!(
        shed > 0.0 && blocked > 0.0,
        "the load reached neither a limit nor the shield"
    );
    for tally in [real, flood, batches] {
        assert!(
            tally.right.load(Relaxed) * 3 > tally.sent.load(Relaxed),
            "too little was answered: {tally:?}"
        );
    }
    for [_, middle, last] in peaks {
        assert!(
            last <= middle * (1.0 + GROWTH) + SLACK_MIB,
            "memory grew from {middle:.1} to {last:.1} MiB"
        );
    }
    cluster.wait_for_live(3);
    for process in cluster.nodes.iter_mut().chain(&mut cluster.routers) {
        assert!(
            process.is_running() && !process.log().contains("panicked"),
            "{}",
            process.log()
        );
    }
    let answer = || {
        cluster
            .router()
            .tcp()
            .ask(&Query::a("www.example.net"))
            .addresses()
    };
    wait_for("a miss to resolve once the load is gone", || {
        answer() == [address_of("www.example.net")]
    });
}

/// A wrong answer is not counted: it ends the test.
#[derive(Debug, Default)]
struct Tally {
    sent: AtomicUsize,
    right: AtomicUsize,
    failed: AtomicUsize,
}

impl Tally {
    fn count(&self, is_right: bool) {
        if is_right { &self.right } else { &self.failed }.fetch_add(1, Relaxed);
    }
}

fn start_upstream(address: &Address) -> Upstream {
    let upstream = Upstream::at(address.port(5300));
    upstream.script(script);
    upstream
}

fn script(request: &Request) -> Action {
    match request.label() {
        label if label.starts_with("kiosk") => request.denial(ResponseCode::NXDomain, 60).into(),
        label if label.starts_with("slow") => {
            Action::send(request.usual()).after(Duration::from_millis(500))
        }
        _ => request.usual_for(20).into(),
    }
}

/// A few names are asked often, and many more than the caches hold are asked seldom. All share the flooded zone.
fn real_name() -> String {
    format!("host{}.example", 50_000f64.powf(rand::random()) as u32)
}

fn made_up(start: &str, zone: &str) -> String {
    format!("{start}{:x}.{zone}", rand::random::<u64>())
}

/// Sends at a fixed rate, whatever comes back. A query's ID follows from its name, so a reply shows whose it is.
fn send_queries(client: Client, end: Instant, name: impl Fn() -> String, tally: &Tally) {
    let id_of = |name: &str| address_of(name).to_bits() as u16;
    while Instant::now() < end {
        let next = Instant::now() + BURST_EVERY;
        for name in (0..BURST).map(|_| name()) {
            client.send(&Query::a(&name).id(id_of(&name)).bytes());
        }
        tally.sent.fetch_add(BURST, Relaxed);
        let left = || {
            next.saturating_duration_since(Instant::now())
                .max(Duration::from_millis(1))
        };
        while let Some(reply) = client.receive_within(left()).map(Reply::parse) {
            let name = reply.queries[0].name.to_ascii();
            let expected = match name.starts_with("kiosk") {
                true => (ResponseCode::NXDomain, vec![]),
                false => (ResponseCode::NoError, vec![address_of(&name)]),
            };
            let is_right = (reply.code(), reply.addresses()) == expected;
            assert!(
                reply.id == id_of(&name) && (is_right || reply.code() == ResponseCode::ServFail),
                "{reply:?}"
            );
            tally.count(is_right);
        }
    }
}

fn send_batches(client: &batch::Client, end: Instant, tally: &Tally) {
    const EXCUSES: [Ipv4Addr; 2] = [batch::REFUSED, batch::UPSTREAM_FAILED];
    while Instant::now() < end {
        let names: Vec<_> = (0..4 * BURST).map(|_| real_name()).collect();
        tally.sent.fetch_add(names.len(), Relaxed);
        for (name, value) in names.iter().zip(client.resolve(&names).values) {
            assert!(
                value == address_of(name) || EXCUSES.contains(&value),
                "{name} got {value}"
            );
            tally.count(value == address_of(name));
        }
        sleep(4 * BURST_EVERY);
    }
}

fn resident_mib(process: &Process) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", process.pid()))
        .expect("the process's status");
    let kib = status.lines().find_map(|line| {
        line.strip_prefix("VmRSS:")?
            .split_whitespace()
            .next()?
            .parse::<f64>()
            .ok()
    });
    kib.expect("a process that is still running") / 1024.0
}
