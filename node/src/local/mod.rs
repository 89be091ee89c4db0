//! Names that the operator's hosts files and zone files answer, ahead of the cache.

mod files;

use std::collections::HashMap;

use hickory_proto::op::{Message, OpCode, ResponseCode};
use hickory_proto::rr::{self, RData, Record, RecordType};
use shardns_cache::MAX_TTL;
use shardns_proto::dns::{
    self, Answer, CLASS_IN, Fresh, Name, Question, Response, Ttl, TtlBounds, rtype,
};
use shardns_server::config;

/// A longer chain of local aliases is a loop.
const MAX_ALIASES: usize = 16;

/// Records by their owner in wire format. A name with only descendants has an empty list.
type Names = HashMap<Vec<u8>, Vec<Record>>;

struct Zone {
    soa: Record,
    names: Names,
}

#[derive(Default)]
pub(crate) struct Local {
    hosts: Names,
    zones: HashMap<Vec<u8>, Zone>,
}

/// What the local data says.
pub(crate) enum Said {
    Answer(Fresh),
    /// Aliases that lead to a name which is not local. Stubs do not follow them, so the node does.
    Alias(Vec<Record>, Box<Question>),
    /// The aliases loop, or the answer is too large for any message.
    Broken,
}

enum Lookup<'a> {
    Records(&'a [Record], Option<&'a Record>),
    NoSuchName(&'a Record),
    NotLocal,
}

impl Local {
    pub(crate) fn load(config: &config::Local) -> anyhow::Result<Self> {
        let mut local = Self::default();
        for path in &config.hosts {
            files::read_hosts(path, config.hosts_ttl.ttl(), &mut local.hosts)?;
        }
        for config::LocalZone { zone, file, .. } in &config.zones {
            let old = local
                .zones
                .insert(zone.0.wire().into(), files::read_zone(&zone.0, file)?);
            anyhow::ensure!(old.is_none(), "local.zones: {zone} is listed twice");
        }
        Ok(local)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.hosts.is_empty() && self.zones.is_empty()
    }

    pub(crate) fn answer(&self, question: &Question) -> Option<Said> {
        let (mut name, mut answers) = (question.name.clone(), Vec::new());
        let said = |code, answers, soa: Option<&Record>| {
            Some(
                pack(question, code, answers, soa.cloned().into_iter().collect())
                    .map_or(Said::Broken, Said::Answer),
            )
        };
        for _ in 0..MAX_ALIASES {
            let (records, soa) = match self.look_up(&name) {
                _ if question.class != CLASS_IN => return None,
                Lookup::NotLocal if answers.is_empty() => return None,
                Lookup::NotLocal => {
                    return Some(Said::Alias(
                        answers,
                        Box::new(Question {
                            name,
                            ..question.clone()
                        }),
                    ));
                }
                Lookup::NoSuchName(soa) => return said(ResponseCode::NXDomain, answers, Some(soa)),
                Lookup::Records(records, soa) => (records, soa),
            };
            // A wildcard's records take the name that was asked (RFC 4592 3.3.1).
            let (owner, aliases) = (hickory_name(&name), answers.len());
            let of_type = |wanted: u16| {
                records
                    .iter()
                    .filter(move |record| u16::from(record.record_type()) == wanted)
            };
            let renamed = |record: &Record| {
                Record::from_rdata(owner.clone(), record.ttl, record.data.clone())
            };
            answers.extend(of_type(question.rtype).map(renamed));
            match of_type(rtype::CNAME).next() {
                _ if answers.len() > aliases => return said(ResponseCode::NoError, answers, None),
                Some(
                    alias @ Record {
                        data: RData::CNAME(target),
                        ..
                    },
                ) => {
                    answers.push(renamed(alias));
                    name = own_name(&target.0);
                }
                _ => return said(ResponseCode::NoError, answers, soa),
            }
        }
        Some(Said::Broken)
    }

    fn look_up(&self, name: &Name) -> Lookup<'_> {
        let zone = name.suffixes().find_map(|suffix| self.zones.get(suffix));
        if let Some(records) = self.hosts.get(name.wire()) {
            return Lookup::Records(records, zone.map(|zone| &zone.soa));
        }
        let wildcard = |parent: &[u8]| [b"\x01*", parent].concat();
        let Some(Zone { soa, names }) = zone else {
            let found = name
                .suffixes()
                .skip(1)
                .find_map(|parent| self.hosts.get(&wildcard(parent)));
            return found.map_or(Lookup::NotLocal, |records| Lookup::Records(records, None));
        };
        let existing = name
            .suffixes()
            .filter_map(|suffix| Some((suffix, names.get(suffix)?)));
        let has =
            |records: &[Record], kind| records.iter().any(|record| record.record_type() == kind);
        let mut inside = existing.take_while(|(_, records)| !has(records, RecordType::SOA));
        // What the zone delegates is the upstreams' to answer.
        if inside.any(|(_, records)| has(records, RecordType::NS)) {
            return Lookup::NotLocal;
        }
        let closest = name
            .suffixes()
            .find(|suffix| names.contains_key(*suffix))
            .unwrap_or_default();
        match names
            .get(name.wire())
            .or_else(|| names.get(&wildcard(closest)))
        {
            Some(records) => Lookup::Records(records, Some(soa)),
            None => Lookup::NoSuchName(soa),
        }
    }
}

/// Puts local `aliases` in front of the answer for `target`, where they lead.
pub(crate) fn splice(
    question: &Question,
    mut aliases: Vec<Record>,
    target: &Question,
    answer: &Answer<'_>,
    ttl: Ttl,
) -> Option<Fresh> {
    let message = Message::from_vec(&dns::plain_reply(target, answer, ttl)).ok()?;
    aliases.extend(message.answers);
    pack(
        question,
        message.metadata.response_code,
        aliases,
        message.authorities,
    )
}

/// An answer of one record that nobody may cache.
pub(crate) fn single(question: &Question, data: RData) -> Option<Fresh> {
    pack(
        question,
        ResponseCode::NoError,
        vec![Record::from_rdata(hickory_name(&question.name), 0, data)],
        Vec::new(),
    )
}

/// Brings records into the entry format, by the way that an upstream's take.
fn pack(
    question: &Question,
    code: ResponseCode,
    answers: Vec<Record>,
    authorities: Vec<Record>,
) -> Option<Fresh> {
    let mut message = Message::response(0, OpCode::Query);
    message.add_query(hickory_proto::op::Query::query(
        hickory_name(&question.name),
        question.rtype.into(),
    ));
    (
        message.metadata.response_code,
        message.answers,
        message.authorities,
    ) = (code, answers, authorities);
    match Response::parse(
        &message.to_vec().ok()?,
        question,
        TtlBounds {
            min: 0,
            max: MAX_TTL,
            max_negative: MAX_TTL,
        },
    ) {
        Ok(Response::Answer(fresh)) => Some(fresh),
        _ => None,
    }
}

// Both kinds of name have the same limits, so neither conversion can fail.
fn hickory_name(name: &Name) -> rr::Name {
    rr::Name::from_labels(name.labels()).unwrap_or_default()
}

fn own_name(name: &rr::Name) -> Name {
    Name::from_labels(name.iter()).unwrap_or(Name::ROOT)
}
