//! One request, and which of its names still await an answer.

use crate::outcome::{Answer, Error};
use crate::wire::{self, Item, Reply};

/// Whether a request needs another reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    Pending,
    Complete,
}

/// The names of one request.
pub(crate) struct Request<N> {
    /// The names in the order of the message. Each is taken out when it has been answered.
    names: Vec<Option<Listed<N>>>,
    has_first_reply: bool,
    /// Whether a reply has called the remaining names pending. This outlasts a restart.
    has_waited: bool,
}

/// A name and its place in the caller's list.
struct Listed<N> {
    index: usize,
    name: N,
}

impl<N: AsRef<str>> Request<N> {
    /// Makes a request of `names`, each of which comes with its place in the caller's list.
    pub(crate) fn new(names: impl Iterator<Item = (usize, N)>) -> Self {
        Self {
            names: names
                .map(|(index, name)| Some(Listed { index, name }))
                .collect(),
            has_first_reply: false,
            has_waited: false,
        }
    }

    /// The number of names that await an answer.
    pub(crate) fn unanswered(&self) -> usize {
        self.names.iter().flatten().count()
    }

    pub(crate) fn has_first_reply(&self) -> bool {
        self.has_first_reply
    }

    /// Replaces `message` with this request.
    pub(crate) fn encode(&self, number: u32, message: &mut Vec<u8>) {
        let names = self.names.iter().flatten();
        let names = names.map(|listed| listed.name.as_ref().as_bytes());
        message.clear();
        wire::write_request(message, number, names);
    }

    /// Forgets the answered names, so that the rest can be sent as a new request.
    pub(crate) fn restart(&mut self) {
        self.names.retain(Option::is_some);
        self.has_first_reply = false;
    }

    /// Gives the answers in `reply` to `each`.
    pub(crate) fn take_reply(
        &mut self,
        reply: &Reply<'_>,
        each: &mut impl FnMut(Answer<'_>),
    ) -> Result<Progress, Error> {
        let is_in_turn = reply.is_second() == self.has_first_reply;
        if !is_in_turn || reply.items().len() != self.unanswered() {
            return Err(Error::Protocol);
        }
        for (position, item) in reply.items() {
            if item == Item::PENDING && !reply.is_second() {
                continue;
            }
            let slot = self.names.get_mut(position);
            let listed = slot.and_then(Option::take).ok_or(Error::Protocol)?;
            each(Answer {
                index: listed.index,
                name: listed.name.as_ref(),
                result: item.result(),
                cached: !self.has_waited,
            });
        }
        self.has_first_reply = true;
        self.has_waited = true;
        match self.unanswered() {
            0 => Ok(Progress::Complete),
            _ => Ok(Progress::Pending),
        }
    }
}
