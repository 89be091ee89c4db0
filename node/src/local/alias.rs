//! Local aliases for names that are not local.

use hickory_proto::op::Message;
use hickory_proto::rr::Record;
use shardns_proto::dns::{self, Answer, Fresh, Question, Ttl};

use super::records::pack;

/// A chain of local CNAME records that leads to a name which is not local. Stubs do not follow
/// such a chain, so the node does.
#[derive(Clone)]
pub(crate) struct Alias {
    records: Vec<Record>,
    /// The question for the name at the end of the chain.
    pub(crate) target: Question,
}

impl Alias {
    pub(super) fn new(records: Vec<Record>, target: Question) -> Self {
        Self { records, target }
    }
}

/// Answers `question` with the alias's records followed by `answer`, the answer for its target.
/// Returns `None` if they do not fit into a message.
pub(crate) fn splice(
    question: &Question,
    alias: &Alias,
    answer: &Answer<'_>,
    ttl: Ttl,
) -> Option<Fresh> {
    let message = Message::from_vec(&dns::plain_reply(&alias.target, answer, ttl)).ok()?;
    let mut answers = alias.records.clone();
    answers.extend(message.answers);
    pack(
        question,
        message.metadata.response_code,
        answers,
        message.authorities,
    )
}
