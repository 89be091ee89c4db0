//! `bench`: a closed-loop load client that checks what it is told.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::num::NonZero;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use hdrhistogram::Histogram;
use serde_json::json;
use shardns::{Client, Code};
use shardns_node::names::{NameList, Problem};
use shardns_proto::dns::{HEADER, Name, Question, TextRecord, rcode, rtype};

use super::{plain_dns, print, server_address};

const LOST_AFTER: Duration = Duration::from_secs(5);
const DEFAULT_NAMES: usize = 1000;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A list of names, as for `query` [default: 1,000 names under bench.test]
    #[arg(long, short)]
    file: Option<PathBuf>,
    /// A node's or router's batch port or, with --dns, its DNS port [default: 127.0.0.1:1054 or :1053]
    #[arg(
        long,
        short,
        value_name = "HOST[:PORT]",
        default_value = "127.0.0.1",
        hide_default_value = true
    )]
    server: String,
    /// Send DNS queries over UDP in place of batches
    #[arg(long)]
    dns: bool,
    /// The number of clients, each with one request open
    #[arg(long, short, default_value = "8", value_name = "N")]
    concurrency: NonZero<u16>,
    /// The names in each batch
    #[arg(long, short, default_value = "100", value_name = "N")]
    batch: NonZero<u16>,
    /// How long to run, after one pass that warms the cache
    #[arg(long, short, default_value = "5s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// A DNS server whose answers count as right [default: the server's own, in the first pass]
    #[arg(long, value_name = "HOST[:PORT]")]
    reference: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// A name, and its addresses; none if it has none, and `None` if that could not be found out.
struct Subject {
    name: Name,
    text: String,
    expected: Option<Vec<Ipv4Addr>>,
}

struct Tally {
    /// Of each request, in microseconds.
    latency: Histogram<u64>,
    right: u64,
    wrong: u64,
    failed: u64,
    lost: u64,
}

impl Tally {
    fn new() -> anyhow::Result<Self> {
        Ok(Self {
            latency: Histogram::new(3)?,
            right: 0,
            wrong: 0,
            failed: 0,
            lost: 0,
        })
    }

    /// `answer` is an address, its absence, or `None` for a failure.
    fn judge(&mut self, subject: &Subject, answer: Option<Option<Ipv4Addr>>) {
        match (answer, &subject.expected) {
            (None, _) | (_, None) => self.failed += 1,
            (Some(None), Some(expected)) if expected.is_empty() => self.right += 1,
            (Some(Some(address)), Some(expected)) if expected.contains(&address) => self.right += 1,
            _ => self.wrong += 1,
        }
    }
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let server = server_address(&args.server, if args.dns { 1053 } else { 1054 })?;
    let subjects = learn(args, server)?;
    let (clients, started) = (usize::from(args.concurrency.get()), Instant::now());
    let client = |number: usize| {
        let order = subjects
            .iter()
            .cycle()
            .skip(subjects.len() * number / clients);
        let (end, size) = (started + args.duration, args.batch.get().into());
        if args.dns {
            send_queries(server, order, end)
        } else {
            send_batches(server, order, size, end)
        }
    };
    let tallies = std::thread::scope(|scope| {
        let threads = (0..clients)
            .map(|number| scope.spawn(move || client(number)))
            .collect::<Vec<_>>();
        threads
            .into_iter()
            .map(|thread| thread.join().ok().context("a client failed")?)
            .collect::<anyhow::Result<Vec<_>>>()
    })?;
    let (seconds, mut latency) = (started.elapsed().as_secs_f64(), Tally::new()?.latency);
    tallies
        .iter()
        .try_for_each(|tally| latency.add(&tally.latency))?;
    let sum = |count: fn(&Tally) -> u64| tallies.iter().map(count).sum::<u64>();
    let (right, wrong, failed, lost) = (
        sum(|t| t.right),
        sum(|t| t.wrong),
        sum(|t| t.failed),
        sum(|t| t.lost),
    );
    let (requests, names) = (
        latency.len() as f64 / seconds,
        (right + wrong + failed) as f64 / seconds,
    );
    let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0]
        .map(|quantile| latency.value_at_quantile(quantile) as f64 / 1000.0);
    if args.json {
        let latency = json!({"p50": p50, "p90": p90, "p99": p99, "p999": p999, "max": max});
        print(
            json!({"requests_per_second": requests, "names_per_second": names, "latency_ms": latency,
            "right": right, "wrong": wrong, "failed": failed, "lost": lost}),
        )?;
    } else {
        print(format_args!(
            "rate     {requests:.0} requests/s, {names:.0} names/s"
        ))?;
        print(format_args!(
            "latency  p50 {p50} ms, p90 {p90} ms, p99 {p99} ms, p99.9 {p999} ms, max {max} ms"
        ))?;
        print(format_args!(
            "answers  {right} right, {wrong} wrong, {failed} failed, {lost} lost"
        ))?;
    }
    ensure!(wrong == 0, "{wrong} answers differ from the reference");
    ensure!(right > 0, "no name was resolved");
    Ok(())
}

