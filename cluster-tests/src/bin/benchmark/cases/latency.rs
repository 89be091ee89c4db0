//! How long hits take.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{CACHED_PEER_CLUSTER, PEER_CLUSTER, warm};
use crate::bench::Bench;
use crate::client::{self, Latencies, time_for};
use crate::names::Names;
use crate::process::Process;
use crate::product::HOT_ANSWERS_OFF;
use crate::report::{Row, Table};
use crate::{peers, product};

const HITS_A_SECOND: u32 = 5000;
/// New names in this proportion make every shard merge once they have stopped coming.
const NEW_NAMES: usize = 16;

pub(super) fn through_router(bench: &Bench) -> Result<Table> {
    let names = &bench.names;
    let nsd = peers::upstream(bench, names)?;
    let cached_peer = warm(peers::cluster(bench, nsd.dns(), Some(names.len()))?, names)?;
    let cached = warm(product::cluster(bench, nsd.dns(), 3, &[], None)?, names)?;
    let plain_peer = warm(peers::cluster(bench, nsd.dns(), None)?, names)?;
    let plain = warm(
        product::cluster(bench, nsd.dns(), 3, &[HOT_ANSWERS_OFF], None)?,
        names,
    )?;

    let mut rows = Vec::new();
    for pair in [
        [("shardns", &cached), (CACHED_PEER_CLUSTER, &cached_peer)],
        [
            ("shardns, hot answers off", &plain),
            (PEER_CLUSTER, &plain_peer),
        ],
    ] {
        let servers = pair.map(|(label, service)| (label, service.dns()));
        for rate in bench.sizes.latency_rates {
            let [ours, theirs] = quantiles(bench, servers, rate)?;
            for (ours, theirs) in ours.into_iter().zip(theirs) {
                rows.extend([ours.versus(&theirs).at_most(1.0), theirs]);
            }
        }
    }
    Ok(Table::new(
        "round trip of a hit through a router and 3 nodes",
        rows,
    ))
}

/// The p50 and p99 of each labelled server at a steady rate. The servers take turns within each run.
pub(super) fn quantiles(
    bench: &Bench,
    servers: [(&str, SocketAddr); 2],
    rate: u32,
) -> Result<[[Row; 2]; 2]> {
    let names = &bench.names;
    let draws = names.zipf(bench.sizes.draws);
    let mut rows = servers.map(|(label, _)| {
        [50, 99].map(|percent| Row::new(format!("{label}, p{percent} at {rate} a second"), "µs"))
    });
    for _ in 0..bench.sizes.runs {
        for ((_, server), [p50, p99]) in servers.into_iter().zip(&mut rows) {
            let times = time_for(server, names, &draws, rate, bench.sizes.short_time())?;
            p50.add(times.quantile(0.5), times.tally);
            p99.add(times.quantile(0.99), times.tally);
        }
    }
    Ok(rows)
}

/// Times hits on a node that holds the stream: at rest, and from the last of some inserts until their merges have ended.
pub(super) fn during_merge(bench: &Bench, node: &Process, stream: &Names) -> Result<[Row; 4]> {
    let (server, draws) = (node.dns(), stream.zipf(bench.sizes.draws));
    let rest = time_for(
        server,
        stream,
        &draws,
        HITS_A_SECOND,
        bench.sizes.short_time(),
    )?;

    let merges = || product::metric(node, "shardns_cache_merges_total");
    client::resolve(
        server,
        stream,
        stream.len()..stream.len() + stream.len() / NEW_NAMES,
    )?;
    let (before, start, stop) = (merges()?, Instant::now(), AtomicBool::new(false));
    let go_on = || !stop.load(Ordering::Relaxed);
    let busy = thread::scope(|scope| {
        let hits = scope.spawn(|| client::time(server, stream, &draws, HITS_A_SECOND, go_on));
        let mut seen = before;
        while start.elapsed() < bench.sizes.merge_wait {
            thread::sleep(Duration::from_millis(250));
            match merges() {
                Ok(count) if count == before || count > seen => seen = count,
                _ => break,
            }
        }
        stop.store(true, Ordering::Relaxed);
        hits.join().expect("the client does not panic")
    })?;

    let label = |what| format!("{} names, {what}", stream.len());
    let row = |what, times: &Latencies, share| {
        let mut row = Row::new(label(what), "µs");
        row.add(times.quantile(share), times.tally);
        row
    };
    Ok([
        row("p99.9 of hits at rest", &rest, 0.999),
        row("p99.9 of hits around merges", &busy, 0.999),
        row("slowest hit around merges", &busy, 1.0),
        Row::single(label("finished in that time"), "merges", merges()? - before).at_least(1.0),
    ])
}
