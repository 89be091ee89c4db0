//! Names that the operator's hosts files and zone files answer, ahead of the cache.

mod hosts;
mod records;
mod special;
mod zone;

use std::collections::HashMap;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{RData, Record};
use shardns_proto::dns::{CLASS_IN, Fresh, Name, Question};
use shardns_server::config;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) use records::single;
use records::{Names, WILDCARD, hickory_name, own_name, pack, wildcard_below};
pub(crate) use special::{SPECIAL_ZONES, SpecialZone};
use zone::Zone;

/// A longer chain of local aliases is a loop.
const MAX_ALIASES: usize = 16;

/// The contents of all hosts files and zone files.
#[derive(Default)]
pub(crate) struct Local {
    hosts: Names,
    /// By the zone's name in wire format.
    zones: HashMap<Vec<u8>, Zone>,
}

/// What the local data says to a question.
pub(crate) enum LocalAnswer {
    /// An answer or a denial. It may end with an alias for a name that is not local.
    Answer(Fresh),
    /// The aliases loop, or the answer is too large for any message.
    Broken,
}

/// What the local data holds for one name.
enum Lookup<'a> {
    /// The name exists. It has an SOA record for denials if it is in a zone.
    Found {
        records: &'a [Record],
        soa: Option<&'a Record>,
    },
    NoSuchName {
        soa: &'a Record,
    },
    NotLocal,
}

impl Local {
    /// Reads the files that `config` names.
    pub(crate) fn load(config: &config::Local) -> anyhow::Result<Self> {
        let mut local = Self::default();
        for path in &config.hosts {
            hosts::read(path, config.hosts_ttl.ttl(), &mut local.hosts)?;
        }
        for config::LocalZone { zone, file, .. } in &config.zones {
            let origin = &zone.0;
            let old = local
                .zones
                .insert(origin.wire().into(), Zone::read(origin, file)?);
            anyhow::ensure!(old.is_none(), "local.zones: {zone} is listed twice");
        }
        Ok(local)
    }

    /// Whether there is no local data, so that no question needs to be put to it.
    pub(crate) fn is_empty(&self) -> bool {
        self.hosts.is_empty() && self.zones.is_empty()
    }

    /// A hash of the contents, whichever files they came from.
    pub(crate) fn digest(&self) -> u64 {
        let mut sum = records::digest(&self.hosts);
        for (origin, zone) in &self.zones {
            sum = sum.wrapping_add(xxh3_64_with_seed(origin, records::digest(&zone.names)));
        }
        sum
    }

    /// The names in the hosts files, and those of their PTR records. Wildcards are left out.
    pub(crate) fn host_names(&self) -> impl Iterator<Item = Name> {
        let plain = self.hosts.keys().filter(|name| !name.starts_with(WILDCARD));
        plain.filter_map(|name| Name::from_wire(name))
    }

    /// The zones in which any name may be local, in wire format: those of zone files, and of wildcards in hosts files.
    pub(crate) fn whole_zones(&self) -> impl Iterator<Item = &[u8]> {
        let wildcards = self
            .hosts
            .keys()
            .filter_map(|name| name.strip_prefix(WILDCARD));
        self.zones.keys().map(Vec::as_slice).chain(wildcards)
    }

    /// Whether the local data answers for `name`, be it with a denial.
    #[inline]
    pub(crate) fn holds(&self, name: &Name) -> bool {
        !self.is_empty() && !matches!(self.look_up(name), Lookup::NotLocal)
    }

    /// Answers `question`, following local aliases. `None` means that the name is not local.
    pub(crate) fn answer(&self, question: &Question) -> Option<LocalAnswer> {
        if question.class != CLASS_IN {
            return None;
        }
        let mut name = question.name.clone();
        let mut answers = Vec::new();
        for _ in 0..MAX_ALIASES {
            let (records, soa) = match self.look_up(&name) {
                Lookup::Found { records, soa } => (records, soa),
                Lookup::NoSuchName { soa } => {
                    return Some(finish(question, ResponseCode::NXDomain, answers, Some(soa)));
                }
                Lookup::NotLocal if answers.is_empty() => return None,
                Lookup::NotLocal => {
                    return Some(finish(question, ResponseCode::NoError, answers, None));
                }
            };
            // A wildcard's records take the name that was asked (RFC 4592 3.3.1).
            let owner = hickory_name(&name);
            let renamed = |record: &Record| {
                Record::from_rdata(owner.clone(), record.ttl, record.data.clone())
            };
            let is_wanted = |record: &&Record| u16::from(record.record_type()) == question.rtype;
            let mut wanted = records.iter().filter(is_wanted).peekable();
            if wanted.peek().is_some() {
                answers.extend(wanted.map(renamed));
                return Some(finish(question, ResponseCode::NoError, answers, None));
            }
            let Some((alias, target)) = find_alias(records) else {
                return Some(finish(question, ResponseCode::NoError, answers, soa));
            };
            answers.push(renamed(alias));
            name = target;
        }
        Some(LocalAnswer::Broken)
    }

    /// A name in a hosts file comes first, then the longest zone, and then a hosts file's wildcard.
    fn look_up(&self, name: &Name) -> Lookup<'_> {
        let zone = name.suffixes().find_map(|suffix| self.zones.get(suffix));
        let soa = zone.map(|zone| &zone.soa);
        if let Some(records) = self.hosts.get(name.wire()) {
            return Lookup::Found { records, soa };
        }
        let Some(zone) = zone else {
            let mut ancestors = name.suffixes().skip(1);
            return match ancestors.find_map(|parent| self.hosts.get(&wildcard_below(parent))) {
                Some(records) => Lookup::Found { records, soa },
                None => Lookup::NotLocal,
            };
        };
        // What the zone delegates is the upstreams' to answer.
        if zone.delegates(name) {
            return Lookup::NotLocal;
        }
        match zone.records(name) {
            Some(records) => Lookup::Found { records, soa },
            None => Lookup::NoSuchName { soa: &zone.soa },
        }
    }
}

/// The CNAME record among `records`, and the name that it leads to.
fn find_alias(records: &[Record]) -> Option<(&Record, Name)> {
    records.iter().find_map(|record| match &record.data {
        RData::CNAME(target) => Some((record, own_name(&target.0))),
        _ => None,
    })
}

fn finish(
    question: &Question,
    code: ResponseCode,
    answers: Vec<Record>,
    soa: Option<&Record>,
) -> LocalAnswer {
    let authorities = soa.into_iter().cloned().collect();
    pack(question, code, answers, authorities).map_or(LocalAnswer::Broken, LocalAnswer::Answer)
}
