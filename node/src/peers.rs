//! The other nodes: who they are, and how to call them.

use std::sync::Arc;

use shardns_cluster::gossip::Gossip;
use shardns_cluster::{Channels, Member};
use tonic::transport::Channel;

/// The membership, and a gRPC channel to each member.
pub(crate) struct Peers {
    pub(crate) gossip: Arc<Gossip>,
    /// Gossip has channels of its own, since it must not queue behind a hand-off.
    channels: Channels,
}

impl Peers {
    pub(crate) fn new(gossip: Arc<Gossip>, channels: Channels) -> Self {
        Self { gossip, channels }
    }

    pub(crate) fn channel(&self, peer: &Member) -> Channel {
        self.channels.get(peer.grpc)
    }

    /// Drops the channel to `peer` after a failure, so that the next call connects afresh.
    pub(crate) fn forget(&self, peer: &Member) {
        self.channels.forget(peer.grpc);
    }

    /// The other nodes that are believed to be running.
    pub(crate) fn running(&self) -> Vec<Member> {
        let me = self.gossip.me();
        let view = self.gossip.view();
        let others = view.base.iter().filter(|row| row.name != me.name);
        others.filter(|row| row.is_up()).cloned().collect()
    }
}
