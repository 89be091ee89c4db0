//! A blocking client for the batch protocol of shardns: many host names in one request, the cached ones at once.
//!
//! ```no_run
//! let mut client = shardns::Client::new("127.0.0.1:1054".parse()?);
//! client.resolve(["example.com", "example.org"], |answer| match answer.result {
//!     Ok(address) => println!("{} is at {address}", answer.name),
//!     Err(code) => println!("{}: {code}", answer.name),
//! })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;

pub use shardns_proto::batch::Code;
use shardns_proto::batch::{self, Item, Reply};

/// A long list goes out in requests of this many names, so that its answers come as it goes.
const REQUEST_NAMES: usize = 2000;
/// The requests that may await their second reply.
const WINDOW: usize = 16;
/// After this long without a reply over UDP, TCP is used. The second reply takes as long as an upstream may.
const UDP_WAITS: [Duration; 2] = [Duration::from_secs(1), Duration::from_millis(4500)];
const CONNECT: Duration = Duration::from_secs(5);

/// The outcome for one name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer<'a> {
    /// The name's place in the list, from 0.
    pub index: usize,
    pub name: &'a str,
    pub result: Result<Ipv4Addr, Code>,
    /// Whether it came without waiting for an upstream.
    pub cached: bool,
}

/// Why a list was not resolved to its end.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the server does not speak the batch protocol, or found the request malformed")]
    Protocol,
}

/// A client of one node or router. It keeps its sockets between calls.
#[derive(Debug)]
pub struct Client {
    server: SocketAddr,
    udp: Option<UdpSocket>,
    tcp: Option<BufReader<TcpStream>>,
    number: u32,
}

/// The names of one request. Each is taken out when it has been answered.
struct Request<N> {
    names: Vec<Option<(usize, N)>>,
    has_first: bool,
    has_waited: bool,
}

impl Client {
    /// Nothing is sent before the first call.
    pub fn new(server: SocketAddr) -> Self {
        Self {
            server,
            udp: None,
            tcp: None,
            number: rand::random(),
        }
    }

