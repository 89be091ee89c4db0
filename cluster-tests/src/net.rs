//! Addresses, ports and client sockets.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpListener, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::PATIENCE;

/// The product's default ports.
pub mod port {
    pub const DNS: u16 = 1053;
    pub const BATCH: u16 = 1054;
    pub const GRPC: u16 = 1055;
    pub const LINK: u16 = 1056;
    pub const HTTP: u16 = 9153;
}

/// Whoever holds this UDP port of an address owns the address. The kernel is the lock between test processes.
const CLAIM_PORT: u16 = 1049;
pub(crate) const RECEIVE_BUFFER: usize = 4 << 20;

/// A loopback address that no other test has while this value lives.
#[derive(Debug)]
pub struct Address {
    ip: IpAddr,
    _claim: UdpSocket,
}

impl Address {
    pub fn claim() -> Self {
        let attempt = |_| {
            let ip = Ipv4Addr::new(
                127,
                rand::random_range(64..255),
                rand::random(),
                rand::random_range(1..255),
            );
            Some(Self {
                ip: ip.into(),
                _claim: UdpSocket::bind((ip, CLAIM_PORT)).ok()?,
            })
        };
        (0..16)
            .find_map(attempt)
            .expect("these tests need all of 127.0.0.0/8 on the loopback interface")
    }

    pub fn ip(&self) -> IpAddr {
        self.ip
    }

    pub fn port(&self, port: u16) -> SocketAddr {
        SocketAddr::new(self.ip, port)
    }
}

/// A port free for UDP and TCP on an address that tests must share, such as `::1`. It is below the ephemeral range,
/// so no client socket takes it before the caller does.
pub fn free_port(ip: IpAddr) -> u16 {
    let is_free =
        |&port: &u16| UdpSocket::bind((ip, port)).is_ok() && TcpListener::bind((ip, port)).is_ok();
    (0..64)
        .map(|_| rand::random_range(12_000..32_000))
        .find(is_free)
        .unwrap_or_else(|| panic!("cannot bind to {ip}"))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Udp,
    Tcp,
}

impl Transport {
    pub const BOTH: [Self; 2] = [Self::Udp, Self::Tcp];
}

/// A connected socket. Over UDP it sees only what comes from the very address that it asked.
#[derive(Debug)]
pub(crate) struct Channel {
    socket: Socket,
    pub(crate) transport: Transport,
}

impl Channel {
    #[track_caller]
    pub(crate) fn open(transport: Transport, source: Option<IpAddr>, server: SocketAddr) -> Self {
        let open = || -> io::Result<Socket> {
            let kind = if transport == Transport::Udp {
                Type::DGRAM
            } else {
                Type::STREAM
            };
            let socket = Socket::new(Domain::for_address(server), kind, None)?;
            if let Some(source) = source {
                socket.bind(&SocketAddr::new(source, 0).into())?;
            }
            match transport {
                Transport::Udp => socket.set_recv_buffer_size(RECEIVE_BUFFER)?,
                Transport::Tcp => socket.set_tcp_nodelay(true)?,
            }
            socket.set_write_timeout(Some(PATIENCE))?;
            socket.connect(&server.into())?;
            Ok(socket)
        };
        match open() {
            Ok(socket) => Self { socket, transport },
            Err(error) => panic!("cannot connect to {server} over {transport:?}: {error}"),
        }
    }

    pub(crate) fn write(&self, bytes: &[u8]) {
        match self.transport {
            Transport::Udp => self.socket.send(bytes).map(drop),
            Transport::Tcp => (&self.socket).write_all(bytes),
        }
        .expect("sending to the server");
    }

    /// Reads a datagram, or from a stream `prefix` bytes and as many more as `rest` finds in them.
    pub(crate) fn read(
        &self,
        limit: Duration,
        prefix: usize,
        rest: fn(&[u8]) -> usize,
    ) -> io::Result<Vec<u8>> {
        self.socket.set_read_timeout(Some(limit))?;
        if self.transport == Transport::Udp {
            let mut datagram = vec![0; 1 << 16];
            let length = (&self.socket).read(&mut datagram)?;
            return Ok(datagram[..length].to_vec());
        }
        let mut message = vec![0; prefix];
        (&self.socket).read_exact(&mut message)?;
        message.resize(prefix + rest(&message), 0);
        (&self.socket).read_exact(&mut message[prefix..])?;
        Ok(message)
    }

    pub(crate) fn half_close(&self) {
        self.socket
            .shutdown(Shutdown::Write)
            .expect("closing the sending half");
    }

    pub(crate) fn closes(&self) -> bool {
        let closed = |error: io::Error| {
            matches!(
                error.kind(),
                ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset
            )
        };
        self.read(PATIENCE, 1, |_| 0).is_err_and(closed)
    }
}
