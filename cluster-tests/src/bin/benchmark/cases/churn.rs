//! What clients see while back ends with full caches fail, restart, come and go.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

use crate::bench::Bench;
use crate::client::{self, Latencies};
use crate::fleet::{BACK_ENDS, Fleet, Nodes, Unbounds};
use crate::peers;
use crate::process::Process;
use crate::report::{Row, Table};

const PEER: &str = "dnsdist + 4 Unbounds";
/// Far below what either side can serve, so that no loss comes from overload.
const QUERIES_A_SECOND: u32 = 2000;
/// Lets an event find queries on their way.
const LEAD_IN: Duration = Duration::from_millis(20);
/// The back end that is killed, removed or frozen.
const VICTIM: usize = 1;
/// The share by which the two sides' entries may differ.
const ENTRIES_TOLERANCE: f64 = 0.1;

#[derive(Clone, Copy)]
enum Event {
    Kill,
    RollingRestart,
    Add,
    Remove,
    Freeze,
}

const EVENTS: [(Event, &str); 5] = [
    (Event::Kill, "kill -9"),
    (Event::RollingRestart, "rolling restart"),
    (Event::Add, "one added"),
    (Event::Remove, "one removed"),
    (Event::Freeze, "one frozen"),
];

/// Puts a fresh fleet of each side through each event.
pub(super) fn events(bench: &Bench) -> Result<Table> {
    let sizes = &bench.sizes;
    let nsd = peers::upstream(bench, &bench.names)?;
    let draws = bench.names.zipf(sizes.draws);
    let (warm_up, later) = draws.split_at(sizes.churn_warm_up);
    let (before, after) = later.split_at(later.len() / 2);
    let trial = Trial {
        bench,
        nsd: &nsd,
        warm_up,
        before,
        after,
    };

    let mut rows = Vec::new();
    for (event, label) in EVENTS {
        // Unbound is bounded in bytes, so it goes first and the nodes are given the entries that it held.
        let unbounds = Unbounds::start(bench, nsd.dns(), sizes.churn_cache_kib)?;
        let theirs = trial
            .run(unbounds, event)
            .with_context(|| format!("{label}, {PEER}"))?;
        let nodes = Nodes::start(bench, nsd.dns(), theirs.entries / BACK_ENDS)?;
        let ours = trial
            .run(nodes, event)
            .with_context(|| format!("{label}, shardns"))?;
        ensure!(
            ours.entries.abs_diff(theirs.entries) as f64
                <= ENTRIES_TOLERANCE * theirs.entries as f64,
            "the sides are not alike: shardns holds {} entries, and {PEER} hold {}",
            ours.entries,
            theirs.entries
        );
        rows.extend(ours.rows(&format!("{label}, shardns")));
        rows.extend(theirs.rows(&format!("{label}, {PEER}")));
    }
    let title = format!(
        "{BACK_ENDS} full back ends and no front cache, at {QUERIES_A_SECOND} queries a second without retries, \
         from the start of an event until {:?} after its end",
        sizes.churn_window
    );
    Ok(Table::new(title, rows))
}

/// What is the same for every event and side. Each phase has draws of its own, since a replay would hit too often.
struct Trial<'a> {
    bench: &'a Bench,
    nsd: &'a Process,
    warm_up: &'a [usize],
    before: &'a [usize],
    after: &'a [usize],
}

