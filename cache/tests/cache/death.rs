//! Four full caches under Zipf traffic copy to each other, and one of them dies.

use rand::RngExt;
use rand::rngs::SmallRng;
use shardns_cache::{Cache, Cursor, Policy, Record, Sizing};

use crate::common::{ask, number_of, sizing};
use crate::seed;

const NODES: usize = 4;
const ENTRIES: usize = 2000;
const NAMES: u32 = 80_000;
const EXPONENT: f64 = 0.9;
const WARM_UP: usize = 120_000;
const MEASURED: usize = 8000;
/// The number of queries between two rounds of copying.
const ROUND: usize = 500;

struct Model {
    caches: Vec<Cache>,
    dead: Option<usize>,
}

impl Model {
    fn warm(standby_percent: u8, queries: &[u32]) -> Self {
        let sizing = Sizing {
            standby_percent,
            ..sizing(Policy::Lirs, Some(ENTRIES))
        };
        let model = Self {
            caches: (0..NODES).map(|_| Cache::new(sizing)).collect(),
            dead: None,
        };
        model.run(queries);
        model
    }

    /// Asks the queries, and returns the percentage of hits.
    fn run(&self, queries: &[u32]) -> f64 {
        let mut hits = 0;
        for round in queries.chunks(ROUND) {
            for &number in round {
                hits += usize::from(ask(&self.caches[self.holders(number)[0]], number, 0));
            }
            self.copy();
        }
        100.0 * hits as f64 / queries.len() as f64
    }

    fn copy(&self) {
        for (node, cache) in self.caches.iter().enumerate() {
            let mut cursor = Cursor::default();
            while cache.scan_changed(&mut cursor, |_, record| {
                let holders = self.holders(number_of(record));
                if holders[0] == node {
                    let copy = Record {
                        standby: true,
                        ..record.clone()
                    };
                    self.caches[holders[1]].import(&copy, 0);
                }
            }) {}
        }
    }

    /// The live nodes in the order in which they would own a name.
    fn holders(&self, number: u32) -> Vec<usize> {
        let owner = number as usize % NODES;
        let turn = number as usize / NODES;
        let others = (0..NODES - 1).map(|next| (owner + 1 + (turn + next) % (NODES - 1)) % NODES);
        std::iter::once(owner)
            .chain(others)
            .filter(|&node| Some(node) != self.dead)
            .collect()
    }
}

#[test]
fn copies_cost_little_and_keep_the_hit_ratio_through_a_death() {
    let queries = zipf(WARM_UP + MEASURED, &mut seed::rng());
    let (warm_up, measured) = queries.split_at(WARM_UP);
    // Each figure is for the same queries, so that chance in them cancels out.
    let without_copies = Model::warm(0, warm_up).run(measured);
    let before = Model::warm(25, warm_up).run(measured);
    let mut bereaved = Model::warm(25, warm_up);
    bereaved.dead = Some(0);
    let after = bereaved.run(measured);
    println!("{without_copies:.1}% without copies, {before:.1}% with, {after:.1}% after a death");
    assert!(without_copies - before <= 4.0);
    assert!(before - after <= 5.0);
}

fn zipf(count: usize, rng: &mut SmallRng) -> Vec<u32> {
    let mut total = 0.0;
    let mut bounds = Vec::new();
    for rank in 1..=NAMES {
        total += f64::from(rank).powf(-EXPONENT);
        bounds.push(total);
    }
    let draw = |_| {
        let point = rng.random_range(0.0..total);
        bounds.partition_point(|&bound| bound < point) as u32
    };
    (0..count).map(draw).collect()
}
