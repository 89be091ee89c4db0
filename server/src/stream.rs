//! Drives a framed byte stream: whatever is ready goes out in one write, and nothing waits for more.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::clock::Now;
use crate::limits::{Budget, Grant};
use crate::observe::Counter;
use crate::pool::Buffer;

/// What one read takes at most, unless a longer message is arriving.
pub(crate) const READ_SIZE: usize = 16 << 10;
/// A client with this many bytes unread, or this many queries open, is not read from until it has fewer.
const CLIENT_BACKLOG: usize = 32 << 10;
const CLIENT_OPEN: usize = 512;
/// The same for a peer that serves many clients.
const PEER_BACKLOG: usize = 4 << 20;

/// A TCP or TLS stream.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// The bytes that wait to be written to a stream.
#[derive(Default)]
pub struct Outbox {
    bytes: RefCell<Buffer>,
    waker: Cell<Option<Waker>>,
    closed: Cell<bool>,
}

impl Outbox {
    /// Queues what `write` appends. On a closed stream it is dropped.
    pub fn push(&self, write: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.bytes.borrow_mut();
        if bytes.capacity() == 0 {
            *bytes = Buffer::with_capacity(4096);
        }
        write(&mut bytes);
        if self.closed.get() {
            *bytes = Buffer::default();
        }
        self.wake();
    }

    /// Queues the DNS message that `write` appends, after its length.
    pub fn push_dns(&self, write: impl FnOnce(&mut Vec<u8>)) {
        self.push(|out| {
            let start = out.len();
            out.extend_from_slice(&[0; 2]);
            write(out);
            let length = (out.len() - start - 2) as u16;
            out[start..start + 2].copy_from_slice(&length.to_be_bytes());
        });
    }

    /// The number of bytes that wait.
    pub fn backlog(&self) -> usize {
        self.bytes.borrow().len()
    }

    /// Ends [`drive`], and drops what is queued.
    pub fn close(&self) {
        self.closed.set(true);
        self.bytes.take();
        self.wake();
    }

    pub fn is_closed(&self) -> bool {
        self.closed.get()
    }

    pub(crate) fn wake(&self) {
        self.waker.take().into_iter().for_each(Waker::wake);
    }
}

/// What a reader made of the bytes at the front of a stream.
pub enum Step {
    /// It has dealt with so many.
    Consumed(usize),
    /// They are not a whole message.
    Incomplete,
    /// Read no more, finish the replies and close.
    Finish,
}

/// The DNS message that starts `bytes`, once it is whole.
pub fn dns_message(bytes: &[u8]) -> Option<&[u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.get(..u16::from_be_bytes(*length).into())
}

/// Who is at the other end.
pub enum Party {
    /// Anyone. Every other holder of the outbox counts as an open query, whose reply is awaited after a half-close.
    Client {
        idle: Duration,
        slow: Duration,
        memory: Arc<Budget>,
    },
    /// A router. It pings, so silence means that it is gone.
    Router { silence: Duration },
    /// A node or an upstream. It is always read from, and the caller times it.
    Server,
}

/// Reads and writes until the stream ends, fails or is closed through `outbox`.
pub async fn drive(
    mut stream: impl Stream,
    outbox: &Rc<Outbox>,
    party: Party,
    read: impl FnMut(&[u8], Now) -> Step,
) -> io::Result<()> {
    let now = Now::read();
    let (input, writing) = Default::default();
    let mut driver = Driver {
        outbox,
        party,
        read,
        input,
        writing,
        written: 0,
        grant: None,
        eof: false,
        finished: false,
        unflushed: false,
        read_at: now,
        wrote_at: now,
    };
    let mut checks = match driver.party {
        Party::Client { idle, slow, .. } => Some(tokio::time::interval(
            (idle.min(slow) / 4).max(Duration::from_millis(1)),
        )),
        Party::Router { silence } => Some(tokio::time::interval(silence / 4)),
        Party::Server => None,
    };
    let result = loop {
        let turn = poll_fn(|context| {
            let turn = driver.poll(Pin::new(&mut stream), context);
            while turn.is_pending()
                && checks
                    .as_mut()
                    .is_some_and(|checks| checks.poll_tick(context).is_ready())
            {
                driver.check(Now::read())?;
            }
            turn
        });
        match turn.await {
            // Let the other sockets have their turn.
            Ok(true) => tokio::task::yield_now().await,
            end => break end.map(drop),
        }
    };
    outbox.close();
    if result.is_ok() {
        // This is TLS's goodbye; a peer that does not take it loses nothing.
        let _ = tokio::time::timeout(Duration::from_secs(1), stream.shutdown()).await;
    }
    result
}

struct Driver<'a, R> {
    outbox: &'a Rc<Outbox>,
    party: Party,
    read: R,
    input: Buffer,
    writing: Buffer,
    written: usize,
    grant: Option<Grant>,
    eof: bool,
    finished: bool,
    unflushed: bool,
    /// When a message last began or ended, and when the stream last took all that there was to write.
    read_at: Now,
    wrote_at: Now,
}

