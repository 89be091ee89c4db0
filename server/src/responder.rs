//! Sends a reply back to its client, whichever transport the query came by.

use std::rc::Rc;

use shardns_proto::link::Frame;
use tokio::sync::mpsc;

use crate::outbox::{OpenQuery, Outbox};
use crate::socket::Path;
use crate::udp_replies::Replies;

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
pub struct Responder(Destination);

/// Where a reply goes, and how it is framed.
#[derive(Clone)]
enum Destination {
    Udp(Rc<Replies>, Path),
    DnsStream(OpenQuery),
    BatchStream(OpenQuery),
    Link {
        outbox: Rc<Outbox>,
        tag: u32,
        scope: Option<u8>,
    },
    Channel(mpsc::Sender<Vec<u8>>),
}

impl Responder {
    pub(crate) fn udp(replies: &Rc<Replies>, path: Path) -> Self {
        Self(Destination::Udp(replies.clone(), path))
    }

    pub(crate) fn dns_stream(outbox: &Rc<Outbox>) -> Self {
        Self(Destination::DnsStream(OpenQuery::new(outbox)))
    }

    pub(crate) fn batch_stream(outbox: &Rc<Outbox>) -> Self {
        Self(Destination::BatchStream(OpenQuery::new(outbox)))
    }

    /// Replies to the link frame with `tag`. A reusable reply carries `scope`.
    pub fn link(outbox: &Rc<Outbox>, tag: u32, scope: Option<u8>) -> Self {
        Self(Destination::Link {
            outbox: outbox.clone(),
            tag,
            scope,
        })
    }

    /// Hands the reply to a task.
    pub(crate) fn channel() -> (Self, mpsc::Receiver<Vec<u8>>) {
        let (sender, receiver) = mpsc::channel(1);
        (Self(Destination::Channel(sender)), receiver)
    }

    /// Sends the message that `write` appends. No system call is made before the worker's turn ends.
    pub fn send(&self, write: impl FnOnce(&mut Vec<u8>)) {
        self.send_reusable(Reuse::Never, write);
    }

    /// Like [`Self::send`]. A router learns whether it may give the reply to other clients.
    pub fn send_reusable(&self, reuse: Reuse, write: impl FnOnce(&mut Vec<u8>)) {
        match &self.0 {
            Destination::Udp(replies, path) => replies.push(*path, write),
            Destination::DnsStream(query) => query.outbox().push_dns(write),
            Destination::BatchStream(query) => query.outbox().push(write),
            Destination::Link { outbox, tag, scope } => {
                let frame = Frame::Reply {
                    tag: *tag,
                    scope: scope.filter(|_| reuse == Reuse::ForASecond),
                    message: &[],
                };
                outbox.push(|out| frame.write_with(out, write));
            }
            Destination::Channel(sender) => {
                let mut reply = Vec::new();
                write(&mut reply);
                // The task may have given up waiting.
                let _ = sender.try_send(reply);
            }
        }
    }
}
