//! The client on Tokio's sockets.

use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use crate::exchange::{Connection, Exchange, RequestNumbers, Step};
use crate::outcome::{Answer, Error};
use crate::request::Progress;
use crate::{transport, wire};

/// An async client of one node or router. It keeps its sockets between calls, and needs a Tokio
/// runtime with I/O and timers.
///
/// ```no_run
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let mut client = shardns_client::AsyncClient::new("127.0.0.1:1054".parse()?);
/// let names = ["example.com", "example.org"];
/// client.resolve(names, |answer| println!("{answer:?}")).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct AsyncClient {
    sockets: Sockets,
    numbers: RequestNumbers,
}

/// A call takes a socket out, and puts it back only if no late reply can reach it.
#[derive(Debug)]
struct Sockets {
    server: SocketAddr,
    udp: Option<UdpSocket>,
    tcp: Option<BufReader<TcpStream>>,
}

impl AsyncClient {
    /// Makes a client of the batch port at `server`. Nothing is sent before the first call.
    pub fn new(server: SocketAddr) -> Self {
        Self {
            sockets: Sockets {
                server,
                udp: None,
                tcp: None,
            },
            numbers: RequestNumbers::random(),
        }
    }

    /// Calls `each` once for every name: for the cached ones first, and for the others as they are
    /// resolved.
    ///
    /// The list may be of any length, and is read as it is needed. A short one goes over UDP, and
    /// over TCP if a reply is lost.
    ///
    /// The future may be dropped at any point: its replies never reach a later call.
    pub async fn resolve<N: AsRef<str>>(
        &mut self,
        names: impl IntoIterator<Item = N>,
        mut each: impl FnMut(Answer<'_>),
    ) -> Result<(), Error> {
        let connection = match self.sockets.tcp {
            Some(_) => Connection::Used,
            None => Connection::New,
        };
        let mut exchange = Exchange::new(names.into_iter(), &mut self.numbers, connection);
        // Whatever fails over UDP is asked again over TCP.
        let _ = self.sockets.over_udp(&mut exchange, &mut each).await;
        self.sockets.over_tcp(&mut exchange, &mut each).await
    }
}

impl Sockets {
    async fn over_udp(
        &mut self,
        exchange: &mut Exchange<'_, impl Iterator<Item: AsRef<str>>>,
        each: &mut impl FnMut(Answer<'_>),
    ) -> Result<(), Error> {
        let Some(datagram) = exchange.datagram() else {
            return Ok(());
        };
        let socket = match self.udp.take() {
            Some(socket) => socket,
            None => UdpSocket::bind(transport::local_address(self.server)).await?,
        };
        socket.connect(self.server).await?;
        socket.send(datagram).await?;
        let mut buffer = [0; transport::DATAGRAM_BUFFER];
        for limit in transport::UDP_TIMEOUTS {
            let received = timeout(limit, socket.recv(&mut buffer)).await;
            let length = received.map_err(|_| transport::no_reply())??;
            if exchange.take_datagram(&buffer[..length], each)? == Progress::Complete {
                self.udp = Some(socket);
                break;
            }
        }
        Ok(())
    }

    async fn over_tcp(
        &mut self,
        exchange: &mut Exchange<'_, impl Iterator<Item: AsRef<str>>>,
        each: &mut impl FnMut(Answer<'_>),
    ) -> Result<(), Error> {
        let mut tcp = self.tcp.take();
        loop {
            let step = exchange.next_step();
            if step == Step::Done {
                self.tcp = tcp;
                return Ok(());
            }
            let mut stream = match tcp.take() {
                Some(stream) => stream,
                None => connect(self.server).await?,
            };
            let outcome = match step {
                Step::Send(message) => send(&mut stream, message).await,
                _ => receive(&mut stream)
                    .await
                    .and_then(|reply| exchange.take_reply(&reply, each)),
            };
            match outcome {
                Ok(()) => tcp = Some(stream),
                Err(error) => exchange.recover(error)?,
            }
        }
    }
}

async fn connect(server: SocketAddr) -> io::Result<BufReader<TcpStream>> {
    let stream = timeout(transport::CONNECT_TIMEOUT, TcpStream::connect(server)).await??;
    stream.set_nodelay(true)?;
    Ok(BufReader::new(stream))
}

async fn send(stream: &mut BufReader<TcpStream>, message: &[u8]) -> Result<(), Error> {
    let written = timeout(transport::WRITE_TIMEOUT, stream.write_all(message)).await;
    Ok(written.map_err(io::Error::from)??)
}

async fn receive(stream: &mut BufReader<TcpStream>) -> Result<Vec<u8>, Error> {
    let mut message = vec![0; wire::HEADER];
    read_exact(stream, &mut message).await?;
    message.resize(transport::message_len(&message)?, 0);
    read_exact(stream, &mut message[wire::HEADER..]).await?;
    Ok(message)
}

async fn read_exact(stream: &mut BufReader<TcpStream>, buffer: &mut [u8]) -> io::Result<()> {
    match timeout(transport::READ_TIMEOUT, stream.read_exact(buffer)).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(error)) => Err(transport::explain(error)),
        Err(_) => Err(transport::no_reply()),
    }
}
