//! The course of one call: what to send, over which transport, and when to read.
//!
//! Nothing here touches a socket or a clock. Each client is a loop that performs the [`Step`]s.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::iter::{Enumerate, Fuse};

use crate::outcome::{Answer, Error};
use crate::request::{Progress, Request};
use crate::wire::{self, Reply};

/// A long list goes out in requests of this many names, so that its answers come as it goes.
const REQUEST_NAMES: usize = 2000;
/// The most requests that may await their second reply.
const WINDOW: usize = 16;

/// The numbers of one client's requests.
#[derive(Debug)]
pub(crate) struct RequestNumbers {
    last: u32,
}

/// What a client does next on its TCP connection.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step<'a> {
    /// Write this message, after connecting if there is no connection.
    Send(&'a [u8]),
    /// Read one message, and give it to [`Exchange::take_reply`].
    Receive,
    /// Every name has been answered.
    Done,
}

/// The history of the TCP connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Connection {
    /// It has yet to carry a reply.
    New,
    /// It has carried a reply, so the server may have closed it for being idle since then.
    Used,
}

/// Whether the last request may be sent again on a new connection.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Resend {
    Forbidden,
    Allowed,
    Due,
}

/// One list on its way to a server: first as a datagram if it fits one, then over TCP.
pub(crate) struct Exchange<'a, I: Iterator> {
    names: Enumerate<Fuse<I>>,
    numbers: &'a mut RequestNumbers,
    /// The start of the list, until it is answered over UDP or sent over TCP.
    first: Option<Request<I::Item>>,
    /// The requests that await a reply over TCP, by number. There are at most [`WINDOW`].
    open: HashMap<u32, Request<I::Item>>,
    /// The last request, encoded.
    message: Vec<u8>,
    connection: Connection,
    resend: Resend,
}

impl<'a, I: Iterator<Item: AsRef<str>>> Exchange<'a, I> {
    pub(crate) fn new(names: I, numbers: &'a mut RequestNumbers, connection: Connection) -> Self {
        let mut exchange = Self {
            names: names.fuse().enumerate(),
            numbers,
            first: None,
            open: HashMap::new(),
            message: Vec::new(),
            connection,
            resend: Resend::Forbidden,
        };
        exchange.first = exchange.read_request();
        exchange
    }

    /// The whole list as one datagram, if it fits.
    pub(crate) fn datagram(&mut self) -> Option<&[u8]> {
        let request = self.first.as_ref()?;
        if request.unanswered() > wire::MAX_UDP_NAMES {
            return None;
        }
        request.encode(self.numbers.next(), &mut self.message);
        (self.message.len() <= wire::MAX_UDP_REQUEST).then_some(&self.message)
    }

    /// Gives the answers in a reply over UDP to `each`.
    pub(crate) fn take_datagram(
        &mut self,
        datagram: &[u8],
        each: &mut impl FnMut(Answer<'_>),
    ) -> Result<Progress, Error> {
        let reply = Reply::parse(datagram).map_err(|_| Error::Protocol)?;
        if reply.number != self.numbers.last {
            return Err(Error::Protocol);
        }
        let request = self.first.as_mut().ok_or(Error::Protocol)?;
        let progress = request.take_reply(&reply, each)?;
        if progress == Progress::Complete {
            self.first = None;
        }
        Ok(progress)
    }

    /// The next step in asking over TCP for whatever UDP has left unanswered.
    pub(crate) fn next_step(&mut self) -> Step<'_> {
        if self.resend == Resend::Due {
            self.resend = Resend::Forbidden;
            return Step::Send(&self.message);
        }
        // Reading reply 1 before writing more keeps both ends from blocking on a write.
        let last = self.open.get(&self.numbers.last);
        let awaits_first_reply = last.is_some_and(|request| !request.has_first_reply());
        if awaits_first_reply || self.open.len() >= WINDOW {
            return Step::Receive;
        }
        match self.first.take().or_else(|| self.read_request()) {
            Some(request) => self.open_request(request),
            None if self.open.is_empty() => Step::Done,
            None => Step::Receive,
        }
    }

