//! A cache with room to spare is a map.

use std::collections::{HashMap, HashSet};
use std::thread;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use shardns_cache::{Cache, Cursor, Key, Loader, Policy, Record, Verdict, ViewId};
use shardns_proto::dns::{Answer, Name, Question};

use crate::common::{POLICIES, TTL, answer, ask, held, key, question, record, sizing, value};
use crate::seed;

type Id = (ViewId, Question);

/// The keys below one zone, as they should be.
struct Model {
    zone: Name,
    ids: Vec<Id>,
    values: HashMap<Id, u32>,
    rng: SmallRng,
}

impl Model {
    /// Short labels of few and awkward bytes make names that are prefixes of each other, or differ only in escapes.
    fn new(zone: u8, mut rng: SmallRng) -> Self {
        let mut ids = Vec::new();
        for _ in 0..700 {
            let bytes = [0, 1, 2, 3, 4, 5, b'.', b'a', 0x80, 0xff];
            let label = |rng: &mut SmallRng| {
                (0..rng.random_range(1..3))
                    .map(|_| *bytes.choose(rng).unwrap())
                    .collect()
            };
            let mut labels = (0..rng.random_range(0..4))
                .map(|_| label(&mut rng))
                .collect::<Vec<Vec<u8>>>();
            if rng.random_ratio(1, 50) {
                labels = vec![vec![rng.random_range(0..4); rng.random_range(61..63)]; 4];
            }
            let name =
                Name::from_labels(labels.iter().map(Vec::as_slice).chain([&[zone][..]])).unwrap();
            for _ in 0..rng.random_range(1..5) {
                let view = ViewId::new(*[0, 0, 1, 1023].choose(&mut rng).unwrap()).unwrap();
                let plain = Question::new(
                    name.clone(),
                    *[0, 1, 1, 129, 65_535].choose(&mut rng).unwrap(),
                );
                ids.push((
                    view,
                    Question {
                        dnssec_ok: rng.random(),
                        checking_disabled: rng.random(),
                        ..plain
                    },
                ));
            }
        }
        Self {
            zone: Name::from_labels([&[zone][..]]).unwrap(),
            ids,
            values: HashMap::new(),
            rng,
        }
    }

    fn step(&mut self, cache: &Cache) {
        let id = self.ids.choose(&mut self.rng).unwrap().clone();
        let (key, new) = (Key::new(id.0, &id.1), self.rng.random());
        assert_eq!(
            cache.get(&key, 0, value),
            self.values.get(&id).copied(),
            "{id:?}"
        );
        match self.rng.random_range(0..100) {
            0..45 => {
                cache.insert(&key, &answer(new), TTL, 1, 0);
                self.values.insert(id, new);
            }
            45..60 => {
                assert_ne!(
                    cache.import(
                        &Record {
                            view: id.0,
                            ..record(id.1.clone(), &answer(new))
                        },
                        0
                    ),
                    shardns_cache::Imported::Malformed
                );
                self.values.entry(id).or_insert(new);
            }
            60..70 => assert!(cache.reserve(&key, 0)),
            70..97 => {
                cache.insert(&key, &answer(new), 0, 1, 0);
                self.values.remove(&id);
            }
            _ => {
                let mut seen = HashMap::new();
                cache.visit_name(&id.1.name, 0, |record| {
                    note(&mut seen, record, Verdict::Remove)
                });
                assert_eq!(
                    seen,
                    self.values
                        .extract_if(|other, _| other.1.name == id.1.name)
                        .collect()
                );
            }
        }
    }

    fn check(&self, cache: &Cache) {
        let mut seen = HashMap::new();
        cache.scan_all(0, |record| match record.question.name.is_in(&self.zone) {
            true => note(&mut seen, record, Verdict::Keep),
            false => Verdict::Keep,
        });
        assert!(
            seen == self.values,
            "a scan met {} entries of {}",
            seen.len(),
            self.values.len()
        );
        for id in &self.ids {
            assert_eq!(
                cache.peek(&Key::new(id.0, &id.1), 0, value),
                self.values.get(id).copied(),
                "{id:?}"
            );
        }
    }
}

