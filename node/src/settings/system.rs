//! The upstreams that the host names, and the check that none of them is this node.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, bail};
use shardns_server::config::{Config, Host, Upstream, read_text};

/// The name servers of resolv.conf. Like the C library, this passes over the lines that it does not understand.
pub(super) fn system_upstreams(config: &Config) -> anyhow::Result<Vec<Upstream>> {
    let path = config.resolv_conf.display();
    let text = read_text(&config.resolv_conf)
        .with_context(|| format!("cannot read {path}; name an upstream with --upstream"))?;
    let mut upstreams = Vec::new();
    for text in text.lines().filter_map(name_server) {
        let address = text.split_once('%').map_or(text, |(address, _)| address);
        if address.parse::<IpAddr>().is_err() {
            tracing::warn!("{path}: skipping {text:?}, which is not an IP address");
            continue;
        }
        match text.parse() {
            Ok(upstream) if overlap(config, &upstream) == Overlap::Certain => {
                tracing::warn!(
                    "{path}: skipping {text}, which is this node itself: a forwarding loop"
                );
            }
            Ok(upstream) => upstreams.push(upstream),
            Err(why) => tracing::warn!("{path}: skipping {text}: {why}"),
        }
    }
    if upstreams.is_empty() {
        bail!("{path} names no usable name server; name an upstream with --upstream");
    }
    Ok(upstreams)
}

/// What a `nameserver` line names. An interface after `%` may have any characters that Linux allows.
fn name_server(line: &str) -> Option<&str> {
    let mut words = line.split(['#', ';']).next()?.split_whitespace();
    if words.next()? != "nameserver" {
        return None;
    }
    words.next()
}

/// Whether queries sent to an upstream would reach this node's own DNS listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Overlap {
    None,
    /// A wildcard listener covers the address, but another socket or a NAT rule may take it, as in Docker.
    Possible,
    Certain,
}

/// Compares `upstream` with each of the node's DNS listeners.
pub(super) fn overlap(config: &Config, upstream: &Upstream) -> Overlap {
    let Host::Address(address) = upstream.host else {
        return Overlap::None;
    };
    let ip = address.ip();
    let with_listener = |own: IpAddr| {
        // A listener on `::` takes both families, and one on `0.0.0.0` only IPv4.
        let takes_family = own.is_ipv6() || ip.is_ipv4();
        let is_covered = own.is_unspecified() && takes_family && ip.is_loopback();
        let is_localhost = ip.is_ipv6() || ip == Ipv4Addr::LOCALHOST;
        if own == ip || (is_covered && is_localhost) {
            Overlap::Certain
        } else if is_covered {
            Overlap::Possible
        } else {
            Overlap::None
        }
    };
    let listeners = config.listen.dns.addresses(config.bind);
    listeners
        .filter(|own| own.port() == address.port())
        .map(|own| with_listener(own.ip()))
        .max()
        .unwrap_or(Overlap::None)
}