impl<R: FnMut(&[u8], Now) -> Step> Driver<'_, R> {
    /// Does one read's worth of work. True means that there may be more, false that the stream is done.
    fn poll(
        &mut self,
        mut stream: Pin<&mut impl Stream>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<bool>> {
        self.outbox.waker.take();
        if self.outbox.is_closed() {
            return Poll::Ready(Ok(false));
        }
        let mut more = false;
        if !self.eof && !self.finished && !self.is_paused() {
            more = self.poll_read(stream.as_mut(), context)?.is_ready();
        }
        let paused = self.dispatch();
        let flushed = self.poll_write(stream, context)?.is_ready();
        self.charge_backlog()?;
        let awaits_replies =
            matches!(self.party, Party::Client { .. }) && (!flushed || self.open() > 0 || paused);
        if self.outbox.is_closed() || (self.eof || self.finished) && !awaits_replies {
            return Poll::Ready(Ok(false));
        }
        if more || paused && !self.is_paused() {
            return Poll::Ready(Ok(true));
        }
        self.outbox.waker.set(Some(context.waker().clone()));
        Poll::Pending
    }

    /// Ready if the stream may hold more.
    fn poll_read(
        &mut self,
        mut stream: Pin<&mut impl Stream>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        let was_empty = self.input.is_empty();
        if self.input.capacity() == 0 {
            self.input = Buffer::with_capacity(READ_SIZE);
        }
        loop {
            if self.input.len() == self.input.capacity() {
                self.input.reserve(READ_SIZE);
            }
            match ready!(pin!(stream.read_buf(&mut *self.input)).poll(context)) {
                Ok(1..) if was_empty => self.read_at = Now::read(),
                Ok(1..) => {}
                // A TLS peer that closes without a goodbye has cut nothing short that framing would not show.
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                    return Poll::Ready(Err(error));
                }
                _ => self.eof = true,
            }
            if self.eof || self.input.len() == self.input.capacity() {
                return Poll::Ready(Ok(()));
            }
        }
    }

    /// Gives the reader every whole message, unless the other end must catch up first: then it returns true.
    fn dispatch(&mut self) -> bool {
        let (mut at, mut paused) = (0, self.is_paused());
        let now = if self.input.is_empty() {
            self.read_at
        } else {
            Now::read()
        };
        while at < self.input.len() && !self.finished && !paused {
            match (self.read)(&self.input[at..], now) {
                Step::Consumed(bytes) => (at, self.read_at) = (at + bytes, now),
                Step::Incomplete => break,
                Step::Finish => self.finished = true,
            }
            paused = self.is_paused();
        }
        if at == self.input.len() || self.finished {
            self.input = Buffer::default();
        } else if at > 0 && self.input.capacity() > READ_SIZE && self.input.len() - at < READ_SIZE {
            let mut rest = Buffer::with_capacity(READ_SIZE);
            rest.extend_from_slice(&self.input[at..]);
            self.input = rest;
        } else {
            self.input.drain(..at);
        }
        paused
    }

    fn poll_write(
        &mut self,
        mut stream: Pin<&mut impl Stream>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            if self.written == self.writing.len() {
                (self.writing, self.written) = (self.outbox.bytes.take(), 0);
                if self.writing.is_empty() {
                    break;
                }
                if !std::mem::replace(&mut self.unflushed, true) {
                    self.wrote_at = Now::read();
                }
            }
            match ready!(
                stream
                    .as_mut()
                    .poll_write(context, &self.writing[self.written..])
            )? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                bytes => self.written += bytes,
            }
            if self.written == self.writing.len() && self.outbox.backlog() > 0 {
                self.wrote_at = Now::read();
            }
        }
        if self.unflushed {
            ready!(stream.poll_flush(context))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    fn backlog(&self) -> usize {
        self.writing.len() + self.outbox.backlog()
    }

    fn open(&self) -> usize {
        Rc::strong_count(self.outbox) - 1
    }

    fn is_paused(&self) -> bool {
        match self.party {
            Party::Client { .. } => self.backlog() >= CLIENT_BACKLOG || self.open() >= CLIENT_OPEN,
            Party::Router { .. } => self.backlog() >= PEER_BACKLOG,
            Party::Server => false,
        }
    }

    /// What a client leaves unread beyond its own allowance comes out of the memory that all clients share.
    fn charge_backlog(&mut self) -> io::Result<()> {
        let Party::Client { memory, .. } = &self.party else {
            return Ok(());
        };
        let excess = self.backlog().saturating_sub(2 * CLIENT_BACKLOG);
        if excess != self.grant.as_ref().map_or(0, Grant::amount) {
            self.grant = None;
            self.grant = Some(memory.take(excess).ok_or(io::ErrorKind::OutOfMemory)?);
        }
        Ok(())
    }

    fn check(&self, now: Now) -> io::Result<()> {
        let quiet = now.since(self.read_at.max(self.wrote_at));
        let counter = match self.party {
            Party::Client { slow, .. } if self.unflushed && now.since(self.wrote_at) > slow => {
                Counter::LimitSlow
            }
            Party::Client { .. } if self.is_paused() => return Ok(()),
            Party::Client { slow, .. }
                if !self.input.is_empty() && now.since(self.read_at) > slow =>
            {
                Counter::LimitSlow
            }
            Party::Client { idle, .. } if self.open() == 0 && quiet > idle => Counter::LimitIdle,
            Party::Router { silence } if now.since(self.read_at) > silence => Counter::LimitIdle,
            _ => return Ok(()),
        };
        counter.add();
        Err(io::ErrorKind::TimedOut.into())
    }
}
