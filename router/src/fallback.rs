//! Asks `fallback.upstreams`, over plain DNS.

use std::cell::Cell;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use shardns_proto::dns::{Edns, Question, Response, TtlBounds};
use shardns_server::config::{Config, Host, Protocol};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// A question fails after this long, its wait for a socket included.
const DEADLINE: Duration = Duration::from_secs(3);
/// The time that one upstream gets before the next is asked.
const TRY: Duration = Duration::from_secs(1);
const MIN_TRIES: usize = 3;
/// The most sockets that one worker has open to the fallback.
const SOCKETS: usize = 256;
/// This is well above the size that queries offer.
const DATAGRAM: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Udp,
    Tcp,
}

/// One worker's client of the fallback.
pub(crate) struct Upstreams {
    servers: Vec<(SocketAddr, Way)>,
    /// The index of the server that answered last, which is asked first.
    preferred: Cell<usize>,
    bounds: TtlBounds,
    sockets: Semaphore,
}

impl Upstreams {
    pub(crate) fn new(config: &Config) -> Self {
        let mut servers = Vec::new();
        // Validation has refused all else.
        for upstream in &config.fallback.upstreams {
            match (&upstream.host, &upstream.protocol) {
                (Host::Address(address), Protocol::Udp) => servers.push((*address, Way::Udp)),
                (Host::Address(address), Protocol::Tcp) => servers.push((*address, Way::Tcp)),
                _ => {}
            }
        }
        let bounds = TtlBounds {
            min: 0,
            max: config.cache.max_ttl.ttl(),
            max_negative: config.cache.max_negative_ttl.ttl(),
        };
        Self {
            servers,
            preferred: Cell::new(0),
            bounds,
            sockets: Semaphore::new(SOCKETS),
        }
    }

    /// The answer in the entry format, if an upstream gives one in time.
    pub(crate) async fn resolve(&self, question: &Question) -> Option<Vec<u8>> {
        let try_each = async {
            let _socket = self.sockets.acquire().await.ok()?;
            let turns = (0..self.servers.len()).cycle().skip(self.preferred.get());
            for index in turns.take(self.servers.len().max(MIN_TRIES)) {
                match timeout(TRY, self.ask(self.servers[index], question)).await {
                    Ok(Ok(Response::Answer(fresh))) => {
                        self.preferred.set(index);
                        return Some(fresh.bytes);
                    }
                    Ok(Ok(_)) if self.servers.len() == 1 => return None,
                    Ok(Ok(_)) => {}
                    Ok(Err(_)) | Err(_) if self.preferred.get() == index => {
                        self.preferred.set((index + 1) % self.servers.len());
                    }
                    Ok(Err(_)) | Err(_) => {}
                }
            }
            None
        };
        timeout(DEADLINE, try_each).await.ok()?
    }

    async fn ask(
        &self,
        (address, mut way): (SocketAddr, Way),
        question: &Question,
    ) -> io::Result<Response> {
        let mut edns = Edns::On;
        loop {
            let mut query = Vec::new();
            question.write_query(&mut query, rand::random(), edns);
            let read = |reply: &[u8]| {
                let has_id = reply.get(..2) == query.get(..2);
                Response::parse(reply, question, self.bounds)
                    .ok()
                    .filter(|_| has_id)
            };
            let response = match way {
                Way::Udp => over_udp(address, &query, read).await?,
                Way::Tcp => {
                    read(&over_tcp(address, &query).await?).ok_or(io::ErrorKind::InvalidData)?
                }
            };
            match response {
                Response::Truncated if way == Way::Udp => way = Way::Tcp,
                Response::FormatError if edns == Edns::On => edns = Edns::Off,
                response => return Ok(response),
            }
        }
    }
}

/// Each query has a socket, and so a random port, of its own (RFC 5452). What `read` refuses is ignored.
async fn over_udp(
    address: SocketAddr,
    query: &[u8],
    read: impl Fn(&[u8]) -> Option<Response>,
) -> io::Result<Response> {
    let any = match address {
        SocketAddr::V4(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        SocketAddr::V6(_) => IpAddr::from(Ipv6Addr::UNSPECIFIED),
    };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(address).await?;
    socket.send(query).await?;
    let mut buffer = vec![0; DATAGRAM];
    loop {
        let length = socket.recv(&mut buffer).await?;
        if let Some(response) = read(&buffer[..length]) {
            return Ok(response);
        }
    }
}

async fn over_tcp(address: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(address).await?;
    let length = (query.len() as u16).to_be_bytes();
    stream.write_all(&[&length, query].concat()).await?;
    let mut reply = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut reply).await?;
    Ok(reply)
}
