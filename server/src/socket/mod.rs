//! Sockets, and the project's only `unsafe` code: the system calls that move many datagrams at once.
//!
//! Elsewhere than on Linux, or with `--cfg portable_udp`, each datagram takes a call of its own.

#![allow(unsafe_code)]

#[cfg_attr(all(target_os = "linux", not(portable_udp)), path = "linux.rs")]
#[cfg_attr(any(not(target_os = "linux"), portable_udp), path = "portable.rs")]
mod system;

use std::ffi::CString;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;

use socket2::{Domain, SockRef, Socket, Type};
pub use system::release_port;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// The most datagrams in one system call.
pub const BATCH: usize = 64;
/// Absorbs a burst of some thousands of queries. The kernel caps it at `net.core.rmem_max`.
const SOCKET_BUFFER: usize = 4 << 20;

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub peer: SocketAddr,
    /// The address that it was sent to, where the socket has many. A reply leaves from there.
    local: Option<IpAddr>,
}

/// Room for one batch of received datagrams.
pub struct Inbound {
    bytes: Box<[u8]>,
    size: usize,
    /// The datagrams that the next call has room for. It follows the load, since each place costs time to set up.
    room: usize,
    received: Vec<(usize, Path)>,
    scratch: system::Scratch,
}

impl Inbound {
    /// A datagram longer than `size` is cut to that.
    pub fn new(size: usize) -> Self {
        let bytes = vec![0; BATCH * size].into();
        Self {
            bytes,
            size,
            room: BATCH,
            received: Vec::with_capacity(BATCH),
            scratch: system::Scratch::default(),
        }
    }

    /// Replaces the datagrams held with those that are waiting. True means that more may be waiting.
    pub fn receive(&mut self, socket: SockRef<'_>) -> io::Result<bool> {
        self.received.clear();
        system::receive(&socket, self)?;
        let is_full = self.received.len() == self.room;
        self.room = (4 * self.received.len())
            .max(self.room * 3 / 4)
            .clamp(BATCH / 8, BATCH);
        Ok(is_full)
    }

    pub(crate) fn count(&self) -> usize {
        self.received.len()
    }

    /// Takes the datagrams that were received.
    pub fn drain(&mut self) -> impl Iterator<Item = (&[u8], Path)> {
        self.bytes
            .chunks(self.size)
            .zip(self.received.drain(..))
            .map(|(bytes, (len, path))| (&bytes[..len], path))
    }
}

/// Datagrams that wait to be sent together.
#[derive(Default)]
pub struct Outbound {
    bytes: Vec<u8>,
    /// Without a path, a datagram goes where the socket is connected to.
    queued: Vec<(Range<usize>, Option<Path>)>,
    scratch: system::Scratch,
}

impl Outbound {
    /// Queues the datagram that `write` appends.
    pub fn push(&mut self, path: Option<Path>, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.queued.push((start..self.bytes.len(), path));
    }

    pub(crate) fn queued(&self) -> usize {
        self.queued.len()
    }

    /// Sends all that is queued. A datagram that the kernel refuses is dropped; the last such error is returned.
    pub fn send(&mut self, socket: SockRef<'_>) -> io::Result<()> {
        let (mut sent, mut result) = (0, Ok(()));
        while sent < self.queued.len() {
            sent += system::send(&socket, self, sent).unwrap_or_else(|error| {
                result = Err(error);
                1
            });
        }
        self.bytes.clear();
        self.queued.clear();
        // What a burst of late replies added is given back.
        self.bytes.shrink_to(BATCH * 4096);
        self.queued.shrink_to(BATCH * 16);
        result
    }
}

/// Binds one UDP socket for each of `workers`. The kernel spreads clients over them.
pub(crate) fn bind_udp(
    address: SocketAddr,
    workers: usize,
) -> io::Result<Vec<std::net::UdpSocket>> {
    // Sharing a port would also work with another process of the same user, and split the queries with it.
    open(address, Type::DGRAM)?.bind(&address.into())?;
    let bind = |_| {
        let socket = open(address, Type::DGRAM)?;
        socket.set_reuse_port(true)?;
        // Smaller buffers only make loss under a burst more likely.
        let _ = (
            socket.set_recv_buffer_size(SOCKET_BUFFER),
            socket.set_send_buffer_size(SOCKET_BUFFER),
        );
        if address.ip().is_unspecified() {
            system::report_destination(&socket, address.is_ipv6())?;
        }
        socket.bind(&address.into())?;
        Ok(socket.into())
    };
    (0..workers).map(bind).collect()
}

pub(crate) fn bind_tcp(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = open(address, Type::STREAM)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket.into())
}

/// An unbound, non-blocking socket of the family of `address`. On `::` it serves IPv4 too.
pub fn open(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    socket.set_nonblocking(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    Ok(socket)
}

/// Makes the worker wake when `socket` has a datagram or an error. tokio's own UDP socket also waits to write, which
/// has the kernel wake the worker as each datagram leaves.
pub fn register(socket: std::net::UdpSocket) -> io::Result<AsyncFd<std::net::UdpSocket>> {
    // SAFETY: the socket owns its descriptor, which stays open and the same until the `AsyncFd` drops it.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE | Interest::ERROR) }?)
}

/// The address that this host sends from to reach `peer`, or by default. No packet is sent.
pub fn source_address(peer: Option<SocketAddr>) -> io::Result<IpAddr> {
    let peer = peer.unwrap_or((Ipv4Addr::new(203, 0, 113, 1), 9).into());
    let socket = std::net::UdpSocket::from(open(peer, Type::DGRAM)?);
    socket.connect(peer)?;
    Ok(socket.local_addr()?.ip().to_canonical())
}

pub(crate) fn interface_index(name: &str) -> Option<u32> {
    let name = CString::new(name).ok()?;
    // SAFETY: `name` is a NUL-terminated string that outlives the call.
    Some(unsafe { libc::if_nametoindex(name.as_ptr()) }).filter(|&index| index > 0)
}