/// Reads the names, warms the cache with them, and finds out what their answers should be.
fn learn(args: &Args, server: SocketAddr) -> anyhow::Result<Vec<Subject>> {
    let names: Vec<Name> = match &args.file {
        Some(path) => {
            let list =
                NameList::open(path).with_context(|| format!("cannot read {}", path.display()))?;
            let list = list.filter(|item| {
                item.as_ref()
                    .err()
                    .filter(|bad| matches!(bad, Problem::BadLine { .. }))
                    .inspect(|bad| eprintln!("{bad}"))
                    .is_none()
            });
            list.map(|item| item.map(|listed| listed.name))
                .collect::<Result<_, _>>()?
        }
        None => (0..DEFAULT_NAMES)
            .map(|number| format!("name{number}.bench.test").parse())
            .collect::<Result<_, _>>()?,
    };
    ensure!(!names.is_empty(), "the list holds no names");
    let mut expected = HashMap::new();
    if !args.dns {
        let note = |answer: shardns::Answer<'_>| {
            _ = expected.insert(
                answer.name.to_owned(),
                outcome(answer.result).map(Vec::from_iter),
            )
        };
        Client::new(server)
            .resolve(names.iter().map(Name::to_string), note)
            .with_context(|| format!("no batch reply from {server}"))?;
    }
    let reference = args
        .reference
        .as_deref()
        .map(|reference| server_address(reference, 53))
        .transpose()?;
    for source in args.dns.then_some(server).into_iter().chain(reference) {
        plain_dns::resolve(
            source,
            names.iter().cloned(),
            rtype::A,
            |name, code, records| {
                expected.insert(name.to_string(), addresses(code, &records));
                Ok(())
            },
        )?;
    }
    let subject = |name: Name| Subject {
        expected: expected.get(&name.to_string()).cloned().flatten(),
        text: name.to_string(),
        name,
    };
    Ok(names.into_iter().map(subject).collect())
}

fn outcome(result: Result<Ipv4Addr, Code>) -> Option<Option<Ipv4Addr>> {
    matches!(result, Ok(_) | Err(Code::NoSuchName | Code::NoAddress)).then_some(result.ok())
}

fn addresses(code: u16, records: &[TextRecord]) -> Option<Vec<Ipv4Addr>> {
    let addresses = records
        .iter()
        .filter(|record| record.rtype == "A")
        .filter_map(|record| record.data.parse().ok());
    matches!(code, rcode::NOERROR | rcode::NXDOMAIN).then(|| addresses.collect())
}

fn send_batches<'a>(
    server: SocketAddr,
    mut order: impl Iterator<Item = &'a Subject>,
    size: usize,
    end: Instant,
) -> anyhow::Result<Tally> {
    let (mut client, mut tally) = (Client::new(server), Tally::new()?);
    while Instant::now() < end {
        let (subjects, sent) = (
            order.by_ref().take(size).collect::<Vec<_>>(),
            Instant::now(),
        );
        let judge = |answer: shardns::Answer<'_>| {
            tally.judge(subjects[answer.index], outcome(answer.result))
        };
        client
            .resolve(subjects.iter().map(|subject| &subject.text), judge)
            .with_context(|| format!("no batch reply from {server}"))?;
        tally.latency += sent.elapsed().as_micros() as u64;
    }
    Ok(tally)
}

fn send_queries<'a>(
    server: SocketAddr,
    order: impl Iterator<Item = &'a Subject>,
    end: Instant,
) -> anyhow::Result<Tally> {
    let socket = if server.is_ipv4() {
        UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))
    } else {
        UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))
    }?;
    socket.connect(server)?;
    socket.set_read_timeout(Some(LOST_AFTER))?;
    let (mut tally, mut query, mut reply) = (Tally::new()?, Vec::new(), [0; 2048]);
    for (subject, id) in order
        .zip((0..=u16::MAX).cycle())
        .take_while(|_| Instant::now() < end)
    {
        query.clear();
        Question::new(subject.name.clone(), rtype::A).write_query(
            &mut query,
            id,
            shardns_proto::dns::Edns::On,
        );
        let sent = Instant::now();
        socket
            .send(&query)
            .with_context(|| format!("no DNS reply from {server}"))?;
        let received = loop {
            match socket.recv(&mut reply) {
                Ok(length) if !reply[..length].starts_with(&query[..2]) => {}
                received => break received,
            }
        };
        let Ok(reply) = received.map(|length| &reply[..length]) else {
            tally.lost += 1;
            continue;
        };
        tally.latency += sent.elapsed().as_micros() as u64;
        let echoes_name = reply
            .get(HEADER..)
            .is_some_and(|rest| rest.starts_with(subject.name.wire()));
        match plain_dns::read_reply(reply).filter(|_| echoes_name) {
            Some((code, records)) => tally.judge(
                subject,
                addresses(code, &records).map(|addresses| addresses.first().copied()),
            ),
            None => tally.wrong += 1,
        }
    }
    Ok(tally)
}
