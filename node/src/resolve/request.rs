//! One question from one client.

use std::net::IpAddr;

use shardns_cache::{Key, ViewId};
use shardns_proto::dns::Question;
use shardns_server::clock::Now;

use crate::settings::Settings;

/// All that an outcome depends on. The size and options of a client's EDNS matter only when the
/// reply is written, so they stay with its query.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    /// The view that the client's address belongs to.
    pub(crate) view: ViewId,
    /// The name and type, and the DO and CD bits.
    pub(crate) question: &'a Question,
    pub(crate) now: Now,
}

impl<'a> Request<'a> {
    #[inline]
    pub(crate) fn new(
        settings: &Settings,
        client: IpAddr,
        question: &'a Question,
        now: Now,
    ) -> Self {
        let view = settings.view_of(client);
        Self {
            view,
            question,
            now,
        }
    }

    /// The same request at a later time.
    pub(crate) fn at(self, now: Now) -> Self {
        Self { now, ..self }
    }

    #[inline(always)]
    pub(super) fn key(&self) -> Key {
        Key::new(self.view, self.question)
    }
}
