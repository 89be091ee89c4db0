//! Loads the configuration again on SIGHUP or a changed file, and keeps all of the cache that is still right.

use std::sync::Arc;

use shardns_server::Gate;
use shardns_server::clock::Now;
use shardns_server::config::{Config, Reloader};

use crate::blocking::blocking;
use crate::resolve::Store;
use crate::settings::Settings;
use crate::state::StateDir;

pub(super) async fn run(
    mut reloader: Reloader,
    store: Arc<Store>,
    gate: Arc<Gate>,
    state: Option<Arc<StateDir>>,
) {
    loop {
        let config = reloader.next(Settings::files).await;
        let store = store.clone();
        let gate = gate.clone();
        let state = state.clone();
        let result = blocking(move || apply(&config, &store, &gate, state.as_deref())).await;
        Reloader::report(result);
    }
}

fn apply(
    config: &Config,
    store: &Store,
    gate: &Gate,
    state: Option<&StateDir>,
) -> anyhow::Result<()> {
    let old = store.settings.load_full();
    let new = Settings::load(config, Some(&old), Now::read())?;
    let dropped = store.replace_settings(new, Now::read());
    gate.reload(config);
    store.publish_rules();
    if dropped > 0 {
        tracing::info!(
            entries = dropped,
            "dropped the entries whose upstreams changed"
        );
        // A crash must not bring them back.
        if let Some(state) = state {
            state.save_snapshot(store);
        }
    }
    Ok(())
}
