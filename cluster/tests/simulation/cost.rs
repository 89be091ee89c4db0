//! What gossip costs: `cargo test -p shardns-cluster --features gossip --test simulation -- --ignored --nocapture`.
//!
//! `SHARDNS_TEST_NODES` lists the sizes. Bytes are those of the envelopes, without gRPC, TLS and TCP.

use std::time::Instant;

use shardns_cluster::State;

use crate::world::{Traffic, World};
use crate::{DEATH, HEALING};

const WINDOW: i64 = 10_000;

#[test]
#[ignore = "a measurement"]
fn gossip_cost() {
    let sizes = std::env::var("SHARDNS_TEST_NODES").unwrap_or_else(|_| "10,50,200".into());
    for nodes in sizes.split(',').map(|nodes| nodes.parse().unwrap()) {
        let world = &mut World::settled(nodes, None);
        world.run(WINDOW);
        println!(
            "| nodes | event | agreed after, ms | messages a node a second | bytes a node a second | run in |"
        );
        measure(world, nodes, "rest", |_| 0);
        measure(world, nodes, "death", |world| {
            world.crash(nodes - 1);
            world.within(DEATH, "a death", |world| {
                world.all_hold(nodes - 1, State::Dead)
            })
        });
        measure(world, nodes, "join", |world| {
            world.join();
            world.within(DEATH, "a join", World::has_converged)
        });
        measure(world, nodes, "split in halves", |world| {
            world.partition(|host| host as u8 % 2);
            let sees_split = |world: &World, host| {
                world.running().all(|other| {
                    other % 2 == host % 2 || world.state(host, other) == Some(State::Dead)
                })
            };
            world.within(60_000, "a split", |world| {
                world.running().all(|host| sees_split(world, host))
            })
        });
        measure(world, nodes, "heal", |world| {
            world.heal();
            world.within(HEALING, "healing", World::has_converged)
        });
    }
}

/// Prints the mean over the ten seconds from the start of `event`, or over all of a longer one.
fn measure(world: &mut World, nodes: usize, what: &str, event: impl FnOnce(&mut World) -> i64) {
    world.traffic = Traffic::default();
    let (started, taken) = (Instant::now(), event(world));
    world.run((WINDOW - taken).max(0));
    let rate = |total: usize| total as f64 * 1000.0 / nodes as f64 / WINDOW.max(taken) as f64;
    let (messages, bytes) = (rate(world.traffic.messages), rate(world.traffic.bytes));
    println!(
        "| {nodes} | {what} | {taken} | {messages:.1} | {bytes:.0} | {:.1?} |",
        started.elapsed()
    );
}
