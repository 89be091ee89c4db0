//! The way of another node's entries into the cache.

use shardns_cache::Record;
use shardns_proto::dns::{Name, Question};
use shardns_proto::grpc::{Entries, Entry};
use shardns_server::clock::Now;
use shardns_server::observe::Counter;
use tonic::Status;

use crate::resolve::Store;
use crate::settings::Settings;
use crate::upstream::Source;

/// Stores one message of a hand-off.
pub(crate) async fn receive(store: &Store, message: &Entries) -> Result<(), Status> {
    let flushed = store.flushed.read().await;
    if flushed.digest() != message.flushes {
        return Err(Status::aborted("a flush is under way"));
    }
    let settings = store.settings.load();
    let now = Now::read().millis();
    for entry in &message.entries {
        if let Some(record) = read_entry(entry, &settings)
            && settings.accepts(&record, Source::from_wire(entry.source))
            && store.cache.import(&record, now).is_held()
        {
            Counter::HandoffReceived.add();
        }
    }
    Ok(())
}

fn read_entry<'a>(entry: &'a Entry, settings: &Settings) -> Option<Record<'a>> {
    let mut question = Question::new(Name::from_wire(&entry.name)?, entry.r#type.try_into().ok()?);
    question.dnssec_ok = entry.dnssec_ok;
    question.checking_disabled = entry.checking_disabled;
    Some(Record {
        view: settings.view_named(&entry.view)?,
        question,
        answer: &entry.answer,
        ttl: entry.ttl,
        expires: entry.expires_ms,
        uses: entry.uses.try_into().unwrap_or(u8::MAX),
        hot: entry.hot,
        standby: entry.standby,
    })
}
