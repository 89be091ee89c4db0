//! The client on the standard library's sockets.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};

use crate::exchange::{Connection, Exchange, RequestNumbers, Step};
use crate::outcome::{Answer, Error};
use crate::request::Progress;
use crate::{transport, wire};

/// A blocking client of one node or router. It keeps its sockets between calls.
#[derive(Debug)]
pub struct Client {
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

impl Client {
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
    pub fn resolve<N: AsRef<str>>(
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
        let _ = self.sockets.over_udp(&mut exchange, &mut each);
        self.sockets.over_tcp(&mut exchange, &mut each)
    }
}

impl Sockets {
    fn over_udp(
        &mut self,
        exchange: &mut Exchange<'_, impl Iterator<Item: AsRef<str>>>,
        each: &mut impl FnMut(Answer<'_>),
    ) -> Result<(), Error> {
        let Some(datagram) = exchange.datagram() else {
            return Ok(());
        };
        let socket = match self.udp.take() {
            Some(socket) => socket,
            None => UdpSocket::bind(transport::local_address(self.server))?,
        };
        socket.connect(self.server)?;
        socket.send(datagram)?;
        let mut buffer = [0; transport::DATAGRAM_BUFFER];
        for limit in transport::UDP_TIMEOUTS {
            socket.set_read_timeout(Some(limit))?;
            let length = socket.recv(&mut buffer)?;
            if exchange.take_datagram(&buffer[..length], each)? == Progress::Complete {
                self.udp = Some(socket);
                break;
            }
        }
        Ok(())
    }

    fn over_tcp(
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
                None => connect(self.server)?,
            };
            let outcome = match step {
                Step::Send(message) => send(&mut stream, message),
                _ => receive(&mut stream).and_then(|reply| exchange.take_reply(&reply, each)),
            };
            match outcome {
                Ok(()) => tcp = Some(stream),
                Err(error) => exchange.recover(error)?,
            }
        }
    }
}

fn connect(server: SocketAddr) -> io::Result<BufReader<TcpStream>> {
    let stream = TcpStream::connect_timeout(&server, transport::CONNECT_TIMEOUT)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(transport::READ_TIMEOUT))?;
    stream.set_write_timeout(Some(transport::WRITE_TIMEOUT))?;
    Ok(BufReader::new(stream))
}

fn send(stream: &mut BufReader<TcpStream>, message: &[u8]) -> Result<(), Error> {
    Ok(stream.get_mut().write_all(message)?)
}

fn receive(stream: &mut BufReader<TcpStream>) -> Result<Vec<u8>, Error> {
    let mut message = vec![0; wire::HEADER];
    stream
        .read_exact(&mut message)
        .map_err(transport::explain)?;
    message.resize(transport::message_len(&message)?, 0);
    stream.read_exact(&mut message[wire::HEADER..])?;
    Ok(message)
}
