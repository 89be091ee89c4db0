//! Brings the cache and the state directory up to the flush log that gossip keeps.

use std::sync::Arc;

use shardns_cluster::gossip::Gossip;
use shardns_server::clock::Now;

use crate::blocking::blocking;
use crate::resolve::Store;
use crate::state::StateDir;

#[derive(Clone)]
pub(crate) struct Flusher {
    pub(crate) store: Arc<Store>,
    pub(crate) gossip: Arc<Gossip>,
    pub(crate) state: Option<Arc<StateDir>>,
}

impl Flusher {
    /// Applies the flushes that gossip has brought and the cache has not had.
    pub(crate) async fn apply(&self) {
        let applied = self.store.flushed.read().await.digest();
        if applied == self.gossip.view().flushes.digest() {
            return;
        }
        let Self { store, gossip, .. } = self.clone();
        blocking(move || store.catch_up(&gossip.view().flushes, Now::read())).await;
    }

    /// Applies new flushes and stores the cluster's state, so that a crash cannot bring flushed
    /// entries back from the snapshot.
    pub(crate) async fn apply_and_save(&self) {
        self.apply().await;
        let Self { state, gossip, .. } = self.clone();
        if let Some(state) = state {
            blocking(move || state.save_cluster(&gossip)).await;
        }
    }
}
