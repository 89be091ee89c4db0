//! Reads hosts files.

use std::net::IpAddr;
use std::path::Path;

use anyhow::Context;
use hickory_proto::rr::rdata::PTR;
use hickory_proto::rr::{self, RData, Record};
use shardns_proto::dns::Name;
use shardns_server::config::read_text;

use super::records::{Names, hickory_name, own_name};

/// Adds each name's addresses, and for each address a PTR record to its first name. A bad line is
/// skipped and logged, since the file may be the system's.
pub(super) fn read(path: &Path, ttl: u32, names: &mut Names) -> anyhow::Result<()> {
    let text =
        read_text(path).with_context(|| format!("local.hosts: cannot read {}", path.display()))?;
    for (line, number) in text.lines().zip(1u64..) {
        let content = line.split('#').next().unwrap_or_default();
        if content.trim().is_empty() {
            continue;
        }
        match Line::parse(content) {
            Some(line) => {
                line.add_addresses(ttl, names);
                line.add_pointer(ttl, names);
            }
            None => tracing::warn!(
                "{}:{number}: skipping a line that is not an address followed by host names",
                path.display()
            ),
        }
    }
    Ok(())
}

/// An address and its names, of which there is at least one.
struct Line {
    address: IpAddr,
    hosts: Vec<Name>,
}

impl Line {
    fn parse(content: &str) -> Option<Self> {
        let mut fields = content.split_whitespace();
        // A record has no place for the interface of a link-local address.
        let address = fields.next()?.split('%').next()?.parse().ok()?;
        let hosts = fields
            .map(|field| field.parse().ok().filter(is_host_or_wildcard))
            .collect::<Option<Vec<Name>>>()?;
        if hosts.is_empty() {
            return None;
        }
        Some(Self { address, hosts })
    }

    fn add_addresses(&self, ttl: u32, names: &mut Names) {
        for host in &self.hosts {
            let record = Record::from_rdata(hickory_name(host), ttl, self.address.into());
            let records = names.entry(host.wire().into()).or_default();
            if !records.contains(&record) {
                records.push(record);
            }
        }
    }

    /// Points the address to the first name that is not a wildcard, unless an earlier line has it.
    fn add_pointer(&self, ttl: u32, names: &mut Names) {
        if self.address.is_unspecified() {
            return;
        }
        let Some(host) = self.hosts.iter().find(|host| host.is_host()) else {
            return;
        };
        let reverse = rr::Name::from(self.address);
        let entry = names.entry(own_name(&reverse).wire().into());
        entry.or_insert_with(|| {
            let pointer = RData::PTR(PTR(hickory_name(host)));
            vec![Record::from_rdata(reverse, ttl, pointer)]
        });
    }
}

fn is_host_or_wildcard(name: &Name) -> bool {
    if name.labels().next() != Some(b"*") {
        return name.is_host();
    }
    Name::from_labels(name.labels().skip(1)).is_ok_and(|parent| parent.is_host())
}
