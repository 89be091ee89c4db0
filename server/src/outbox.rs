//! The queue of bytes for one stream, which any task on the worker may add to.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::Waker;

use crate::pool::Buffer;

/// The first buffer holds the replies of a usual turn without growing.
const FIRST_CAPACITY: usize = 4096;
/// On a stream, each DNS message follows its length in this many bytes (RFC 1035 4.2.2).
pub(crate) const DNS_LENGTH_BYTES: usize = 2;

/// The bytes that wait to be written to a stream.
#[derive(Default)]
pub struct Outbox {
    bytes: RefCell<Buffer>,
    waker: Cell<Option<Waker>>,
    closed: Cell<bool>,
    /// The number of [`OpenQuery`] values that exist for this outbox.
    open_queries: Cell<usize>,
}

impl Outbox {
    /// Queues what `write` appends. On a closed stream it is dropped.
    pub fn push(&self, write: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.bytes.borrow_mut();
        if bytes.capacity() == 0 {
            *bytes = Buffer::with_capacity(FIRST_CAPACITY);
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
            out.extend_from_slice(&[0; DNS_LENGTH_BYTES]);
            write(out);
            let length = (out.len() - start - DNS_LENGTH_BYTES) as u16;
            out[start..start + DNS_LENGTH_BYTES].copy_from_slice(&length.to_be_bytes());
        });
    }

    /// Returns the number of bytes that wait.
    pub fn backlog(&self) -> usize {
        self.bytes.borrow().len()
    }

    /// Ends [`drive`](crate::stream::drive), and drops what is queued.
    pub fn close(&self) {
        self.closed.set(true);
        self.bytes.take();
        self.wake();
    }

    /// Says whether the stream has ended or been closed.
    pub fn is_closed(&self) -> bool {
        self.closed.get()
    }

    /// Takes all the bytes that wait.
    pub(crate) fn take(&self) -> Buffer {
        self.bytes.take()
    }

    pub(crate) fn open_queries(&self) -> usize {
        self.open_queries.get()
    }

    /// Has `waker` woken at the next change.
    pub(crate) fn set_waker(&self, waker: &Waker) {
        self.waker.set(Some(waker.clone()));
    }

    /// Keeps the stream's task from waking itself with what it queues during its own turn.
    pub(crate) fn clear_waker(&self) {
        self.waker.set(None);
    }

    fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

/// A client's query that may still get a reply. It keeps the client's connection open, and each clone counts as one more.
pub(crate) struct OpenQuery(Rc<Outbox>);

impl OpenQuery {
    pub(crate) fn new(outbox: &Rc<Outbox>) -> Self {
        outbox.open_queries.set(outbox.open_queries.get() + 1);
        Self(outbox.clone())
    }

    pub(crate) fn outbox(&self) -> &Outbox {
        &self.0
    }
}

impl Clone for OpenQuery {
    fn clone(&self) -> Self {
        Self::new(&self.0)
    }
}

impl Drop for OpenQuery {
    fn drop(&mut self) {
        let outbox = &self.0;
        outbox.open_queries.set(outbox.open_queries.get() - 1);
        // The stream may be waiting for this, to read again or to close.
        outbox.wake();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn open_queries_are_counted_and_other_holders_are_not() {
        let outbox = Rc::new(Outbox::default());
        let _other_holder = outbox.clone();
        let first = OpenQuery::new(&outbox);
        let second = first.clone();
        assert_eq!(outbox.open_queries(), 2);
        drop(first);
        assert_eq!(outbox.open_queries(), 1);
        drop(second);
        assert_eq!(outbox.open_queries(), 0);
    }
}