fn note(seen: &mut HashMap<Id, u32>, record: &Record<'_>, verdict: Verdict) -> Verdict {
    let value = Answer::parse(record.answer)
        .unwrap()
        .address()
        .unwrap()
        .into();
    assert_eq!(
        seen.insert((record.view, record.question.clone()), value),
        None,
        "{record:?} came twice"
    );
    verdict
}

#[test]
fn it_matches_a_map_through_merges_and_reloads() {
    for (policy, max_entries) in POLICIES.into_iter().zip([Some(4000), None, Some(4000)]) {
        let sizing = sizing(policy, max_entries);
        let (mut cache, mut model) = (Cache::new(sizing), Model::new(1, seed::rng()));
        for round in 1..=20 {
            (0..700).for_each(|_| model.step(&cache));
            model.check(&cache);
            cache.merge(if round % 2 == 0 {
                shardns_cache::Activity::Quiet
            } else {
                shardns_cache::Activity::Busy
            });
            if round % 3 == 0 {
                cache.drop_reserved();
            }
            assert_eq!(cache.stats().entries, model.values.len());
            if round % 8 == 0 {
                assert!(cache.stats().merges > 0);
                let mut loader = Loader::new(sizing);
                // A scan of a busy cache may meet a key twice.
                cache.scan_all(0, |record| {
                    assert!(loader.add(record, 0) && (record.uses != 2 || loader.add(record, 0)));
                    Verdict::Keep
                });
                cache = loader.finish();
            }
        }
    }
}

#[test]
fn it_matches_a_map_while_other_threads_write_and_merge() {
    let (cache, mut rng) = (&Cache::new(sizing(Policy::Lirs, Some(8000))), seed::rng());
    thread::scope(|scope| {
        let writers = [0, 1, b'a'].map(|zone| {
            let mut model = Model::new(zone, SmallRng::seed_from_u64(rng.random()));
            scope.spawn(move || {
                for round in 0.. {
                    (0..2000).for_each(|_| model.step(cache));
                    model.check(cache);
                    if round >= 5 && cache.stats().merges >= 20 {
                        break;
                    }
                    assert!(round < 500, "the cache does not merge");
                }
            })
        });
        while !writers.iter().all(|writer| writer.is_finished()) {
            cache.merge(shardns_cache::Activity::Quiet);
            thread::yield_now();
        }
    });
}

#[test]
fn a_scan_meets_every_entry_that_outlasts_it() {
    let cache = Cache::new(sizing(Policy::Lirs, None));
    (0..4000).for_each(|number| _ = ask(&cache, number, 0));
    let (mut cursor, mut seen, mut step) = (Cursor::default(), HashSet::new(), 0);
    while cache.scan(&mut cursor, 0, |record| {
        seen.insert(record.question.clone());
        Verdict::Keep
    }) {
        for number in step * 10..step * 10 + 10 {
            cache.insert(&key(2000 + number), &[], 0, 1, 0);
            ask(&cache, 10_000 + number, 0);
        }
        cache.merge(shardns_cache::Activity::Quiet);
        step += 1;
    }
    assert!((0..2000).all(|number| seen.contains(&question(number))));
    assert_eq!(held(&cache, 0..2000), 2000);
}

#[test]
fn the_root_is_a_name_like_any_other() {
    let (cache, root) = (
        Cache::new(sizing(Policy::Lirs, Some(10))),
        Question::new(Name::ROOT, 2),
    );
    ask(&cache, 1, 0);
    cache.insert(&Key::new(ViewId::default(), &root), &answer(7), TTL, 1, 0);
    for _ in 0..2 {
        let mut seen = HashMap::new();
        cache.visit_name(&Name::ROOT, 0, |record| {
            note(&mut seen, record, Verdict::Keep)
        });
        assert_eq!(seen, [((ViewId::default(), root.clone()), 7)].into());
        cache.merge(shardns_cache::Activity::Quiet);
    }
}
