//! What members must agree on: the placement of names, and the outcome of merges.

#[path = "../../proto/tests/support/seed.rs"]
mod seed;

use rand::RngExt;
use rand::seq::SliceRandom;
use shardns_cluster::{BaseTable, FlushLog, Member, Scope, State, Table};
use shardns_proto::dns::Name;
use shardns_proto::grpc::Shared;

fn member(index: usize, state: State) -> Member {
    let grpc = ([10, 0, (index >> 8) as u8, index as u8], 1055).into();
    Member {
        name: format!("node-{index}"),
        grpc,
        link: grpc,
        boot: 1,
        version: 1,
        state,
        instance: 1,
    }
}

fn table(nodes: usize, dead: &[usize]) -> Table {
    let state = |index| {
        if dead.contains(&index) {
            State::Dead
        } else {
            State::Live
        }
    };
    Table::new(
        &(0..nodes)
            .map(|index| member(index, state(index)))
            .collect(),
    )
}

fn hashes(count: usize) -> Vec<u64> {
    let zone = seed::rng().random::<u32>();
    (0..count)
        .map(|host| {
            Name::from_host(format!("h{host}.z{zone}.example").as_bytes())
                .unwrap()
                .placement()
        })
        .collect()
}

fn shares(table: &Table, hashes: &[u64]) -> Vec<f64> {
    let mut shares = vec![0.0; table.nodes().len()];
    hashes
        .iter()
        .for_each(|&hash| shares[table.owner(hash).unwrap()] += 1.0 / hashes.len() as f64);
    shares
}

/// The vectors come from a separate implementation of the scheme, over the reference xxHash library.
#[test]
fn golden_vectors() {
    let longest = [
        "x".repeat(63),
        "y".repeat(63),
        "z".repeat(63),
        "w".repeat(61),
    ]
    .join(".");
    let (whole, damaged) = (table(7, &[]), table(7, &[1, 2, 5]));
    for (name, hash, variant, home, heir) in [
        (".", 0xc44bdff4074eecdb, 500, 6, 6),
        ("com", 0xcd4ecd9badd033ce, 411, 1, 4),
        ("example.com", 0x5a3cbb6549a15712, 357, 0, 0),
        ("WWW.Example.COM", 0xbc8c9afbd6c00819, 251, 4, 4),
        ("_sip._tcp.example.org", 0x89e98abb6366208b, 187, 3, 3),
        ("a.b.c.d.e.f.example.net", 0x11d8c1b08f1552e0, 432, 0, 0),
        ("1.0.0.127.in-addr.arpa", 0x75ce4615883cf9d3, 21, 6, 6),
        (&longest, 0xd9df8a83e2f38f98, 131, 4, 4),
        ("host1.test", 0xdacad500f4faa985, 256, 2, 0),
        ("host2.test", 0x930c7ef5e0225996, 245, 1, 0),
        ("host3.test", 0x6555e64406f24008, 68, 1, 4),
    ] {
        assert_eq!(name.parse::<Name>().unwrap().placement(), hash, "{name}");
        let place = whole.place(hash);
        assert_eq!(
            (place.chunk, place.variant, place.owner),
            ((hash >> 32) as u32, variant, Some(home)),
            "{name}"
        );
        let place = damaged.place(hash);
        assert_eq!(
            (place.home, place.owner),
            (Some(home), Some(heir)),
            "{name}"
        );
    }
}

#[test]
fn the_busiest_node_is_within_two_percent_of_the_mean() {
    // With 50,000 names a node, chance alone moves a share by 0.45%.
    let hashes = hashes(64 * 50_000);
    for nodes in [4, 5, 7, 8, 16, 33, 64] {
        let busiest = shares(&table(nodes, &[]), &hashes[..nodes * 50_000])
            .into_iter()
            .fold(0.0, f64::max);
        assert!(busiest * nodes as f64 <= 1.02, "{nodes} nodes: {busiest}");
    }
}

#[test]
fn a_death_moves_only_the_keys_of_the_dead_and_moves_them_to_their_standbys() {
    let hashes = hashes(20_000);
    for (nodes, earlier) in [(2, &[][..]), (4, &[]), (16, &[]), (64, &[]), (9, &[3, 4])] {
        let (before, after) = (
            table(nodes, earlier),
            table(nodes, &[earlier, &[1]].concat()),
        );
        let victim = before.index_of("node-1");
        for &hash in &hashes {
            let place = before.place(hash);
            if place.owner == victim {
                assert_eq!(after.owner(hash), place.standby);
                assert_eq!(
                    after.owner(hash),
                    before.owner_among(hash, |node| after.nodes()[node].is_live())
                );
            } else if place.owner == place.home {
                assert_eq!(after.owner(hash), place.owner);
            }
            assert!(after.nodes()[after.owner(hash).unwrap()].is_live());
        }
    }
}

#[test]
fn a_node_that_returns_at_another_address_gets_exactly_its_keys_back() {
    let mut base = (0..8)
        .map(|index| member(index, State::Live))
        .collect::<BaseTable>();
    let before = Table::new(&base);
    assert!(base.merge(member(3, State::Dead)));
    assert_ne!(Table::new(&base).fingerprint(), before.fingerprint());
    assert!(base.merge(Member {
        name: "node-3".into(),
        boot: 2,
        ..member(99, State::Live)
    }));
    let after = Table::new(&base);
    assert!(
        hashes(20_000)
            .iter()
            .all(|&hash| after.place(hash) == before.place(hash))
    );
    assert_eq!(after.fingerprint(), before.fingerprint());
}

