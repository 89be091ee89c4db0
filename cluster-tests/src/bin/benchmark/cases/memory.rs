//! What shardns takes in memory and on disk.

use std::fs;
use std::thread::sleep;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::{AMPLE_MEMORY, warm};
use crate::bench::Bench;
use crate::names::Names;
use crate::process::{Process, Service};
use crate::report::{Row, Table, Tally};
use crate::{client, peers, product};

const MB: f64 = 1e6;
const MIB: f64 = (1 << 20) as f64;
/// How many times over the bound case fills the cache.
const TURNOVERS: usize = 4;

pub(super) fn per_entry(bench: &Bench) -> Result<Table> {
    let names = bench.names.extended(bench.sizes.memory_names);
    let nsd = peers::upstream(bench, &names)?;
    let fill = |label, server: Process| -> Result<_> {
        let empty = server.resident()?;
        Ok((label, empty, warm(server, &names)?))
    };
    let servers = [
        fill("Knot Resolver", peers::knot(bench, nsd.dns())?)?,
        fill(
            "dnsdist",
            peers::dnsdist(bench, &[nsd.dns()], Some(names.len()))?,
        )?,
        fill("Unbound", peers::unbound(bench, nsd.dns())?)?,
        fill("shardns", product::node(bench, nsd.dns(), &[])?)?,
    ];
    servers
        .iter()
        .try_for_each(|(_, _, service)| service.settle(bench.sizes.idle / 4))?;
    sleep(bench.sizes.memory_quiet);

    // With the upstream gone, an answer shows that the entry is held.
    drop(nsd);
    let [knot, dnsdist, unbound, node] = servers.map(|(label, empty, service)| -> Result<_> {
        let growth = service.front.resident()? - empty;
        client::spot_check(service.dns(), &names)
            .with_context(|| format!("{label} must hold every name"))?;
        Ok(Row::single(label, "bytes", growth / names.len() as f64))
    });
    let knot = knot?;
    let [node, dnsdist, unbound] = [node?, dnsdist?, unbound?].map(|row| row.versus(&knot));
    let title = format!(
        "growth in resident memory for each of {} names with one address",
        names.len()
    );
    Ok(Table::new(
        title,
        [node.at_most(0.6), knot, dnsdist, unbound],
    ))
}

pub(super) fn bound(bench: &Bench) -> Result<Table> {
    let (stream, mib) = (Names::Stream(0), bench.sizes.bound_mib);
    let nsd = peers::upstream(bench, &stream)?;
    let node = product::node(
        bench,
        nsd.dns(),
        &[&format!("--set=cache.max_memory={mib}MiB")],
    )?;
    let empty = node.resident()? / MIB;

    // No entry is as small as 16 bytes, so a cache that is still growing after this many steps has no bound.
    let (step, most_steps) = (mib * 1024, TURNOVERS * 64);
    let mut readings = Vec::new();
    let mut sent = 0;
    while sent == 0 || (sent as f64) < TURNOVERS as f64 * product::entries(&node)? {
        ensure!(
            readings.len() < most_steps,
            "the cache is still growing after {sent} names"
        );
        client::resolve(node.dns(), &stream, sent..sent + step)?;
        sent += step;
        readings.push(node.resident()? / MIB);
    }

    let limit = Row::single("cache.max_memory", "MiB", mib as f64);
    let peak = Row::single(
        "peak resident, less empty",
        "MiB",
        node.peak_resident()? / MIB - empty,
    );
    let peak = peak.versus(&limit);
    let mut rows = vec![limit, Row::single("resident when empty", "MiB", empty)];
    for quarter in 1..=4 {
        let steps = (readings.len() * quarter).div_ceil(4);
        rows.push(Row::single(
            format!("resident after {} names", steps * step),
            "MiB",
            readings[steps - 1],
        ));
    }
    rows.extend([
        peak,
        Row::single("held at the end", "entries", product::entries(&node)?),
    ]);
    Ok(Table::new(
        format!("one node under {TURNOVERS} times the names that it can hold"),
        rows,
    ))
}

pub(super) fn snapshot(bench: &Bench) -> Result<Table> {
    let stream = Names::Stream(bench.sizes.snapshot_names);
    let nsd = peers::upstream(bench, &stream)?;
    let state = bench.folder()?;
    let flags = [
        AMPLE_MEMORY,
        &format!("--state-dir={}", state.path().display()),
    ];
    let Service {
        front: mut node, ..
    } = warm(product::node(bench, nsd.dns(), &flags)?, &stream)?;

    // With the upstream gone, every answer comes from the snapshot.
    drop(nsd);
    let mut row = Row::new(format!("{} entries", stream.len()), "s");
    for _ in 0..bench.sizes.runs {
        node.terminate()?;
        let start = Instant::now();
        node.restart()?;
        node = product::ready(node)?;
        row.add(start.elapsed().as_secs_f64(), Tally::default());
        let held = product::entries(&node)?;
        ensure!(
            held >= stream.len() as f64,
            "the node is ready with {held} of {} entries",
            stream.len()
        );
        client::spot_check(node.dns(), &stream)?;
    }
    Ok(Table::new(
        "time from start to ready, with a snapshot saved on SIGTERM",
        [row.at_most(2.0)],
    ))
}

/// The size of a router with one worker that is linked to 3 nodes.
pub(super) fn idle_router(bench: &Bench) -> Result<[Row; 3]> {
    let nsd = peers::upstream(bench, &bench.names)?;
    let cluster = product::cluster(bench, nsd.dns(), 3, &[], None)?;
    let dnsdist = peers::dnsdist(bench, &[nsd.dns()], None)?;
    client::spot_check(cluster.dns(), &bench.names)?;
    client::spot_check(dnsdist.dns(), &bench.names)?;
    sleep(bench.sizes.memory_quiet);

    let size = fs::metadata(bench.binary("shardns-router"))?.len() as f64;
    Ok([
        Row::single("shardns-router, file", "MB", size / MB).at_most(10.0),
        Row::single(
            "shardns-router, resident when idle",
            "MB",
            cluster.front.resident()? / MB,
        )
        .at_most(15.0),
        Row::single(
            "dnsdist, resident when idle",
            "MB",
            dnsdist.resident()? / MB,
        ),
    ])
}