impl Trial<'_> {
    fn run(&self, mut fleet: impl Fleet, event: Event) -> Result<Outcome> {
        let server = fleet.service().dns();
        let names = &self.bench.names;
        client::resolve(server, names, self.warm_up.iter().copied())?;
        let length = self.bench.sizes.churn_window / 2;
        let before = self
            .observe(|| client::time_for(server, names, self.before, QUERIES_A_SECOND, length))?;
        let entries = self.entries_when_full(&fleet)?;
        let after = self.observe(|| self.load_through(&mut fleet, event))?;
        Ok(Outcome {
            entries,
            before,
            after,
        })
    }

    /// The entries of all back ends. It is an error if they have room for most of the names that they were asked for.
    fn entries_when_full(&self, fleet: &impl Fleet) -> Result<usize> {
        let entries = (0..BACK_ENDS)
            .map(|index| fleet.entries(index))
            .sum::<Result<usize>>()?;
        let asked = self.warm_up.iter().collect::<HashSet<_>>().len();
        ensure!(
            3 * entries <= 2 * asked,
            "too few names to fill the caches: they hold {entries} of {asked}"
        );
        Ok(entries)
    }

    /// Runs the load between two readings of the upstream's count.
    fn observe(&self, load: impl FnOnce() -> Result<Latencies>) -> Result<Phase> {
        let earlier = peers::upstream_queries(self.nsd)?;
        let latencies = load()?;
        let fetched = peers::upstream_queries(self.nsd)? - earlier;
        ensure!(fetched > 0, "the upstream counted no query");
        Ok(Phase { latencies, fetched })
    }

    /// Keeps up the load from just before the event until a window after it.
    fn load_through(&self, fleet: &mut impl Fleet, event: Event) -> Result<Latencies> {
        let server = fleet.service().dns();
        let names = &self.bench.names;
        let draws = self.after;
        let stop = AtomicBool::new(false);
        let go_on = || !stop.load(Ordering::Relaxed);
        thread::scope(|scope| {
            let load = scope.spawn(|| client::time(server, names, draws, QUERIES_A_SECOND, go_on));
            sleep(LEAD_IN);
            let caused = self.cause(fleet, event);
            sleep(self.bench.sizes.churn_window);
            stop.store(true, Ordering::Relaxed);
            let latencies = load.join().expect("the client does not panic");
            caused.and(latencies)
        })
    }

    fn cause(&self, fleet: &mut impl Fleet, event: Event) -> Result<()> {
        match event {
            Event::Kill => fleet.service().behind[VICTIM].signal(Signal::SIGKILL),
            Event::RollingRestart => self.restart_all(fleet),
            Event::Add => fleet.add(self.bench),
            Event::Remove => fleet.remove(self.bench, VICTIM),
            Event::Freeze => fleet.service().behind[VICTIM].signal(Signal::SIGSTOP),
        }
    }

    /// Restarts keep to a timetable, so that both sides are measured over about the same time.
    fn restart_all(&self, fleet: &mut impl Fleet) -> Result<()> {
        let gap = self.bench.sizes.churn_window / 2;
        let mut due = Instant::now();
        for index in 0..BACK_ENDS {
            sleep(due.saturating_duration_since(Instant::now()));
            fleet.restart(index)?;
            due += gap;
        }
        Ok(())
    }
}

/// A stretch of steady load.
struct Phase {
    latencies: Latencies,
    /// The queries that the upstream got meanwhile.
    fetched: usize,
}

impl Phase {
    /// In percent of the answers, so that a lost query does not pass for a hit.
    fn hit_ratio(&self) -> f64 {
        100.0 * (1.0 - self.fetched as f64 / self.latencies.tally.correct as f64)
    }
}

/// What one event did to one side.
struct Outcome {
    /// What all back ends held before the event.
    entries: usize,
    before: Phase,
    after: Phase,
}

impl Outcome {
    fn rows(&self, label: &str) -> [Row; 5] {
        let row = |what, unit, sample| Row::single(format!("{label}: {what}"), unit, sample);
        let latencies = &self.after.latencies;
        let tally = latencies.tally;
        let mut lost = Row::new(format!("{label}: lost"), "queries");
        lost.add((tally.asked - tally.correct) as f64, tally);
        [
            lost,
            row(
                "longest wait for an answer",
                "ms",
                latencies.quantile(1.0) / 1000.0,
            ),
            row("hit ratio before", "%", self.before.hit_ratio()),
            row("hit ratio after", "%", self.after.hit_ratio()),
            row("held before", "entries", self.entries as f64),
        ]
    }
}
