//! Splits a batch by owner, and merges the nodes' replies into the same two replies.

use std::cell::RefCell;
use std::rc::Rc;

use shardns_proto::batch::{self, Code, Item, Reply, Request};
use shardns_proto::dns::Name;
use shardns_proto::link::{Client, Frame};
use shardns_server::Responder;
use shardns_server::clock::Now;
use shardns_server::limits::Grant;
use shardns_server::observe::{Counter, record_wait};
use shardns_server::pool::Buffer;
use tokio::task::AbortHandle;

use crate::worker::{MAX_TRIES, Open, Worker};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Unanswered,
    /// It goes into reply 1.
    Answered(Item),
    Pending,
    /// It goes into reply 2.
    Resolved(Item),
}

struct Batch {
    number: u32,
    client: Client,
    since: Now,
    /// Gone once the last reply is sent.
    responder: Option<Responder>,
    body: Buffer,
    /// Each name's place in `body`, and how far it has come.
    names: Vec<(u32, Stage)>,
    unanswered: usize,
    pending: usize,
    /// Set when reply 1 has been sent and reply 2 is due.
    deadline: Option<AbortHandle>,
    _memory: Grant,
}

/// The names of a batch that are with one node.
pub(crate) struct Share {
    batch: Rc<RefCell<Batch>>,
    indexes: Vec<u16>,
    has_first: bool,
    tries: u8,
}

pub(crate) fn start(
    worker: &Worker,
    request: Request<'_>,
    client: Client,
    now: Now,
    responder: &Responder,
    memory: Grant,
) {
    let mut names = Vec::with_capacity(request.count);
    names.extend(
        request
            .names()
            .map(|(at, _)| (at as u32, Stage::Unanswered)),
    );
    let batch = Batch {
        number: request.number,
        client,
        since: now,
        responder: Some(responder.clone()),
        body: Buffer::copy_of(request.body),
        names,
        unanswered: request.count,
        pending: 0,
        deadline: None,
        _memory: memory,
    };
    distribute(
        worker,
        &Rc::new(RefCell::new(batch)),
        (0..=u16::MAX).take(request.count),
        0,
    );
}

fn distribute(
    worker: &Worker,
    shared: &Rc<RefCell<Batch>>,
    indexes: impl Iterator<Item = u16>,
    tries: u8,
) {
    let (routes, mut batch) = (worker.routes.borrow(), shared.borrow_mut());
    let mut shares = vec![Vec::new(); routes.len()];
    for index in indexes {
        let node = Name::from_host(batch.name(index))
            .as_ref()
            .map(|name| routes.pick(name.placement()));
        match node {
            Some(Some(node)) if tries < MAX_TRIES => shares[node].push(index),
            Some(_) => {
                Counter::Failures.add();
                batch.settle(index, Code::Failure.into());
            }
            None => batch.settle(index, Code::NotAHost.into()),
        }
    }
    for (node, indexes) in shares
        .into_iter()
        .enumerate()
        .filter(|(_, indexes)| !indexes.is_empty())
    {
        let Some(link) = routes.link(node).filter(|link| worker.has_room(link)) else {
            indexes
                .into_iter()
                .for_each(|index| batch.settle(index, Code::Refused.into()));
            continue;
        };
        let share = Share {
            batch: shared.clone(),
            indexes: indexes.clone(),
            has_first: false,
            tries,
        };
        link.send(Open::Share(share), |tag, out| {
            let request = |out: &mut Vec<u8>| {
                batch::write_request(
                    out,
                    batch.number,
                    indexes.iter().map(|&index| batch.name(index)),
                )
            };
            Frame::Batch {
                tag,
                client: batch.client,
                message: &[],
            }
            .write_with(out, request);
        });
    }
    batch.reply(shared, Now::read());
}

