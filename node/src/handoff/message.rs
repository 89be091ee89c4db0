//! Entries on the wire, and their way into the cache.

use shardns_cache::{Imported, Place, Record};
use shardns_proto::dns::{Name, Question};
use shardns_proto::grpc::{Entries, Entry, Receipt};
use shardns_server::clock::Now;
use shardns_server::observe::Counter;
use tonic::Status;

use crate::resolve::Store;
use crate::settings::Settings;
use crate::upstream::Source;

/// The size of an entry's fields other than its view, name and answer, at most.
const FIELD_BYTES: usize = 48;

/// What came of one message.
pub(super) struct Stored {
    pub(super) receipt: Receipt,
    /// The entries that are new to the cache, and were sent to this node as their owner.
    pub(super) added: Vec<Added>,
}

pub(super) struct Added {
    pub(super) place: Place,
    pub(super) hash: u64,
}

/// `record` as it leaves this node, for its owner.
pub(super) fn write_entry(record: &Record<'_>, settings: &Settings) -> Entry {
    let question = &record.question;
    Entry {
        view: settings.view_name(record.view).into(),
        name: question.name.wire().into(),
        r#type: question.rtype.into(),
        dnssec_ok: question.dnssec_ok,
        checking_disabled: question.checking_disabled,
        answer: record.answer.into(),
        ttl: record.ttl,
        expires_ms: record.expires,
        uses: record.uses.into(),
        hot: record.hot,
        standby: false,
        source: settings.source(record).to_wire(),
    }
}

pub(super) fn wire_bytes(entry: &Entry) -> usize {
    FIELD_BYTES + entry.view.len() + entry.name.len() + entry.answer.len()
}

/// Stores the entries of one message, but for those that a flush has removed since they were read.
pub(super) fn store(store: &Store, message: &Entries, now: Now) -> Result<Stored, Status> {
    let under_way = || Status::aborted("a flush is under way");
    let flushed = store.flushed.try_read().map_err(|_| under_way())?;
    let flushed_since = flushed.since(message.flushes).ok_or_else(under_way)?;
    let settings = store.settings.load();
    let mut receipt = Receipt {
        routes: settings.routes_digest,
        ..Receipt::default()
    };
    let mut added = Vec::new();
    for entry in &message.entries {
        let Some(question) = read_question(entry) else {
            continue;
        };
        if flushed_since
            .iter()
            .any(|scope| scope.covers(&question.name))
        {
            continue;
        }
        let hash = question.name.placement();
        let record = read_record(entry, question, &settings);
        let Some(record) =
            record.filter(|record| settings.accepts(record, Source::from_wire(entry.source)))
        else {
            receipt.other_settings += 1;
            continue;
        };
        let now = now.millis();
        let imported =
            settings.within_bounds(&record, now, |record| store.cache.import(record, now));
        Counter::HandoffReceived.add_many(imported.is_held().into());
        match imported {
            Imported::Added(place) if !record.standby => added.push(Added { place, hash }),
            Imported::NoRoom => receipt.no_room += 1,
            _ => {}
        }
    }
    Ok(Stored { receipt, added })
}

fn read_question(entry: &Entry) -> Option<Question> {
    let mut question = Question::new(Name::from_wire(&entry.name)?, entry.r#type.try_into().ok()?);
    question.dnssec_ok = entry.dnssec_ok;
    question.checking_disabled = entry.checking_disabled;
    Some(question)
}

/// `None` means that this node has no view of the entry's name.
fn read_record<'a>(
    entry: &'a Entry,
    question: Question,
    settings: &Settings,
) -> Option<Record<'a>> {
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
