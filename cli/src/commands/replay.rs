//! `replay`: the node's own eviction code, on a trace.

use std::num::NonZero;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::ValueEnum;
use serde::Serialize;
use shardns_cache::Replay;
use shardns_node::names::Lines;
use shardns_proto::dns::{self, Name, rtype};
use shardns_server::config::Policy;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{print, print_table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A file with a key, or dnsperf's `name type`, on each line; - for standard input
    trace: PathBuf,
    /// The size of the cache (repeatable)
    #[arg(long, required = true, value_name = "N", value_delimiter = ',')]
    entries: Vec<NonZero<u32>>,
    /// The eviction policy (repeatable)
    #[arg(long, default_value = "lirs", value_delimiter = ',')]
    policy: Vec<Policy>,
    /// Queries a second. A trace has no times, and the heat policy needs them
    #[arg(long, default_value = "1000", value_name = "N")]
    rate: NonZero<u32>,
    /// Print a JSON list of {policy, entries, hit_ratio}
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Row {
    policy: Policy,
    entries: u32,
    hit_ratio: f64,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let context = || format!("cannot read {}", args.trace.display());
    let cases = args.policy.iter().flat_map(|&policy| {
        args.entries
            .iter()
            .map(move |entries| (policy, entries.get()))
    });
    let start = |(policy, entries)| {
        (
            policy,
            entries,
            Replay::new(shardns_node::eviction_policy(policy), entries as usize),
            0u64,
        )
    };
    let (mut runs, mut queries) = (cases.map(start).collect::<Vec<_>>(), 0u64);
    for line in Lines::open(&args.trace).with_context(context)? {
        let (key, now) = (
            key(&line.with_context(context)?.1),
            queries * 1000 / u64::from(args.rate.get()),
        );
        runs.iter_mut()
            .for_each(|(_, _, replay, hits)| *hits += u64::from(replay.access(key, now as i64)));
        queries += 1;
    }
    ensure!(queries > 0, "{} holds no keys", args.trace.display());
    let rows = runs.iter().map(|&(policy, entries, _, hits)| Row {
        policy,
        entries,
        hit_ratio: hits as f64 / queries as f64,
    });
    if args.json {
        return print(serde_json::to_string_pretty(&rows.collect::<Vec<_>>())?);
    }
    let name = |policy: Policy| {
        policy
            .to_possible_value()
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default()
    };
    print_table(
        ["POLICY", "ENTRIES", "HIT RATIO"],
        rows.map(|row| {
            [
                name(row.policy),
                row.entries.to_string(),
                format!("{:.2}%", row.hit_ratio * 100.0),
            ]
        }),
    )
}

/// The same for lines that a node would find in one entry. A line that is no query is a key as it stands.
fn key(line: &str) -> u64 {
    let fields = line
        .split([' ', '\t', ',', ';', '"'])
        .filter(|field| !field.is_empty())
        .collect::<Vec<_>>();
    let query = match fields[..] {
        [name] => name.parse::<Name>().ok().zip(Some(rtype::A)),
        [name, rtype] => name.parse().ok().zip(dns::parse_type(rtype)),
        _ => None,
    };
    query.map_or_else(
        || xxh3_64(line.trim().as_bytes()),
        |(name, rtype)| xxh3_64_with_seed(name.wire(), rtype.into()),
    )
}