    /// Calls `each` once for every name: for the cached ones first, and for the others as they are resolved. The list may
    /// be of any length, and is read as it is needed. A short one goes over UDP, and over TCP if a reply is lost.
    pub fn resolve<N: AsRef<str>>(
        &mut self,
        names: impl IntoIterator<Item = N>,
        mut each: impl FnMut(Answer<'_>),
    ) -> Result<(), Error> {
        let mut names = names.into_iter().enumerate().map(Some).fuse();
        let mut next = || {
            Some(names.by_ref().take(REQUEST_NAMES).collect::<Vec<_>>())
                .filter(|names| !names.is_empty())
        };
        let Some(mut first) = next().map(Request::new) else {
            return Ok(());
        };
        if self
            .over_udp(&mut first, &mut each)
            .is_ok_and(|is_done| is_done)
        {
            return Ok(());
        }
        first.names.retain(Option::is_some);
        first.has_first = false;
        let requests = std::iter::once(first).chain(std::iter::from_fn(next).map(Request::new));
        self.over_tcp(requests, &mut each)
            .inspect_err(|_| self.tcp = None)
    }

    fn over_udp<N: AsRef<str>>(
        &mut self,
        request: &mut Request<N>,
        each: &mut impl FnMut(Answer<'_>),
    ) -> Result<bool, Error> {
        if request.names.len() > batch::MAX_UDP_NAMES {
            return Ok(false);
        }
        let (number, message) = self.encode(request);
        if message.len() > batch::MAX_UDP_REQUEST {
            return Ok(false);
        }
        let socket = match self.udp.take() {
            Some(socket) => socket,
            None if self.server.is_ipv4() => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?,
            None => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?,
        };
        socket.connect(self.server)?;
        socket.send(&message)?;
        let mut buffer = [0; 2048];
        for wait in UDP_WAITS {
            socket.set_read_timeout(Some(wait))?;
            let length = socket.recv(&mut buffer)?;
            let reply = Reply::parse(&buffer[..length])
                .ok()
                .filter(|reply| reply.number == number);
            if request.take(&reply.ok_or(Error::Protocol)?, each)? {
                // Only a socket that no late reply can reach is used again.
                self.udp = Some(socket);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn over_tcp<N: AsRef<str>>(
        &mut self,
        requests: impl Iterator<Item = Request<N>>,
        each: &mut impl FnMut(Answer<'_>),
    ) -> Result<(), Error> {
        let mut open = HashMap::new();
        for request in requests {
            let (number, message) = self.encode(&request);
            let may_have_idled = self.tcp.is_some() && open.is_empty();
            open.insert(number, request);
            match self
                .send(&message)
                .and_then(|()| self.receive(&mut open, each))
            {
                Err(Error::Io(_)) if may_have_idled => {
                    self.tcp = None;
                    self.send(&message)?;
                }
                result => result?,
            }
            // Reading reply 1 before writing more keeps both ends from blocking on a write.
            while open.len() >= WINDOW
                || open.get(&number).is_some_and(|request| !request.has_first)
            {
                self.receive(&mut open, each)?;
            }
        }
        while !open.is_empty() {
            self.receive(&mut open, each)?;
        }
        Ok(())
    }

    fn encode<N: AsRef<str>>(&mut self, request: &Request<N>) -> (u32, Vec<u8>) {
        let mut message = Vec::new();
        self.number = self.number.wrapping_add(1);
        batch::write_request(
            &mut message,
            self.number,
            request
                .names
                .iter()
                .flatten()
                .map(|(_, name)| name.as_ref().as_bytes()),
        );
        (self.number, message)
    }

    fn connection(&mut self) -> io::Result<&mut BufReader<TcpStream>> {
        let connect = || {
            let stream = TcpStream::connect_timeout(&self.server, CONNECT)?;
            stream.set_nodelay(true)?;
            stream.set_read_timeout(Some(batch::DEADLINE + CONNECT))?;
            stream.set_write_timeout(Some(batch::DEADLINE))?;
            io::Result::Ok(BufReader::new(stream))
        };
        let connection = self.tcp.take().map_or_else(connect, Ok)?;
        Ok(self.tcp.insert(connection))
    }

    fn send(&mut self, message: &[u8]) -> Result<(), Error> {
        Ok(self.connection()?.get_mut().write_all(message)?)
    }

    fn receive<N: AsRef<str>>(
        &mut self,
        open: &mut HashMap<u32, Request<N>>,
        each: &mut impl FnMut(Answer<'_>),
    ) -> Result<(), Error> {
        let (connection, mut message) = (self.connection()?, vec![0; batch::HEADER]);
        connection
            .read_exact(&mut message)
            .map_err(|error| match error.kind() {
                io::ErrorKind::WouldBlock => {
                    io::Error::new(io::ErrorKind::TimedOut, "the server did not reply")
                }
                io::ErrorKind::UnexpectedEof => {
                    io::Error::new(error.kind(), "the server closed the connection")
                }
                _ => error,
            })?;
        message.resize(
            batch::message_len(&message)
                .ok()
                .flatten()
                .ok_or(Error::Protocol)?,
            0,
        );
        connection.read_exact(&mut message[batch::HEADER..])?;
        let reply = Reply::parse(&message).map_err(|_| Error::Protocol)?;
        if open
            .get_mut(&reply.number)
            .ok_or(Error::Protocol)?
            .take(&reply, each)?
        {
            open.remove(&reply.number);
        }
        Ok(())
    }
}

impl<N: AsRef<str>> Request<N> {
    fn new(names: Vec<Option<(usize, N)>>) -> Self {
        Self {
            names,
            has_first: false,
            has_waited: false,
        }
    }

    /// Gives out the answers of `reply`, and says whether they were the last.
    fn take(
        &mut self,
        reply: &Reply<'_>,
        each: &mut impl FnMut(Answer<'_>),
    ) -> Result<bool, Error> {
        if reply.is_second() != self.has_first
            || reply.items().len() != self.names.iter().flatten().count()
        {
            return Err(Error::Protocol);
        }
        for (position, item) in reply
            .items()
            .filter(|&(_, item)| reply.is_second() || item != Item::PENDING)
        {
            let (index, name) = self
                .names
                .get_mut(position)
                .and_then(Option::take)
                .ok_or(Error::Protocol)?;
            each(Answer {
                index,
                name: name.as_ref(),
                result: item.result(),
                cached: !self.has_waited,
            });
        }
        (self.has_first, self.has_waited) = (true, true);
        Ok(self.names.iter().all(Option::is_none))
    }
}
