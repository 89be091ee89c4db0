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

use crate::output::{print, print_table};

const MILLISECONDS_PER_SECOND: u64 = 1000;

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

/// One policy at one size, and its hits so far.
struct Simulation {
    policy: Policy,
    entries: u32,
    cache: Replay,
    hits: u64,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let mut simulations = Vec::new();
    for &policy in &args.policy {
        for entries in &args.entries {
            let entries = entries.get();
            let cache = Replay::new(shardns_node::eviction_policy(policy), entries as usize);
            simulations.push(Simulation {
                policy,
                entries,
                cache,
                hits: 0,
            });
        }
    }
    let context = || format!("cannot read {}", args.trace.display());
    let mut queries = 0;
    for line in Lines::open(&args.trace).with_context(context)? {
        let (_number, text) = line.with_context(context)?;
        let key = key(&text);
        let now = queries * MILLISECONDS_PER_SECOND / u64::from(args.rate.get());
        for simulation in &mut simulations {
            if simulation.cache.access(key, now as i64) {
                simulation.hits += 1;
            }
        }
        queries += 1;
    }
    ensure!(queries > 0, "{} holds no keys", args.trace.display());
    let rows = simulations.iter().map(|simulation| Row {
        policy: simulation.policy,
        entries: simulation.entries,
        hit_ratio: simulation.hits as f64 / queries as f64,
    });
    if args.json {
        return print(serde_json::to_string_pretty(&rows.collect::<Vec<_>>())?);
    }
    print_table(["POLICY", "ENTRIES", "HIT RATIO"], rows.map(cells))
}

fn cells(row: Row) -> [String; 3] {
    let policy = row.policy.to_possible_value();
    let name = policy.as_ref().map_or("", |value| value.get_name());
    [
        name.to_owned(),
        row.entries.to_string(),
        format!("{:.2}%", row.hit_ratio * 100.0),
    ]
}

/// Hashes a line, so that lines which a node would find in one entry get the same key. A line that
/// is no query is a key as it stands.
fn key(line: &str) -> u64 {
    let fields: Vec<_> = line
        .split([' ', '\t', ',', ';', '"'])
        .filter(|field| !field.is_empty())
        .collect();
    let query = match fields[..] {
        [name] => name.parse::<Name>().ok().zip(Some(rtype::A)),
        [name, rtype] => name.parse().ok().zip(dns::parse_type(rtype)),
        _ => None,
    };
    match query {
        Some((name, rtype)) => xxh3_64_with_seed(name.wire(), rtype.into()),
        None => xxh3_64(line.trim().as_bytes()),
    }
}
