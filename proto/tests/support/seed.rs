//! Repeatable randomness for the tests of the library crates.

use rand::SeedableRng;
use rand::rngs::SmallRng;

/// A generator seeded from `SHARDNS_TEST_SEED`. A failed test shows the seed in its output.
pub(crate) fn rng() -> SmallRng {
    let seed = std::env::var("SHARDNS_TEST_SEED")
        .map_or(1, |seed| seed.parse().expect("the seed is a number"));
    println!("SHARDNS_TEST_SEED={seed}");
    SmallRng::seed_from_u64(seed)
}
