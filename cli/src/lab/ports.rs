//! The check that the lab's ports are free, before any process starts.

use std::io;
use std::net::{IpAddr, TcpListener, UdpSocket};
use std::ops::Range;

use anyhow::{Context, bail, ensure};

/// The ports that one flag places on one address.
pub(super) struct Ports {
    pub(super) flag: &'static str,
    pub(super) ip: IpAddr,
    /// The flag's value.
    pub(super) base: u16,
    /// The ports' distances from `base`.
    pub(super) offsets: Range<u16>,
    pub(super) transports: Transports,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Transports {
    Tcp,
    UdpAndTcp,
}

/// Fails, naming the flag to change, if a port is out of range, wanted twice or in use.
pub(super) fn check(wanted: &[Ports]) -> anyhow::Result<()> {
    let mut taken = Vec::new();
    for ports in wanted {
        let flag = ports.flag;
        let ip = ports.ip;
        for offset in ports.offsets.clone() {
            let port = match ports.base.checked_add(offset) {
                None | Some(0) => bail!("{flag} is out of range"),
                Some(port) => port,
            };
            ensure!(
                !taken.contains(&port),
                "the lab would use port {port} twice; move it with {flag}"
            );
            taken.push(port);
            match try_bind(ip, port, ports.transports) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                    bail!("port {port} on {ip} is in use; move it with {flag}")
                }
                bound => bound
                    .with_context(|| format!("cannot use port {port} on {ip} ({flag}, --bind)"))?,
            }
        }
    }
    Ok(())
}

fn try_bind(ip: IpAddr, port: u16, transports: Transports) -> io::Result<()> {
    if transports == Transports::UdpAndTcp {
        UdpSocket::bind((ip, port))?;
    }
    TcpListener::bind((ip, port))?;
    Ok(())
}
