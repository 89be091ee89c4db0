//! shardns nodes, routers and clusters, with default settings unless a case gives others.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use cluster_tests::path::Detour;
use cluster_tests::{Metrics, http_get, port};

use crate::bench::Bench;
use crate::process::{Process, Service};

pub(crate) const HOT_ANSWERS_OFF: &str = "--set=hot_answers.enabled=false";

/// A ready node with one worker.
pub(crate) fn node(bench: &Bench, upstream: SocketAddr, flags: &[&str]) -> Result<Process> {
    node_with_workers(bench, upstream, 1, flags)
}

pub(crate) fn node_with_workers(
    bench: &Bench,
    upstream: SocketAddr,
    workers: usize,
    flags: &[&str],
) -> Result<Process> {
    ready(start_node(
        bench,
        upstream,
        workers,
        flags.iter().map(ToString::to_string).collect(),
    )?)
}

/// A router attached to all of its nodes. `certs` turns on mutual TLS between them.
pub(crate) fn cluster(
    bench: &Bench,
    upstream: SocketAddr,
    nodes: usize,
    router_flags: &[&str],
    certs: Option<&Path>,
) -> Result<Service> {
    cluster_with_node_flags(bench, upstream, nodes, &[], router_flags, certs)
}

/// The same as [`cluster`], with flags for every node.
pub(crate) fn cluster_with_node_flags(
    bench: &Bench,
    upstream: SocketAddr,
    nodes: usize,
    node_flags: &[&str],
    router_flags: &[&str],
    certs: Option<&Path>,
) -> Result<Service> {
    let mut node_args = tls_flags(certs, "node");
    node_args.extend(node_flags.iter().map(ToString::to_string));
    let first = ready(start_node(bench, upstream, 1, node_args.clone())?)?;
    let join = join_flag(&first);
    node_args.push(join.clone());
    let others = (1..nodes)
        .map(|_| start_node(bench, upstream, 1, node_args.clone()))
        .collect::<Result<Vec<_>>>()?;
    let behind = [first]
        .into_iter()
        .chain(others)
        .map(ready)
        .collect::<Result<_>>()?;

    let mut args = tls_flags(certs, "router");
    args.push(join);
    args.extend(router_flags.iter().map(ToString::to_string));
    let front = router(bench, nodes, args)?;
    Ok(Service { front, behind })
}

/// A ready node with one worker, which other members reach only over the paths that come with it.
pub(crate) fn distant_node(
    bench: &Bench,
    upstream: SocketAddr,
    flags: &[&str],
) -> Result<(Process, Detour)> {
    let ip = bench.address();
    let detour = Detour::to(ip);
    let mut args = vec![
        "node".to_owned(),
        format!("--upstream={upstream}"),
        format!("--set=advertise={}", detour.front.ip()),
    ];
    args.extend(flags.iter().map(ToString::to_string));
    Ok((ready(start_at(bench, ip, "shardns", 1, args)?)?, detour))
}

/// A router with one worker, once it has links to so many nodes.
pub(crate) fn router(bench: &Bench, nodes: usize, args: Vec<String>) -> Result<Process> {
    let mut router = ready(start(bench, "shardns-router", 1, args)?)?;
    wait_for_links(&mut router, nodes)?;
    Ok(router)
}

/// Waits until the router has links to exactly this many nodes.
pub(crate) fn wait_for_links(router: &mut Process, nodes: usize) -> Result<()> {
    router.wait_until("linked to every node", |router| {
        metric(router, "shardns_links_up").is_ok_and(|links| links == nodes as f64)
    })
}

/// The flag that joins the node's cluster.
pub(crate) fn join_flag(node: &Process) -> String {
    format!("--join={}:{}", node.ip, port::GRPC)
}

/// Makes a CA and certificates in the folder.
pub(crate) fn make_certs(bench: &Bench, folder: &Path) -> Result<()> {
    let output = Command::new(bench.binary("shardns"))
        .arg("certs")
        .arg(folder)
        .output()?;
    ensure!(
        output.status.success(),
        "shardns certs failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}

/// The sum of a metric over its labels.
pub(crate) fn metric(process: &Process, name: &str) -> Result<f64> {
    Metrics(get(process, "/metrics")?)
        .sum(name)
        .with_context(|| format!("{} has no metric {name}", process.ip))
}

pub(crate) fn entries(node: &Process) -> Result<f64> {
    metric(node, "shardns_cache_entries")
}

fn start_node(
    bench: &Bench,
    upstream: SocketAddr,
    workers: usize,
    flags: Vec<String>,
) -> Result<Process> {
    start(
        bench,
        "shardns",
        workers,
        [
            vec!["node".to_owned(), format!("--upstream={upstream}")],
            flags,
        ]
        .concat(),
    )
}

fn start(bench: &Bench, binary: &str, workers: usize, args: Vec<String>) -> Result<Process> {
    start_at(bench, bench.address(), binary, workers, args)
}

fn start_at(
    bench: &Bench,
    ip: IpAddr,
    binary: &str,
    workers: usize,
    mut args: Vec<String>,
) -> Result<Process> {
    args.extend([format!("--bind={ip}"), format!("--threads={workers}")]);
    Process::start(
        &bench.binary(binary),
        &args,
        ip,
        &bench.server_cores(workers),
        bench.folder()?,
    )
}

pub(crate) fn ready(mut process: Process) -> Result<Process> {
    wait_for_ready(&mut process)?;
    Ok(process)
}

pub(crate) fn wait_for_ready(process: &mut Process) -> Result<()> {
    process.wait_until("ready", |process| get(process, "/readyz").is_ok())
}

fn tls_flags(certs: Option<&Path>, role: &str) -> Vec<String> {
    let Some(folder) = certs else {
        return Vec::new();
    };
    let files = [
        ("ca", "ca.pem".to_owned()),
        ("cert", format!("{role}.pem")),
        ("key", format!("{role}.key")),
    ];
    files
        .map(|(key, file)| format!("--set=tls.{key}={}", folder.join(file).display()))
        .into()
}

fn get(process: &Process, path: &str) -> Result<String> {
    let response = http_get((process.ip, port::HTTP).into(), path)?;
    ensure!(
        response.status == 200,
        "{path} gave status {}",
        response.status
    );
    Ok(response.body)
}
