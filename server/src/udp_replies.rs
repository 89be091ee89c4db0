//! The queue of replies for one UDP socket, which any task on the worker may add to.

use std::cell::{Cell, RefCell};
use std::net::UdpSocket;
use std::task::Waker;

use socket2::SockRef;
use tokio::io::unix::AsyncFd;

use crate::observe::Counter;
use crate::socket::{Outbound, Path};

/// A socket, and the replies that wait for the end of the worker's turn.
pub(crate) struct Replies {
    socket: AsyncFd<UdpSocket>,
    outbound: RefCell<Outbound>,
    waker: Cell<Option<Waker>>,
}

impl Replies {
    pub(crate) fn new(socket: AsyncFd<UdpSocket>) -> Self {
        Self {
            socket,
            outbound: RefCell::default(),
            waker: Cell::new(None),
        }
    }

    pub(crate) fn socket(&self) -> &AsyncFd<UdpSocket> {
        &self.socket
    }

    /// Queues a reply. This may run under a lock of the cache, so it leaves the system call to the socket's task.
    pub(crate) fn push(&self, path: Path, write: impl FnOnce(&mut Vec<u8>)) {
        self.outbound.borrow_mut().push(Some(path), write);
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    pub(crate) fn queued(&self) -> usize {
        self.outbound.borrow().queued()
    }

    /// Sends all that is queued.
    pub(crate) fn flush(&self) {
        if let Err(error) = self.outbound.borrow_mut().send(SockRef::from(&self.socket)) {
            Counter::SendErrors.add();
            tracing::debug!(%error, "a reply was dropped");
        }
    }

    /// Has `waker` woken when the next reply is queued.
    pub(crate) fn set_waker(&self, waker: &Waker) {
        self.waker.set(Some(waker.clone()));
    }

    /// Keeps the socket's task from waking itself with what it queues during its own turn.
    pub(crate) fn clear_waker(&self) {
        self.waker.set(None);
    }
}
