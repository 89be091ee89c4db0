//! Reads zone files.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use hickory_proto::rr::{Record, RecordSet, RecordType, RrKey};
use hickory_proto::serialize::txt::Parser;
use shardns_proto::dns::Name;
use shardns_server::config::read_text;

use super::records::{Names, has_type, hickory_name, own_name, wildcard_below};

/// The length of `\DDD`.
const DECIMAL_ESCAPE_BYTES: usize = 4;

/// The records of one zone file.
pub(super) struct Zone {
    pub(super) soa: Record,
    pub(super) names: Names,
}

impl Zone {
    /// Reads the zone `origin` from the file at `path`.
    pub(super) fn read(origin: &Name, path: &Path) -> anyhow::Result<Self> {
        let text = read_text(path)
            .with_context(|| format!("local.zones: cannot read {}", path.display()))?;
        let sets = parse(&text, origin, path)?;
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
            let has_alias = has_type(records, RecordType::CNAME);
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
        Ok(Self { soa, names })
    }

    /// Whether `name` is at or below a name that the zone delegates to other servers.
    pub(super) fn delegates(&self, name: &Name) -> bool {
        name.suffixes()
            .filter_map(|suffix| self.names.get(suffix))
            .take_while(|records| !has_type(records, RecordType::SOA))
            .any(|records| has_type(records, RecordType::NS))
    }

    /// The records of `name`, or else of the wildcard below its closest ancestor (RFC 4592 3.3.1).
    /// `None` means that the name does not exist.
    pub(super) fn records(&self, name: &Name) -> Option<&[Record]> {
        if let Some(records) = self.names.get(name.wire()) {
            return Some(records);
        }
        let closest = name
            .suffixes()
            .find(|suffix| self.names.contains_key(*suffix))?;
        self.names.get(&wildcard_below(closest)).map(Vec::as_slice)
    }
}

/// Parses the text of a zone file. An error names the file and the line.
fn parse(text: &str, origin: &Name, path: &Path) -> anyhow::Result<BTreeMap<RrKey, RecordSet>> {
    let mut lines = Vec::new();
    for (line, number) in text.lines().zip(1u64..) {
        let Some(line) = plain_escapes(line) else {
            bail!(
                "{}:{number}: only printable ASCII can be escaped as \\DDD",
                path.display()
            );
        };
        lines.push(line);
    }
    let text = lines.join("\n");
    let parse_text = |text: &str| {
        let origin = Some(hickory_name(origin));
        Parser::new(format!("{text}\n"), Some(path.into()), origin).parse()
    };
    let problem = match parse_text(&text) {
        Ok((_origin, sets)) => return Ok(sets),
        Err(error) => error.to_string(),
    };
    // The parser gives no position, but the shortest beginning that fails alike ends with the bad line.
    let fails_alike =
        |text: &str| parse_text(text).is_err_and(|error| error.to_string() == problem);
    let line_ends: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
    let number = line_ends.partition_point(|&end| !fails_alike(&text[..end])) + 1;
    Err(anyhow!(
        "{}:{number}: {}",
        path.display(),
        problem.escape_debug()
    ))
}

/// Rewrites each `\DDD` in a quoted string as the character that it stands for, because
/// hickory-proto 0.26 misreads them. Returns `None` if that character is not printable ASCII.
fn plain_escapes(line: &str) -> Option<String> {
    let mut out = String::new();
    let mut rest = line;
    let mut is_quoted = false;
    while let Some(first) = rest.chars().next() {
        if first == ';' && !is_quoted {
            break;
        }
        if is_quoted && let Some(digits) = decimal_escape(rest) {
            let plain = char::from(digits.parse::<u8>().ok()?);
            if !(' '..='~').contains(&plain) {
                return None;
            }
            if matches!(plain, '"' | '\\') {
                out.push('\\');
            }
            out.push(plain);
            rest = &rest[DECIMAL_ESCAPE_BYTES..];
            continue;
        }
        if first == '"' {
            is_quoted = !is_quoted;
        }
        // A backslash takes the next character with it, so an escaped quote ends no string.
        let characters = if first == '\\' { 2 } else { 1 };
        let length = rest.chars().take(characters).map(char::len_utf8).sum();
        out.push_str(&rest[..length]);
        rest = &rest[length..];
    }
    Some(out + rest)
}

/// The digits of the `\DDD` with which `text` begins, if it does.
fn decimal_escape(text: &str) -> Option<&str> {
    let digits = text.get(..DECIMAL_ESCAPE_BYTES)?.strip_prefix('\\')?;
    digits
        .bytes()
        .all(|byte| byte.is_ascii_digit())
        .then_some(digits)
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::RData;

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
            Zone::read(&"example".parse().unwrap(), file.path())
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
