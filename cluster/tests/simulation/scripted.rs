//! One event at a time, in a cluster of six.

use shardns_cluster::gossip::Trouble;
use shardns_cluster::{FlushLog, Scope, State, Table};
use shardns_proto::grpc::Shared;
use shardns_proto::grpc::envelope::Body;

use crate::world::{World, address, name};
use crate::{DEATH, HEALING};

fn cluster() -> World {
    World::settled(6, None)
}

fn fingerprint(world: &World) -> u64 {
    Table::new(world.node(0).base()).fingerprint()
}

#[test]
fn a_crashed_node_stays_as_dead_and_regains_its_share_at_a_new_address() {
    let mut world = cluster();
    let before = fingerprint(&world);
    world.crash(4);
    world.within(DEATH, "the death", |world| world.all_hold(4, State::Dead));
    world.run(100_000);
    let late = world.join();
    assert_eq!(world.state(late, 4), Some(State::Dead));
    world.within(1000, "the join", World::has_converged);
    world.act(0, |node, now| node.remove(&name(late), now));
    let host = world.add_host();
    world.start(host, name(4), Shared::default());
    world.within(1000, "the return", World::has_converged);
    assert_eq!(
        world.node(0).base().get(&name(4)).unwrap().grpc,
        address(host)
    );
    assert_eq!(fingerprint(&world), before);
}

#[test]
fn a_node_that_leaves_is_dead_at_once() {
    let mut world = cluster();
    world.act(4, |node, now| node.set_state(State::Dead, now));
    world.within(100, "the farewell", |world| world.all_hold(4, State::Dead));
}

#[test]
fn lost_messages_change_no_row() {
    let mut world = cluster();
    let before = world.node(0).base().clone();
    world.loss = 0.05;
    world.run(300_000);
    assert!(
        world
            .running()
            .all(|host| *world.node(host).base() == before)
    );
}

#[test]
fn a_frozen_node_dies_and_on_waking_accuses_nobody() {
    let mut world = cluster();
    let before = world.node(0).base().clone();
    world.freeze(5, 20_000);
    world.within(DEATH, "the death", |world| {
        (0..5).all(|host| world.state(host, 5) == Some(State::Dead))
    });
    world.within(20_000 + DEATH, "the return", World::has_converged);
    assert!((0..5).all(|host| world.node(0).base().get(&name(host)) == before.get(&name(host))));
}

#[test]
fn healing_brings_no_false_death_from_the_far_side() {
    let mut world = cluster();
    world.partition(|host| u8::from(host > 3));
    world.run(30_000);
    assert_eq!(
        [world.state(0, 5), world.state(5, 0)],
        [Some(State::Dead); 2]
    );
    world.heal();
    world.within(HEALING, "healing", |world| {
        assert!((0..16).all(|pair| world.state(pair / 4, pair % 4) == Some(State::Live)));
        world.has_converged()
    });
}

#[test]
fn a_node_that_hears_but_is_not_heard_is_dead_until_that_ends() {
    let mut world = cluster();
    world.one_way = true;
    world.partition(|host| u8::from(host == 5));
    world.within(DEATH, "the death", |world| {
        (0..5).all(|host| world.state(host, 5) == Some(State::Dead))
    });
    world.run(30_000);
    world.heal();
    world.within(HEALING, "healing", World::has_converged);
}

#[test]
fn old_gossip_does_not_bring_a_removed_node_back() {
    let mut world = cluster();
    world.partition(|host| u8::from(host > 3));
    world.run(10_000);
    world.act(0, |node, now| node.remove(&name(5), now));
    // Unaware of its removal, the node writes newer versions of its row.
    world.act(5, |node, now| node.set_state(State::Live, now));
    world.run(1000);
    let old = world.node(4).shared();
    world.heal();
    world.within(HEALING, "the node leaves", |world| {
        world.running().count() == 5 && world.has_converged()
    });
    world.act(1, |node, now| {
        node.receive(address(4), Body::Offer(old), now)
    });
    world.run(10_000);
    assert!(world.all_hold(5, State::Removed));

    world.start(5, name(5), Shared::default());
    world.within(1000, "a new process joins under the name", |world| {
        world.all_hold(5, State::Live)
    });
}

#[test]
fn the_long_dead_expire_but_a_node_that_was_only_cut_off_returns() {
    let mut world = World::settled(6, Some(20_000));
    world.crash(4);
    world.partition(|host| u8::from(host == 5));
    world.run(19_000);
    assert_eq!(
        [world.state(0, 4), world.state(0, 5)],
        [Some(State::Dead); 2]
    );
    world.run(11_000);
    assert_eq!(
        [world.state(0, 4), world.state(0, 5)],
        [Some(State::Expired); 2]
    );
    world.heal();
    world.within(HEALING, "healing", World::has_converged);
    assert!(world.all_hold(4, State::Expired) && world.all_hold(5, State::Live));
}

#[test]
fn a_returning_node_learns_the_flush_that_it_missed() {
    let mut world = cluster();
    let (stored, scope) = (world.crash(5), Scope::Name("www.example".parse().unwrap()));
    world.act(3, |node, now| _ = node.flush(&scope, now as u64));
    world.within(HEALING, "the flush spreads", World::has_converged);
    world.start(5, name(5), stored.clone());
    assert_eq!(
        world.node(5).flushes().since(&FlushLog::from_wire(&stored)),
        [scope]
    );
}

#[test]
fn a_node_learns_of_a_second_process_with_its_name() {
    let mut world = cluster();
    let host = world.add_host();
    world.start(host, name(5), Shared::default());
    world.within(
        DEATH,
        "the rivalry",
        |world| matches!(world.node(5).trouble(), Some(Trouble::Rival(rival)) if rival.grpc == address(host)),
    );
}
