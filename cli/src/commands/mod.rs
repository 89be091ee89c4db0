//! The operator's commands, and what they share.

pub(crate) mod admin;
pub(crate) mod bench;
pub(crate) mod certs;
pub(crate) mod check;
mod connect;
mod plain_dns;
pub(crate) mod query;
pub(crate) mod replay;
pub(crate) mod status;

use std::fmt::Display;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use anyhow::Context;

/// Whoever reads the output has seen enough, as `head` does.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub(crate) struct OutputClosed;

/// Prints a line.
pub(crate) fn print(line: impl Display) -> anyhow::Result<()> {
    writeln!(io::stdout(), "{line}").map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => OutputClosed.into(),
        _ => anyhow::Error::new(error).context("cannot write the output"),
    })
}

pub(crate) fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(command)
}

/// Prints rows under a heading, with the columns lined up.
pub(crate) fn print_table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    let rows = [heading.map(String::from)]
        .into_iter()
        .chain(rows)
        .collect::<Vec<_>>();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    rows.iter().try_for_each(|row| {
        print(
            row.iter()
                .zip(widths)
                .map(|(cell, width)| format!("{cell:width$}  "))
                .collect::<String>()
                .trim_end(),
        )
    })
}

/// The address of `HOST[:PORT]`. IPv4 is preferred, since listeners default to it.
fn server_address(server: &str, default_port: u16) -> anyhow::Result<SocketAddr> {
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
