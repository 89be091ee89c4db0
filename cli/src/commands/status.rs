//! `status`.

use std::io::IsTerminal;
use std::time::Duration;

use indicatif::HumanBytes;
use shardns_proto::grpc::{ClusterStatus, NodeStatus, StatusRequest};

use super::connect::Connect;
use super::{print, print_table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Print JSON; with --watch, one object on each line
    #[arg(long)]
    json: bool,
    /// Show it again every second
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    connect: Connect,
}

pub(crate) async fn run(
    Args {
        json,
        watch,
        connect,
    }: Args,
) -> anyhow::Result<()> {
    let admin = connect.open()?;
    loop {
        let status = admin
            .call(async |mut admin| admin.status(StatusRequest { local: false }).await)
            .await;
        if watch && !json && std::io::stdout().is_terminal() {
            print("\x1b[H\x1b[2J")?;
        }
        match (status, json, watch) {
            (Err(error), _, true) => eprintln!("error: {error:#}"),
            (status, true, true) => print(serde_json::to_string(&status?)?)?,
            (status, true, false) => print(serde_json::to_string_pretty(&status?)?)?,
            (status, false, _) => show(&status?)?,
        }
        if !watch {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

fn show(
    ClusterStatus {
        cluster,
        table,
        nodes,
        routers,
    }: &ClusterStatus,
) -> anyhow::Result<()> {
    let live = nodes.iter().filter(|node| node.state == "live").count();
    print(format_args!(
        "cluster {cluster}: {live} of {} nodes live, table {table}\n",
        nodes.len()
    ))?;
    print_table(
        [
            "NODE",
            "ADDRESS",
            "STATE",
            "SHARE",
            "ENTRIES",
            "STANDBY",
            "MEMORY",
            "HIT RATIO",
            "QUERIES/S",
        ],
        nodes.iter().map(node_row),
    )?;
    section(
        ["ROUTER", "CONNECTS FROM", "WATCHES"],
        routers
            .iter()
            .map(|router| [&router.name, &router.address, &router.watching].map(String::clone)),
    )?;
    let upstreams = nodes.iter().flat_map(|node| {
        node.upstreams.iter().map(|upstream| {
            let latency = format!("{:.1} ms", upstream.latency_seconds * 1000.0);
            let (attempts, failures) =
                (upstream.attempts.to_string(), upstream.failures.to_string());
            [
                upstream.address.clone(),
                node.name.clone(),
                upstream.state.clone(),
                latency,
                attempts,
                failures,
            ]
        })
    });
    section(
        [
            "UPSTREAM", "NODE", "STATE", "LATENCY", "ATTEMPTS", "FAILURES",
        ],
        upstreams,
    )?;
    let patterns = nodes.iter().flat_map(|node| {
        node.patterns.iter().map(|flood| {
            let state = if flood.active { "active" } else { "idle" };
            [
                format!("{}.{}", flood.pattern, flood.zone),
                node.name.clone(),
                state.into(),
                flood.blocked.to_string(),
            ]
        })
    });
    section(["FLOOD PATTERN", "NODE", "STATE", "BLOCKED"], patterns)?;
    let warming = nodes.iter().filter(|node| node.hot_names_total > 0);
    section(
        ["HOT NAMES", "NODE"],
        warming.map(|node| {
            [
                format!("{} of {}", node.hot_names_done, node.hot_names_total),
                node.name.clone(),
            ]
        }),
    )
}

fn section<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    let mut rows = rows.peekable();
    if rows.peek().is_none() {
        Ok(())
    } else {
        print("").and_then(|()| print_table(heading, rows))
    }
}

fn node_row(node: &NodeStatus) -> [String; 9] {
    let figure = |text: String| if node.reachable { text } else { "-".into() };
    let silent = if node.reachable || node.state == "dead" {
        ""
    } else {
        " (no answer)"
    };
    [
        node.name.clone(),
        node.address.clone(),
        format!("{}{silent}", node.state),
        format!("{:.1}%", node.share * 100.0),
        figure(node.entries.to_string()),
        figure(node.standby_entries.to_string()),
        figure(format!(
            "{} of {}",
            HumanBytes(node.memory_bytes),
            HumanBytes(node.max_memory_bytes)
        )),
        figure(format!("{:.1}%", node.hit_ratio * 100.0)),
        figure(format!(
            "{:.0}",
            node.traffic.unwrap_or_default().queries_per_second
        )),
    ]
}
