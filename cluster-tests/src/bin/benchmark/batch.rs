//! A client of the batch protocol that checks every address. It shares no code with the product.

use std::io::{BufReader, Read, Write};
use std::net::{IpAddr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use cluster_tests::port;

use crate::client;
use crate::names::{Names, address_of};
use crate::report::Tally;

const MAGIC: &[u8] = b"SDNS";
const HEADER: usize = 13;
const SECOND_REPLY: u8 = 0x80;
const PENDING: [u8; 4] = [127, 0, 0, 1];
/// Upstream failure and overload: lost, but not wrong.
const FAILURES: [[u8; 4]; 2] = [[0, 0, 0, 3], [0, 0, 0, 5]];
const MAX_UDP_BYTES: usize = 1232;
const MAX_REPLY_BYTES: usize = 1 << 20;
/// Requests open at once.
const WINDOW: usize = 8;

/// Requests of one size, numbered by their position.
pub(crate) struct Requests(Vec<Request>);

struct Request {
    message: Vec<u8>,
    addresses: Vec<[u8; 4]>,
}

impl Requests {
    pub(crate) fn new(names: &Names, draws: &[usize], size: usize) -> Self {
        let count = (draws.len() / size).max(WINDOW);
        let mut draws = draws.iter().cycle().map(|&index| names.get(index));
        let request = |number: usize| {
            let (mut body, mut addresses) = (Vec::new(), Vec::new());
            for name in draws.by_ref().take(size) {
                body.push(name.len() as u8);
                body.extend(name.bytes());
                addresses.push(address_of(&name).octets());
            }
            let length = (HEADER + body.len()) as u32;
            let message = [
                &length.to_be_bytes(),
                MAGIC,
                &(number as u32).to_be_bytes(),
                &[0],
                &body,
            ]
            .concat();
            Request { message, addresses }
        };
        Self((0..count).map(request).collect())
    }

    /// Sends them round and round for `time`, over UDP if all fit and TCP otherwise, and counts names.
    pub(crate) fn run(&self, server: IpAddr, time: Duration) -> Result<Tally> {
        let fit = self
            .0
            .iter()
            .all(|request| request.message.len() <= MAX_UDP_BYTES);
        let mut link = Link::connect(server, fit)?;
        let mut numbers = (0..self.0.len()).cycle();
        let (mut open, mut buffer, mut tally) =
            (Vec::new(), vec![0; MAX_REPLY_BYTES], Tally::default());
        let start = Instant::now();
        loop {
            while open.len() < WINDOW && start.elapsed() < time {
                let number = numbers
                    .find(|number| !open.contains(number))
                    .expect("requests outnumber the window");
                link.send(&self.0[number].message)?;
                tally.asked += self.0[number].addresses.len();
                open.push(number);
            }
            if open.is_empty() {
                return Ok(tally);
            }
            let Some(reply) = link.receive(&mut buffer)? else {
                open.clear();
                continue;
            };
            ensure!(
                reply.len() >= HEADER && &reply[4..8] == MAGIC,
                "not a batch reply: {reply:02x?}"
            );
            let number = u32::from_be_bytes(reply[8..12].try_into()?) as usize;
            if let Some(position) = open.iter().position(|&candidate| candidate == number)
                && self.0[number].check(reply, &mut tally)?
            {
                open.swap_remove(position);
            }
        }
    }
}

impl Request {
    /// Counts the reply's correct addresses, and says whether it is the request's last.
    fn check(&self, reply: &[u8], tally: &mut Tally) -> Result<bool> {
        let mut judge = |index: usize, seen: [u8; 4]| {
            let expected = *self
                .addresses
                .get(index)
                .context("a batch reply's index is out of range")?;
            let acceptable = seen == expected || FAILURES.contains(&seen);
            ensure!(
                acceptable,
                "wrong answer at index {index} of a batch: expected {expected:?}, got {seen:?}"
            );
            tally.correct += usize::from(seen == expected);
            Ok(())
        };
        let body = &reply[HEADER..];
        if reply[HEADER - 1] & SECOND_REPLY != 0 {
            for &[high, low, ref seen @ ..] in body.as_chunks::<6>().0 {
                judge(u16::from_be_bytes([high, low]).into(), *seen)?;
            }
            return Ok(true);
        }
        let names = self.addresses.len();
        ensure!(
            body.len() == 4 * names,
            "a reply of {} bytes to a batch of {names} names",
            reply.len()
        );
        let answers = body.as_chunks::<4>().0;
        for (index, &seen) in answers
            .iter()
            .enumerate()
            .filter(|(_, seen)| **seen != PENDING)
        {
            judge(index, seen)?;
        }
        Ok(!answers.contains(&PENDING))
    }
}

enum Link {
    Udp(UdpSocket),
    Tcp(BufReader<TcpStream>),
}

impl Link {
    fn connect(server: IpAddr, udp: bool) -> Result<Self> {
        if udp {
            return Ok(Self::Udp(client::connect(
                (server, port::BATCH).into(),
                Duration::from_secs(1),
            )?));
        }
        let stream = TcpStream::connect((server, port::BATCH))?;
        // A second reply may take 20 s.
        let timeout = Some(Duration::from_secs(25));
        stream.set_read_timeout(timeout)?;
        stream.set_write_timeout(timeout)?;
        stream.set_nodelay(true)?;
        Ok(Self::Tcp(BufReader::new(stream)))
    }

    fn send(&mut self, message: &[u8]) -> std::io::Result<()> {
        match self {
            Self::Udp(socket) => socket.send(message).map(drop),
            Self::Tcp(stream) => stream.get_mut().write_all(message),
        }
    }

    /// The next reply, or none if the open datagrams are lost.
    fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> Result<Option<&'a [u8]>> {
        match self {
            Self::Udp(socket) => Ok(client::receive(socket, buffer)?),
            Self::Tcp(stream) => {
                stream
                    .read_exact(&mut buffer[..4])
                    .context("waiting for a batch reply")?;
                let length = u32::from_be_bytes(buffer[..4].try_into()?) as usize;
                stream.read_exact(
                    buffer
                        .get_mut(4..length)
                        .context("a batch reply's length is impossible")?,
                )?;
                Ok(Some(&buffer[..length]))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_replies_are_checked_and_only_right_addresses_count() {
        let (first, second) = ([10, 0, 0, 1], [10, 0, 0, 2]);
        let request = Request {
            message: Vec::new(),
            addresses: vec![first, second],
        };
        let judge = |flags: u8, body: &[&[u8]]| {
            let mut tally = Tally::default();
            let reply = [&[0; HEADER - 1][..], &[flags], &body.concat()].concat();
            request
                .check(&reply, &mut tally)
                .ok()
                .map(|last| (tally.correct, last))
        };
        assert_eq!(judge(0, &[&first, &second]), Some((2, true)));
        assert_eq!(judge(0, &[&first, &FAILURES[0]]), Some((1, true)));
        assert_eq!(judge(0, &[&first, &PENDING]), Some((1, false)));
        assert_eq!(judge(SECOND_REPLY, &[&[0, 1], &second]), Some((1, true)));
        assert_eq!(judge(SECOND_REPLY, &[&[0, 1], &first]), None);
        assert_eq!(judge(0, &[&second, &first]), None);
        assert_eq!(judge(0, &[&first]), None);
    }
}
