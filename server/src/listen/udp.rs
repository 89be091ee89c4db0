//! A worker's UDP socket: datagrams come in a batch at a time, and their replies leave together.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Poll, Waker};

use shardns_proto::dns::Transport;
use shardns_proto::link::Client;
use socket2::SockRef;
use tokio::io::unix::AsyncFd;

use super::Protocol;
use crate::clock::Now;
use crate::observe::Counter;
use crate::socket::{BATCH, Inbound, Outbound, Path};
use crate::{Front, Responder, Service};

/// More than any query needs. A longer datagram is cut, and so found malformed.
const MAX_DATAGRAM: usize = 2048 + 64;
/// While so many replies leave, more queries are likely to arrive. Reading again at once spares a call to the poller.
const BUSY: usize = 4;

/// The replies that wait for the end of the worker's turn.
pub(crate) struct Replies {
    socket: AsyncFd<std::net::UdpSocket>,
    outbound: RefCell<Outbound>,
    waker: Cell<Option<Waker>>,
}

impl Replies {
    /// This may run under a lock of the cache, so it leaves the system call to the socket's task.
    pub(crate) fn push(&self, path: Path, write: impl FnOnce(&mut Vec<u8>)) {
        self.outbound.borrow_mut().push(Some(path), write);
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    fn flush(&self) {
        if let Err(error) = self.outbound.borrow_mut().send(SockRef::from(&self.socket)) {
            Counter::SendErrors.add();
            tracing::debug!(%error, "a reply was dropped");
        }
    }
}

pub(super) async fn serve<S: Service>(
    socket: std::net::UdpSocket,
    protocol: Protocol,
    front: Rc<Front<S>>,
) {
    let socket = match crate::socket::register(socket) {
        Ok(socket) => socket,
        Err(error) => return tracing::error!(%error, "cannot serve a UDP socket"),
    };
    let replies = Rc::new(Replies {
        socket,
        outbound: RefCell::default(),
        waker: Cell::new(None),
    });
    let mut inbound = Inbound::new(MAX_DATAGRAM);
    loop {
        poll_fn(|context| {
            replies.waker.take();
            // A second poll, after the readiness is cleared, is what registers the task.
            while let Poll::Ready(Ok(mut ready)) = replies.socket.poll_read_ready(context) {
                if take_turn(&mut inbound, protocol, &front, &replies) {
                    return Poll::Ready(());
                }
                ready.clear_ready();
            }
            replies.flush();
            replies.waker.set(Some(context.waker().clone()));
            Poll::Pending
        })
        .await;
        replies.flush();
        tokio::task::yield_now().await;
    }
}

/// Handles about a batch of datagrams. True means that more may be waiting.
fn take_turn<S: Service>(
    inbound: &mut Inbound,
    protocol: Protocol,
    front: &Front<S>,
    replies: &Rc<Replies>,
) -> bool {
    let mut taken = 0;
    loop {
        let more = match inbound.receive(SockRef::from(&replies.socket)) {
            Ok(more) => more,
            Err(error) => return error.kind() != io::ErrorKind::WouldBlock,
        };
        taken += inbound.count();
        handle(inbound, protocol, front, replies);
        if more || taken >= BATCH || replies.outbound.borrow().queued() < BUSY {
            return more;
        }
        replies.flush();
    }
}

fn handle<S: Service>(
    inbound: &mut Inbound,
    protocol: Protocol,
    front: &Front<S>,
    replies: &Rc<Replies>,
) {
    let now = Now::read();
    for (message, path) in inbound.drain() {
        let client = Client {
            address: path.peer.ip().to_canonical(),
            transport: Transport::Udp,
        };
        let responder = Responder::udp(replies, path);
        match protocol {
            Protocol::Batch => _ = front.batch(message, client, now, &responder),
            _ => front.dns(message, client, now, &responder),
        }
    }
}
