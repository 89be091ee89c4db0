//! Each eviction policy against its plainest implementation.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::path::PathBuf;

use rand::RngExt;
use shardns_cache::{Cache, Millis, Policy, Replay};
use xxhash_rust::xxh3::xxh3_64;

use crate::common::{POLICIES, ask, sizing};
use crate::seed;

/// Skewed popularity, a loop a little larger than `capacity`, and both mixed with one-off keys.
fn traces(capacity: usize) -> [Vec<u32>; 3] {
    let (mut rng, capacity) = (seed::rng(), capacity as u32);
    let skewed = (0..10_000)
        .map(|_| f64::from(capacity * 10).powf(rng.random()) as u32)
        .collect::<Vec<_>>();
    let looping = (0..10_000)
        .map(|step| 100_000 + step % (capacity * 5 / 4))
        .collect::<Vec<_>>();
    let mixed = (0..10_000)
        .map(|at| [skewed[at], looping[at / 3], 200_000 + at as u32][at % 3])
        .collect();
    [skewed, looping, mixed]
}

/// Whether each access hits, at `gap` milliseconds between them.
fn replay(policy: Policy, capacity: usize, trace: &[u32], gap: Millis) -> Vec<bool> {
    let mut replay = Replay::new(policy, capacity);
    trace
        .iter()
        .zip(0..)
        .map(|(key, step)| replay.access(xxh3_64(&key.to_be_bytes()), step * gap))
        .collect()
}

fn percent(hits: &[bool]) -> f64 {
    100.0 * hits.iter().filter(|&&hit| hit).count() as f64 / hits.len() as f64
}

fn lru(capacity: usize, trace: &[u32]) -> Vec<bool> {
    let mut order = VecDeque::new();
    let access = |&key| {
        let hit = take(&mut order, key);
        order.push_front(key);
        order.truncate(capacity);
        hit
    };
    trace.iter().map(access).collect()
}

fn heat(capacity: usize, trace: &[u32], gap: Millis) -> Vec<bool> {
    // The logarithm of p, the uses and the time of the last one.
    let mut entries = HashMap::<u32, (f64, f64, f64)>::new();
    let access = |(&key, step): (&u32, Millis)| {
        let now = (step * gap) as f64 / 1000.0;
        let cooled = |(heat, uses, used): (f64, f64, f64)| heat - (-uses).exp() * (now - used);
        let held = entries.remove(&key);
        if entries.len() == capacity {
            let coldest = *entries
                .iter()
                .min_by(|a, b| cooled(*a.1).total_cmp(&cooled(*b.1)))
                .unwrap()
                .0;
            entries.remove(&coldest);
        }
        entries.insert(
            key,
            held.map_or((0.0, 1.0, now), |entry| (cooled(entry), entry.1 + 1.0, now)),
        );
        held.is_some()
    };
    trace.iter().zip(0..).map(access).collect()
}

/// As in the paper: an explicit stack S that is pruned, a queue Q, and unbounded history.
fn lirs(capacity: usize, trace: &[u32]) -> Vec<bool> {
    let lir_limit = capacity - (capacity / 100).max(2);
    let (mut stack, mut queue, mut lir) = (VecDeque::new(), VecDeque::new(), HashSet::new());
    let access = |&key| {
        let hit = lir.contains(&key) || take(&mut queue, key);
        if !hit && lir.len() + queue.len() == capacity {
            queue.pop_back();
        }
        if take(&mut stack, key) || lir.len() < lir_limit {
            lir.insert(key);
        } else {
            queue.push_front(key);
        }
        stack.push_front(key);
        if lir.len() > lir_limit {
            let bottom = stack.pop_back().unwrap();
            lir.remove(&bottom);
            queue.push_front(bottom);
        }
        while stack.pop_back_if(|bottom| !lir.contains(bottom)).is_some() {}
        hit
    };
    trace.iter().map(access).collect()
}

fn take(list: &mut VecDeque<u32>, key: u32) -> bool {
    list.iter()
        .position(|&other| other == key)
        .and_then(|at| list.remove(at))
        .is_some()
}

#[test]
fn lru_and_heat_decide_as_their_models_do() {
    for capacity in [1, 7, 40] {
        for trace in traces(capacity) {
            assert!(replay(Policy::Lru, capacity, &trace, 7) == lru(capacity, &trace));
            assert!(replay(Policy::Heat, capacity, &trace, 7) == heat(capacity, &trace, 7));
        }
    }
}

/// They are not equal: history is bounded here, and the size of the LIR set is learnt at the first eviction.
#[test]
fn lirs_is_within_a_point_of_the_textbook() {
    for capacity in [30, 200] {
        for trace in traces(capacity) {
            let (ours, textbook) = (
                percent(&replay(Policy::Lirs, capacity, &trace, 1)),
                percent(&lirs(capacity, &trace)),
            );
            assert!(
                (ours - textbook).abs() <= 1.0,
                "{capacity} entries: {ours}% against {textbook}%"
            );
        }
    }
}

#[test]
fn a_replay_predicts_the_cache() {
    let [.., trace] = traces(200);
    for policy in POLICIES {
        let cache = Cache::new(sizing(policy, Some(200)));
        let hits = trace
            .iter()
            .zip(0..)
            .map(|(&number, now)| ask(&cache, number, now))
            .collect::<Vec<_>>();
        let (real, predicted) = (percent(&hits), percent(&replay(policy, 200, &trace, 1)));
        assert!(
            (real - predicted).abs() <= 0.5,
            "{policy:?}: {real}% against {predicted}%"
        );
    }
}

#[test]
#[ignore = "needs SHARDNS_TEST_DATA"]
fn lirs_is_within_a_point_of_the_reference_table() {
    let folder =
        PathBuf::from(std::env::var_os("SHARDNS_TEST_DATA").expect("SHARDNS_TEST_DATA is set"))
            .join("lirs");
    let read = |file: &str| std::fs::read_to_string(folder.join(file)).unwrap();
    let (table, mut traces, mut rows) = (
        read("reference-hit-ratios.csv"),
        HashMap::new(),
        BTreeMap::<_, Vec<_>>::new(),
    );
    for line in table.lines().skip(1) {
        let [name, capacity, lirs, lru, _] = line.split(',').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let load = || {
            read(&format!("{name}.txt"))
                .lines()
                .map(|key| key.parse().unwrap())
                .collect::<Vec<_>>()
        };
        let trace = traces.entry(name).or_insert_with(load);
        let [a, b, c] =
            POLICIES.map(|policy| percent(&replay(policy, capacity.parse().unwrap(), trace, 1)));
        let (lirs, lru) = (lirs.parse::<f64>().unwrap(), lru.parse().unwrap());
        for group in [name, "all"] {
            rows.entry(group)
                .or_default()
                .push([a, b, c, lirs, lru, (a - lirs).abs()]);
        }
    }
    let mean = |group: &str, column: usize| {
        rows[group].iter().map(|row| row[column]).sum::<f64>() / rows[group].len() as f64
    };
    println!("trace: lirs, lru, heat, reference LIRS, reference LRU, distance from reference LIRS");
    for group in rows.keys() {
        println!(
            "{group}: {:.2?}",
            [0, 1, 2, 3, 4, 5].map(|column| mean(group, column))
        );
    }
    assert!(mean("all", 5) <= 1.0);
}
