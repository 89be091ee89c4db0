//! The upstreams that the host names, and the check that none of them is this node.

use std::net::IpAddr;

use anyhow::{Context, bail};
use shardns_server::config::{Config, Host, Upstream, read_text};

/// The name servers of resolv.conf. Like the C library, this passes over the lines that it does not understand.
pub(super) fn system_upstreams(config: &Config) -> anyhow::Result<Vec<Upstream>> {
    let path = config.resolv_conf.display();
    let text = read_text(&config.resolv_conf)
        .with_context(|| format!("cannot read {path}; name an upstream with --upstream"))?;
    let mut upstreams = Vec::new();
    let (parsed, _bad_lines) = resolv_conf::Config::parse_with_errors(text.as_bytes());
    for server in parsed.nameservers {
        let text = match server {
            resolv_conf::ScopedIp::V6(address, Some(interface)) => format!("{address}%{interface}"),
            other => IpAddr::from(other).to_string(),
        };
        match text.parse() {
            Ok(upstream) if is_own_listener(config, &upstream) => {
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

/// Whether queries sent to `upstream` would reach this node's own DNS listener.
pub(super) fn is_own_listener(config: &Config, upstream: &Upstream) -> bool {
    let Host::Address(address) = upstream.host else {
        return false;
    };
    let is_served_by = |own: IpAddr| {
        // A listener on `::` takes both families, and one on `0.0.0.0` only IPv4.
        let takes_family = own.is_ipv6() || address.is_ipv4();
        let takes_loopback = own.is_unspecified() && takes_family;
        own == address.ip() || (takes_loopback && address.ip().is_loopback())
    };
    let mut listeners = config.listen.dns.addresses(config.bind);
    listeners.any(|own| own.port() == address.port() && is_served_by(own.ip()))
}