    /// Gives the answers in a reply over TCP to `each`.
    pub(crate) fn take_reply(
        &mut self,
        message: &[u8],
        each: &mut impl FnMut(Answer<'_>),
    ) -> Result<(), Error> {
        self.connection = Connection::Used;
        self.resend = Resend::Forbidden;
        let reply = Reply::parse(message).map_err(|_| Error::Protocol)?;
        let request = self.open.get_mut(&reply.number).ok_or(Error::Protocol)?;
        if request.take_reply(&reply, each)? == Progress::Complete {
            self.open.remove(&reply.number);
        }
        Ok(())
    }

    /// Judges a step that failed. The exchange goes on, over a new connection, only if the old one
    /// may have been closed for being idle.
    pub(crate) fn recover(&mut self, error: Error) -> Result<(), Error> {
        if self.resend != Resend::Allowed || !matches!(error, Error::Io(_)) {
            return Err(error);
        }
        self.connection = Connection::New;
        self.resend = Resend::Due;
        Ok(())
    }

    /// Reads the next request's names from the list, unless it has ended.
    fn read_request(&mut self) -> Option<Request<I::Item>> {
        let request = Request::new(self.names.by_ref().take(REQUEST_NAMES));
        (request.unanswered() > 0).then_some(request)
    }

    fn open_request(&mut self, mut request: Request<I::Item>) -> Step<'_> {
        self.resend = if self.connection == Connection::Used && self.open.is_empty() {
            Resend::Allowed
        } else {
            Resend::Forbidden
        };
        let number = self.numbers.next();
        request.restart();
        request.encode(number, &mut self.message);
        self.open.insert(number, request);
        Step::Send(&self.message)
    }
}

impl RequestNumbers {
    /// Starts at a random number, so that a stray datagram is unlikely to pass for a reply.
    pub(crate) fn random() -> Self {
        // The standard library keys its hashers with the system's randomness.
        let last = RandomState::new().hash_one(0) as u32;
        Self { last }
    }

    fn next(&mut self) -> u32 {
        self.last = self.last.wrapping_add(1);
        self.last
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;
    use crate::wire::{Code, Item};

    fn closed() -> Error {
        io::Error::from(io::ErrorKind::UnexpectedEof).into()
    }

    /// The first reply to the request in `step`, with `item` for every name.
    fn first_reply(step: Step<'_>, item: Item) -> Vec<u8> {
        let Step::Send(message) = step else {
            panic!("{step:?} sends nothing");
        };
        let request = wire::Request::parse(message).unwrap();
        let mut reply = Vec::new();
        wire::write_first(&mut reply, request.number, vec![item; request.count]);
        reply
    }

    #[test]
    fn a_datagram_is_bounded_in_names_and_in_bytes() {
        let fits = |name, count| {
            let mut numbers = RequestNumbers::random();
            let names = std::iter::repeat_n(name, count);
            let mut exchange = Exchange::new(names, &mut numbers, Connection::New);
            exchange.datagram().is_some()
        };
        assert!(!fits("a", 0));
        assert!(fits("a", 200));
        assert!(!fits("a", 201));
        // The header and 53 such names take exactly 1,232 bytes.
        assert!(fits("twenty-two-bytes.a.com", 53));
        assert!(!fits("twenty-two-bytes.a.com", 54));
    }

    #[test]
    fn an_endless_list_stops_at_the_window() {
        let mut numbers = RequestNumbers { last: u32::MAX - 3 };
        let mut exchange = Exchange::new(std::iter::repeat("a"), &mut numbers, Connection::New);
        let mut each = |answer: Answer<'_>| panic!("{answer:?} is pending");
        for _ in 0..WINDOW {
            let reply = first_reply(exchange.next_step(), Item::PENDING);
            assert_eq!(exchange.next_step(), Step::Receive);
            exchange.take_reply(&reply, &mut each).unwrap();
        }
        assert_eq!(exchange.next_step(), Step::Receive);
    }

    #[test]
    fn only_a_used_connection_is_replaced_and_only_once() {
        let mut numbers = RequestNumbers::random();
        let mut exchange = Exchange::new(["a"].into_iter(), &mut numbers, Connection::New);
        exchange.next_step();
        assert!(exchange.recover(closed()).is_err());

        let mut exchange = Exchange::new(["a"].into_iter(), &mut numbers, Connection::Used);
        let reply = first_reply(exchange.next_step(), Item::PENDING);
        assert!(exchange.recover(Error::Protocol).is_err());
        exchange.recover(closed()).unwrap();
        assert_eq!(first_reply(exchange.next_step(), Item::PENDING), reply);
        assert!(exchange.recover(closed()).is_err());
    }

    #[test]
    fn a_reply_that_does_not_fit_the_request_is_an_error() {
        let item = Item::from(Code::NoSuchName);
        let mut replies: [Vec<u8>; 4] = Default::default();
        wire::write_first(&mut replies[0], 2, [item]);
        wire::write_first(&mut replies[1], 1, [item, item]);
        wire::write_second(&mut replies[2], 1, [(0, item)]);
        wire::write_error(&mut replies[3], 1);
        let mut each = |answer: Answer<'_>| panic!("{answer:?} is no answer");
        for reply in replies {
            let mut numbers = RequestNumbers { last: 0 };
            let mut exchange = Exchange::new(["a"].into_iter(), &mut numbers, Connection::New);
            exchange.next_step();
            let result = exchange.take_reply(&reply, &mut each);
            assert!(matches!(result, Err(Error::Protocol)), "{reply:?}");
        }
    }
}