impl Share {
    /// Takes one of the node's replies, and says whether it was the last. `None` means that it does not fit.
    pub(crate) fn receive(&mut self, message: &[u8], now: Now) -> Option<bool> {
        let reply = Reply::parse(message)
            .ok()
            .filter(|reply| reply.is_second() == self.has_first)?;
        if !self.has_first && reply.items().len() != self.indexes.len() {
            return None;
        }
        let mut batch = self.batch.borrow_mut();
        for (position, item) in reply.items() {
            let index = *self.indexes.get(position)?;
            if item == Item::PENDING && !self.has_first {
                batch.defer(index)
            } else {
                batch.settle(index, item)
            }
        }
        batch.reply(&self.batch, now);
        let is_done = self.indexes.iter().all(|&index| !batch.is_open(index));
        (is_done || !std::mem::replace(&mut self.has_first, true)).then_some(is_done)
    }

    /// The number of names that the node has yet to look up.
    pub(crate) fn unanswered(&self) -> usize {
        if self.has_first {
            0
        } else {
            self.indexes.len()
        }
    }

    pub(crate) fn resend(mut self, worker: &Worker) {
        let batch = self.batch.borrow();
        self.indexes
            .retain(|&index| batch.responder.is_some() && batch.is_open(index));
        drop(batch);
        distribute(
            worker,
            &self.batch,
            self.indexes.into_iter(),
            self.tries + 1,
        );
    }
}

impl Batch {
    fn name(&self, index: u16) -> &[u8] {
        batch::name_at(&self.body, self.names[usize::from(index)].0 as usize).unwrap_or_default()
    }

    fn is_open(&self, index: u16) -> bool {
        matches!(
            self.names[usize::from(index)].1,
            Stage::Unanswered | Stage::Pending
        )
    }

    fn defer(&mut self, index: u16) {
        if let stage @ Stage::Unanswered = &mut self.names[usize::from(index)].1 {
            *stage = Stage::Pending;
            self.unanswered -= 1;
            self.pending += 1;
        }
    }

    fn settle(&mut self, index: u16, item: Item) {
        let stage = &mut self.names[usize::from(index)].1;
        match stage {
            Stage::Unanswered => {
                (*stage, self.unanswered) = (Stage::Answered(item), self.unanswered - 1)
            }
            Stage::Pending => (*stage, self.pending) = (Stage::Resolved(item), self.pending - 1),
            Stage::Answered(_) | Stage::Resolved(_) => {}
        }
    }

    /// Sends whichever replies are due.
    fn reply(&mut self, shared: &Rc<RefCell<Self>>, now: Now) {
        let Some(responder) = self.responder.as_ref().filter(|_| self.unanswered == 0) else {
            return;
        };
        if self.deadline.is_none() {
            let first = |&(_, stage): &(u32, Stage)| {
                if let Stage::Answered(item) = stage {
                    item
                } else {
                    Item::PENDING
                }
            };
            responder
                .send(|out| batch::write_first(out, self.number, self.names.iter().map(first)));
        }
        if self.pending == 0 {
            return self.finish(now);
        }
        self.deadline.get_or_insert_with(|| {
            let (shared, left) = (
                shared.clone(),
                batch::DEADLINE.saturating_sub(now.since(self.since)),
            );
            let expire = async move {
                tokio::time::sleep(left).await;
                shared.borrow_mut().finish(Now::read());
            };
            tokio::task::spawn_local(expire).abort_handle()
        });
    }

    /// Sends reply 2, if any name was pending in reply 1.
    fn finish(&mut self, now: Now) {
        let Some(responder) = self.responder.take() else {
            return;
        };
        self.deadline.take().inspect(AbortHandle::abort);
        record_wait(now.since(self.since));
        let second =
            (0..=u16::MAX)
                .zip(&self.names)
                .filter_map(|(index, (_, stage))| match *stage {
                    Stage::Resolved(item) => Some((index, item)),
                    Stage::Pending => Some((index, Code::Failure.into())),
                    Stage::Answered(_) | Stage::Unanswered => None,
                });
        let mut second = second.peekable();
        if second.peek().is_some() {
            responder.send(|out| batch::write_second(out, self.number, second));
        }
    }
}
