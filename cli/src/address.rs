//! The servers that the commands talk to.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use anyhow::Context;

/// The default of `listen.dns`.
pub(crate) const DNS_PORT: u16 = 1053;
/// The default of `listen.batch`.
pub(crate) const BATCH_PORT: u16 = 1054;
/// The default of `listen.grpc`.
pub(crate) const GRPC_PORT: u16 = 1055;
/// The default of `listen.http`.
pub(crate) const HTTP_PORT: u16 = 9153;
/// The port of other DNS servers (RFC 1035, section 4.2).
pub(crate) const STANDARD_DNS_PORT: u16 = 53;

/// The address of `HOST[:PORT]`. IPv4 is preferred, since listeners default to it.
pub(crate) fn server_address(server: &str, default_port: u16) -> anyhow::Result<SocketAddr> {
    if let Ok(address) = server.trim_matches(['[', ']']).parse::<IpAddr>() {
        return Ok((address, default_port).into());
    }
    let addresses = if server.contains(':') {
        server.to_socket_addrs()
    } else {
        (server, default_port).to_socket_addrs()
    };
    let addresses = addresses.with_context(|| format!("cannot resolve the server {server:?}"))?;
    addresses
        .min_by_key(SocketAddr::is_ipv6)
        .with_context(|| format!("the server {server:?} has no address"))
}
