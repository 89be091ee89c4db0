//! Takes the steps of a shutdown.

use shardns_cluster::{Member, State};
use shardns_server::clock::{Now, sleep_until};
use tokio::time::timeout;

use super::parts::Parts;
use super::shutdown::{Shutdown, Situation, Step};
use crate::blocking::blocking;
use crate::phase::Phase;

/// Saves, hands the entries over, marks this node dead, finishes what is open and saves again, all within the grace.
pub(super) async fn run(parts: &Parts) {
    parts.lifecycle.advance(Phase::Draining);
    tracing::info!("shutting down");
    let config = &parts.config;
    let mut shutdown = Shutdown::new(
        config.shutdown_delay.0,
        config.cluster.drain_grace.0,
        Now::read(),
    );
    let mut is_finished = true;
    loop {
        match shutdown.next(situation(parts), Now::read()) {
            Step::Wait(until) => sleep_until(until).await,
            Step::SaveFirst { deadline } => {
                // If this takes too long, the save goes on beside the hand-off.
                let _ = timeout(deadline.remaining(), save(parts)).await;
            }
            Step::HandOver { deadline } => {
                parts.mover.leave();
                let dead = parts.gossip.me().with_state(State::Dead);
                if let Err(unready) = parts.mover.propose(dead, deadline).await {
                    tracing::warn!(%unready, "cluster.drain_grace is too short for all entries to be handed over");
                }
            }
            Step::Leave(state) => {
                parts
                    .gossip
                    .with(|membership, now| membership.set_state(state, now));
                parts.lifecycle.advance(Phase::Drained);
            }
            Step::SendLatecomers { deadline } => {
                parts.mover.leave();
                is_finished = timeout(deadline.remaining(), parts.mover.finish())
                    .await
                    .is_ok();
            }
            Step::Save { deadline } => {
                let is_saved = timeout(deadline.remaining(), save(parts)).await.is_ok();
                tracing::info!(
                    is_finished,
                    is_saved,
                    unsent = parts.mover.queued(),
                    "stopped"
                );
                return;
            }
        }
    }
}

fn situation(parts: &Parts) -> Situation {
    let me = parts.gossip.me();
    let view = parts.gossip.view();
    Situation {
        own_state: me.state,
        saves: parts.state.is_some(),
        is_live_in_table: view.base.get(&me.name).is_some_and(Member::is_live),
        has_heirs: view
            .base
            .iter()
            .any(|row| row.is_live() && row.name != me.name),
        open: parts.open_queries.used() + parts.store.flights.len(),
    }
}

async fn save(parts: &Parts) {
    let Some(state) = parts.state.clone() else {
        return;
    };
    let gossip = parts.gossip.clone();
    let store = parts.store.clone();
    blocking(move || {
        state.save_cluster(&gossip);
        state.save_snapshot(&store);
    })
    .await;
}
