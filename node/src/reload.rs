//! Loads the configuration again on SIGHUP or a changed file, and keeps all of the cache that is still right.

use std::sync::Arc;

use shardns_cache::{Verdict, ViewId};
use shardns_proto::dns::Question;
use shardns_server::Gate;
use shardns_server::clock::Now;
use shardns_server::config::{Config, Reloader};

use crate::node::{Node, blocking};
use crate::settings::Settings;
use crate::state::StateDir;

pub(crate) async fn run(
    mut reloader: Reloader,
    node: Arc<Node>,
    gate: Arc<Gate>,
    state: Option<Arc<StateDir>>,
) {
    loop {
        let config = reloader.next(Settings::files).await;
        let (node, gate, state) = (node.clone(), gate.clone(), state.clone());
        Reloader::report(
            blocking(move || {
                apply(&node, &config, state.as_deref()).map(|()| gate.reload(&config))
            })
            .await,
        );
    }
}

fn apply(node: &Node, config: &Config, state: Option<&StateDir>) -> anyhow::Result<()> {
    let old = node.settings.load_full();
    let new = Arc::new(Settings::load(config, Some(&old), Now::read())?);
    // No hand-off may store an entry that it has checked against the old settings.
    let no_imports = node.flushed.blocking_write();
    node.settings.store(new.clone());
    drop(no_imports);
    let is_outdated = |view: ViewId, question: &Question| {
        let upstreams = |settings: &Settings| {
            settings
                .route(view, &question.name)
                .map(|route| route.source)
        };
        match (upstreams(&old), upstreams(&new)) {
            (Some(old), Some(new)) => !old.has_same_upstreams(new),
            (old, new) => old != new,
        }
    };
    node.flights.void(is_outdated);
    let mut dropped = 0u64;
    node.cache.scan_all(Now::read().millis(), |record| {
        let is_outdated = is_outdated(record.view, &record.question);
        dropped += u64::from(is_outdated);
        if is_outdated {
            Verdict::Remove
        } else {
            Verdict::Keep
        }
    });
    if dropped > 0 {
        tracing::info!(
            entries = dropped,
            "dropped the entries whose upstreams changed"
        );
        // A crash must not bring them back.
        state.inspect(|state| state.save_snapshot(node));
    }
    Ok(())
}
