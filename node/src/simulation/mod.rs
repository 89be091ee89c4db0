//! A whole cluster on a virtual clock and network: the real membership, watch, router, pipeline, cache,
//! hand-off, flush and shutdown logic, with only sockets, timers and the upstream replaced.
//!
//! A seed decides everything, so a failure repeats. `SHARDNS_SIMULATION_SEEDS=FIRST..END` picks others
//! than the usual ones, and `SHARDNS_SIMULATION_TRACE=1` prints what happens.

mod faults;
mod judge;
mod link;
mod network;
mod node;
mod router;
mod upstream;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;

use faults::Scenario;
use world::World;

const USUAL_SEEDS: Range<u64> = 0..100;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SHARDNS_SIMULATION_SEEDS") else {
        return USUAL_SEEDS;
    };
    let (first, end) = text
        .split_once("..")
        .expect("seeds are written as FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn the_cluster_keeps_its_promises() {
    let mut failed = Vec::new();
    for seed in seeds() {
        let scenario = Scenario::draw(seed);
        let result = catch_unwind(|| World::new(&scenario).play());
        if let Err(why) = result.unwrap_or_else(|_| Err("the product panicked".into())) {
            println!("seed {seed}: {why}\n{scenario}");
            failed.push(seed);
        }
    }
    assert!(
        failed.is_empty(),
        "{} seeds failed: {failed:?}",
        failed.len()
    );
}

#[test]
fn a_seed_repeats() {
    let scenario = Scenario::draw(1);
    assert_eq!(World::new(&scenario).play(), World::new(&scenario).play());
}
