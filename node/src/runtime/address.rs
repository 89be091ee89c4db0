//! The name and addresses by which the other members know this node.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use shardns_cluster::{Member, State};
use shardns_server::clock::unix_millis;
use shardns_server::config::{Config, Listen};
use shardns_server::socket;

/// This node's first row for the base table.
pub(super) async fn own_row(config: &Config) -> Member {
    let host = advertised_host(config).await;
    let advertised = |listen: &Listen| {
        let first = listen
            .addresses(config.bind)
            .next()
            .unwrap_or((config.bind, 0).into());
        let own = if first.ip().is_unspecified() {
            host
        } else {
            first.ip()
        };
        SocketAddr::new(config.advertise.unwrap_or(own), first.port())
    };
    let grpc = advertised(&config.listen.grpc);
    Member {
        name: config.name.clone().unwrap_or_else(|| grpc.to_string()),
        grpc,
        link: advertised(&config.listen.link),
        boot: unix_millis(),
        version: 0,
        state: State::Joining,
        instance: rand::random(),
    }
}

/// The addresses on which the node listens for gRPC and the link.
pub(super) fn cluster_listeners(config: &Config) -> impl Iterator<Item = IpAddr> {
    let grpc = config.listen.grpc.addresses(config.bind);
    let link = config.listen.link.addresses(config.bind);
    grpc.chain(link).map(|address| address.ip())
}

/// What to advertise for a wildcard listener: the address that faces the other nodes, or else the one
/// of the default route.
async fn advertised_host(config: &Config) -> IpAddr {
    let has_wildcard = cluster_listeners(config).any(|address| address.is_unspecified());
    if config.advertise.is_some() || !has_wildcard {
        return config.bind;
    }
    for target in &config.join {
        let peers = shardns_cluster::resolve(&target.to_string()).await;
        for peer in peers.unwrap_or_default() {
            let is_reachable = peer.is_ipv4() || config.bind.is_ipv6();
            if is_reachable && let Ok(address) = socket::source_address(Some(peer)) {
                return address;
            }
        }
    }
    socket::source_address(None).unwrap_or_else(|_| {
        tracing::warn!(
            "cannot tell this host's address, so only this host can reach the node; set `advertise`"
        );
        Ipv4Addr::LOCALHOST.into()
    })
}
