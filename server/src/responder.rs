//! The way back to a client.

use std::rc::Rc;

use shardns_proto::link::Frame;
use tokio::sync::mpsc;

use crate::listen::udp::Replies;
use crate::socket::Path;
use crate::stream::Outbox;

/// Whether a router may give a reply to other clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    /// The reply is for the client that asked alone.
    Never,
    /// The reply will still be right in a second.
    ForASecond,
}

/// Sends replies to one query or batch. Making or cloning one allocates nothing.
#[derive(Clone)]
pub struct Responder(Way);

#[derive(Clone)]
enum Way {
    Udp(Rc<Replies>, Path),
    Dns(Lease),
    Batch(Lease),
    Link {
        outbox: Rc<Outbox>,
        tag: u32,
        scope: Option<u8>,
    },
    Channel(mpsc::Sender<Vec<u8>>),
}

/// Keeps a client's connection open, and tells it when it no longer does.
#[derive(Clone)]
struct Lease(Rc<Outbox>);

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.wake();
    }
}

impl Responder {
    pub(crate) fn udp(replies: &Rc<Replies>, path: Path) -> Self {
        Self(Way::Udp(replies.clone(), path))
    }

    pub(crate) fn dns_stream(outbox: &Rc<Outbox>) -> Self {
        Self(Way::Dns(Lease(outbox.clone())))
    }

    pub(crate) fn batch_stream(outbox: &Rc<Outbox>) -> Self {
        Self(Way::Batch(Lease(outbox.clone())))
    }

    /// Replies to the link frame with `tag`. A reusable reply carries `scope`.
    pub fn link(outbox: &Rc<Outbox>, tag: u32, scope: Option<u8>) -> Self {
        Self(Way::Link {
            outbox: outbox.clone(),
            tag,
            scope,
        })
    }

    /// Hands the reply to a task.
    pub(crate) fn channel() -> (Self, mpsc::Receiver<Vec<u8>>) {
        let (sender, receiver) = mpsc::channel(1);
        (Self(Way::Channel(sender)), receiver)
    }

    /// Sends the message that `write` appends. No system call is made before the worker's turn ends.
    pub fn send(&self, write: impl FnOnce(&mut Vec<u8>)) {
        self.send_reusable(Reuse::Never, write);
    }

    /// Like [`Self::send`]. A router learns whether it may give the reply to other clients.
    pub fn send_reusable(&self, reuse: Reuse, write: impl FnOnce(&mut Vec<u8>)) {
        match &self.0 {
            Way::Udp(replies, path) => replies.push(*path, write),
            Way::Dns(Lease(outbox)) => outbox.push_dns(write),
            Way::Batch(Lease(outbox)) => outbox.push(write),
            Way::Link { outbox, tag, scope } => {
                let frame = Frame::Reply {
                    tag: *tag,
                    scope: scope.filter(|_| reuse == Reuse::ForASecond),
                    message: &[],
                };
                outbox.push(|out| frame.write_with(out, write));
            }
            Way::Channel(sender) => {
                let mut reply = Vec::new();
                write(&mut reply);
                // The task may have given up waiting.
                let _ = sender.try_send(reply);
            }
        }
    }
}
