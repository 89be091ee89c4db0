//! Reads hosts files and zone files.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use hickory_proto::rr::rdata::PTR;
use hickory_proto::rr::{self, RData, Record, RecordType};
use hickory_proto::serialize::txt::Parser;
use shardns_proto::dns::Name;
use shardns_server::config::read_text;

use super::{Names, Zone, hickory_name, own_name};

/// Adds each name's addresses, and for each address a PTR record to its first name. A bad line is skipped and logged,
/// since the file may be the system's.
pub(super) fn read_hosts(path: &Path, ttl: u32, names: &mut Names) -> anyhow::Result<()> {
    let text =
        read_text(path).with_context(|| format!("local.hosts: cannot read {}", path.display()))?;
    for (line, number) in text.lines().zip(1u64..) {
        let mut fields = line
            .split('#')
            .next()
            .unwrap_or_default()
            .split_whitespace();
        let Some(first) = fields.next() else { continue };
        let address = first
            .split('%')
            .next()
            .and_then(|address| address.parse::<IpAddr>().ok());
        let is_host = |name: &Name| {
            let labels = name
                .labels()
                .enumerate()
                .filter(|&(index, label)| index > 0 || label != b"*");
            Name::from_labels(labels.map(|(_, label)| label)).is_ok_and(|name| name.is_host())
        };
        let hosts = fields
            .map(|field| field.parse::<Name>().ok().filter(is_host))
            .collect::<Option<Vec<_>>>();
        let Some((address, hosts)) = address.zip(hosts.filter(|hosts| !hosts.is_empty())) else {
            tracing::warn!(
                "{}:{number}: skipping a line that is not an address followed by host names",
                path.display()
            );
            continue;
        };
        for host in &hosts {
            let (records, record) = (
                names.entry(host.wire().into()).or_default(),
                Record::from_rdata(hickory_name(host), ttl, address.into()),
            );
            if !records.contains(&record) {
                records.push(record);
            }
        }
        if let Some(host) = hosts
            .iter()
            .find(|host| host.is_host() && !address.is_unspecified())
        {
            let reverse = rr::Name::from(address);
            let pointer = || {
                vec![Record::from_rdata(
                    reverse.clone(),
                    ttl,
                    RData::PTR(PTR(hickory_name(host))),
                )]
            };
            names
                .entry(own_name(&reverse).wire().into())
                .or_insert_with(pointer);
        }
    }
    Ok(())
}

pub(super) fn read_zone(origin: &Name, path: &Path) -> anyhow::Result<Zone> {
    let text =
        read_text(path).with_context(|| format!("local.zones: cannot read {}", path.display()))?;
    let lines = text.lines().zip(1u64..).map(|(line, number)| {
        plain_escapes(line).with_context(|| {
            format!(
                "{}:{number}: only printable ASCII can be escaped as \\DDD",
                path.display()
            )
        })
    });
    let text = lines.collect::<anyhow::Result<Vec<_>>>()?.join("\n");
    let parse = |text: &str| {
        Parser::new(
            format!("{text}\n"),
            Some(path.into()),
            Some(hickory_name(origin)),
        )
        .parse()
    };
    let sets = parse(&text).map(|(_, sets)| sets).map_err(|error| {
        // The parser gives no position, but the shortest beginning that fails alike ends with the bad line.
        let ends = text
            .match_indices('\n')
            .map(|(at, _)| at)
            .collect::<Vec<_>>();
        let line = ends.partition_point(|&end| {
            parse(&text[..end])
                .err()
                .is_none_or(|other| other.to_string() != error.to_string())
        });
        anyhow!(
            "{}:{}: {}",
            path.display(),
            line + 1,
            error.to_string().escape_debug()
        )
    })?;
    let mut names = Names::new();
    for record in sets.values().flat_map(|set| set.records_without_rrsigs()) {
        let owner = own_name(&record.name);
        ensure!(
            owner.is_in(origin),
            "{}: {owner} is outside the zone {origin}",
            path.display()
        );
        for ancestor in owner
            .suffixes()
            .take_while(|suffix| suffix.len() >= origin.wire().len())
        {
            names.entry(ancestor.into()).or_default();
        }
        let records = names.entry(owner.wire().into()).or_default();
        records.push(record.clone());
        let has_alias = records
            .iter()
            .any(|record| record.record_type() == RecordType::CNAME);
        ensure!(
            !has_alias || records.len() == 1,
            "{}: {owner} has a CNAME and other records",
            path.display()
        );
    }
    let mut apex = names.get(origin.wire()).into_iter().flatten();
    let Some(soa) = apex
        .find(|record| record.record_type() == RecordType::SOA)
        .cloned()
    else {
        bail!("{}: the zone {origin} has no SOA record", path.display());
    };
    Ok(Zone { soa, names })
}

/// Rewrites each `\DDD` in a quoted string as the character that it stands for. hickory-proto 0.26 misreads them.
fn plain_escapes(mut line: &str) -> Option<String> {
    let (mut out, mut is_quoted) = (String::new(), false);
    while let Some(first) = line
        .chars()
        .next()
        .filter(|&first| is_quoted || first != ';')
    {
        let digits = line
            .get(1..4)
            .filter(|digits| first == '\\' && digits.bytes().all(|byte| byte.is_ascii_digit()));
        if let Some(digits) = digits.filter(|_| is_quoted) {
            let plain = char::from(
                digits
                    .parse::<u8>()
                    .ok()
                    .filter(|byte| (b' '..=b'~').contains(byte))?,
            );
            out.extend(
                matches!(plain, '"' | '\\')
                    .then_some('\\')
                    .into_iter()
                    .chain([plain]),
            );
            line = &line[4..];
            continue;
        }
        is_quoted ^= first == '"';
        let length = line
            .chars()
            .take(if first == '\\' { 2 } else { 1 })
            .map(char::len_utf8)
            .sum();
        out.push_str(&line[..length]);
        line = &line[length..];
    }
    Some(out + line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimal_escapes_in_strings_are_served_as_their_bytes() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read = |line: &str| {
            std::fs::write(
                &file,
                format!("$TTL 60\n@ IN SOA ns admin 1 1 1 1 1\n{line}\n"),
            )
            .unwrap();
            read_zone(&"example".parse().unwrap(), file.path())
        };
        let zone = read(r#"t IN TXT "c\059d\034\\059\092" ; "\200"#).unwrap();
        let RData::TXT(text) = &zone.names[&b"\x01t\x07example\0"[..]][0].data else {
            panic!("no TXT record")
        };
        assert_eq!(text.txt_data.concat(), br#"c;d"\059\"#);
        assert!(
            read(r#"t IN TXT "\200""#)
                .err()
                .unwrap()
                .to_string()
                .contains(":3: only printable ASCII")
        );
    }
}