#[test]
fn only_the_live_own_and_only_the_live_and_the_dead_have_places() {
    let states = [
        State::Dead,
        State::Joining,
        State::Abandoned,
        State::Expired,
        State::Removed,
    ];
    let dead = Table::new(
        &states
            .into_iter()
            .enumerate()
            .map(|(index, state)| member(index, state))
            .collect(),
    );
    assert_eq!(
        (dead.nodes().len(), dead.place(7).home, dead.place(7).owner),
        (1, Some(0), None)
    );
    assert_eq!(table(0, &[]).owner(7), None);
    assert_eq!(
        (
            table(1, &[]).place(u64::MAX).owner,
            table(1, &[]).place(u64::MAX).standby
        ),
        (Some(0), None)
    );
}

#[test]
fn the_shares_in_the_status_match_sampling() {
    let hashes = hashes(300_000);
    for table in [table(4, &[]), table(4, &[2]), table(9, &[0, 1, 5, 8])] {
        for (node, sampled) in table
            .status("test")
            .nodes
            .iter()
            .zip(shares(&table, &hashes))
        {
            assert!(
                (node.share - sampled).abs() < 0.004,
                "{node:?} owns {sampled}"
            );
        }
    }
}

#[test]
fn rows_merge_to_one_table_in_any_order() {
    let mut rng = seed::rng();
    for _ in 0..200 {
        let row = |_| {
            let [boot, version, instance] = [(); 3].map(|()| rng.random_range(0..2));
            let state = State::try_from(rng.random_range(0..6)).unwrap();
            let name = format!("node-{}", rng.random_range(0..3));
            Member {
                name,
                boot,
                version,
                instance,
                ..member(rng.random_range(0..2), state)
            }
        };
        let mut rows = (0..30).map(row).collect::<Vec<_>>();
        let mut first = rows.iter().cloned().collect::<BaseTable>();
        rows.shuffle(&mut rng);
        assert_eq!(rows.iter().cloned().collect::<BaseTable>(), first);
        assert_eq!(BaseTable::from_wire(&first.to_wire()), first);
        assert!(rows.into_iter().all(|row| !first.merge(row)));
    }
}

#[test]
fn a_tombstone_yields_only_to_a_later_process() {
    for tombstone in [State::Removed, State::Expired] {
        let mut base = BaseTable::from_iter([member(0, tombstone)]);
        assert!(!base.merge(Member {
            version: u64::MAX,
            ..member(0, State::Live)
        }));
        assert!(base.merge(Member {
            boot: 2,
            version: 0,
            ..member(0, State::Joining)
        }));
    }
}

#[test]
fn the_table_is_bounded_and_keeps_the_newest_tombstones() {
    let tombstone = |index| Member {
        boot: index as u64,
        ..member(index, State::Removed)
    };
    let mut rows = (2000..3100).map(tombstone).collect::<Vec<_>>();
    rows.shuffle(&mut seed::rng());
    let mut base = rows.into_iter().collect::<BaseTable>();
    assert_eq!(base, (3100 - 1024..3100).map(tombstone).collect());
    assert_eq!(
        (0..1100)
            .filter(|&index| base.merge(member(index, State::Live)))
            .count(),
        1024
    );
    assert!(
        base.merge(member(0, State::Dead)),
        "a full table still takes news of its members"
    );
}

#[test]
fn malformed_rows_are_dropped() {
    let mut rows = [0, 1, 2, 3].map(|index| member(index, State::Live).to_wire());
    (rows[0].name, rows[1].grpc_address, rows[2].state) =
        ("two\nlines".into(), "nowhere".into(), 77);
    assert_eq!(
        BaseTable::from_wire(&rows),
        BaseTable::from_iter([member(3, State::Live)])
    );
}

fn zone(index: u64) -> Scope {
    Scope::Zone(format!("z{index}.example").parse().unwrap())
}

#[test]
fn flush_logs_merge_to_one_in_any_order() {
    let mut rng = seed::rng();
    for (each, kept) in [(5, 20), (400, 1024), (1100, 1024)] {
        let mut log_of = |origin| {
            let mut log = FlushLog::default();
            (0..each).for_each(|index| {
                _ = log.add(&zone(index), origin, index * 3 + rng.random_range(0..9))
            });
            log.to_wire()
        };
        let mut parts = [0, 1, 2, 3].map(&mut log_of);
        let merged = |parts: &[Shared]| {
            let mut log = FlushLog::default();
            parts.iter().for_each(|part| _ = log.merge(part));
            log
        };
        let mut first = merged(&parts);
        assert_eq!(first.to_wire().flushes.len(), kept);
        for _ in 0..5 {
            parts.shuffle(&mut rng);
            assert_eq!(
                (merged(&parts).digest(), merged(&parts)),
                (first.digest(), first.clone())
            );
        }
        assert!(parts.iter().all(|part| !first.merge(part)));
    }
}

#[test]
fn a_cache_applies_the_flushes_that_it_missed_or_drops_everything() {
    let mut log = FlushLog::default();
    log.add(&zone(0), 1, 5000);
    let applied = log.clone();
    log.add(&zone(1), 2, 0);
    assert_eq!(
        (log.since(&applied), log.since(&log)),
        (vec![zone(1)], vec![])
    );
    assert_ne!(log.digest(), applied.digest());
    (2..=1024).for_each(|index| _ = log.add(&zone(index), 1, 0));
    assert_eq!(
        log.since(&applied),
        (1..=1024).map(zone).collect::<Vec<_>>()
    );
    log.add(&zone(1025), 1, 0);
    assert_eq!(log.since(&applied), [Scope::ALL]);
}
