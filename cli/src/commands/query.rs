//! `query`.

use std::cell::RefCell;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use shardns::{Answer, Client};
use shardns_node::names::{Lines, NameList, Problem};
use shardns_proto::dns::{self, Name, TextRecord, rcode};

use super::{plain_dns, print, server_address};

/// A shorter list is done before a bar could be read.
const LONG_LIST: u64 = 500;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("input").required(true).multiple(true).args(["names", "file"])))]
pub(crate) struct Args {
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// A list of names: plain, ranked, CSV or dnsperf's, gzipped or not; - for standard input
    #[arg(long, short)]
    file: Option<PathBuf>,
    /// A node's or router's batch port or, with --type, its DNS port [default: 127.0.0.1:1054 or :1053]
    #[arg(
        long,
        short,
        value_name = "HOST[:PORT]",
        default_value = "127.0.0.1",
        hide_default_value = true
    )]
    server: String,
    /// Ask for all records of this type, such as AAAA or MX, over plain DNS
    #[arg(long = "type", short = 't', value_name = "TYPE", value_parser = parse_type)]
    rtype: Option<u16>,
    /// Print a JSON object on each line
    #[arg(long)]
    json: bool,
}

fn parse_type(text: &str) -> Result<u16, &'static str> {
    dns::parse_type(text).ok_or("not a record type; write it like AAAA or TYPE65")
}

pub(crate) fn run(
    Args {
        names,
        file,
        server,
        rtype,
        json,
    }: Args,
) -> anyhow::Result<()> {
    let list = file
        .as_deref()
        .map(|path| NameList::open(path).with_context(|| format!("cannot read {}", path.display())))
        .transpose()?;
    let (bar, failure) = (progress_bar(file.as_deref()), RefCell::new(None));
    let fail = |error: anyhow::Error| _ = failure.borrow_mut().get_or_insert(error);
    let path = file.unwrap_or_default();
    let listed = list.into_iter().flatten().filter_map(|item| {
        let report = |problem| match problem {
            Problem::Io(error) => fail(
                anyhow::Error::new(error).context(format!("cannot read all of {}", path.display())),
            ),
            bad => bar.suspend(|| eprintln!("{}: {bad}", path.display())),
        };
        item.map(|listed| listed.name.to_string())
            .map_err(report)
            .ok()
    });
    let show = |line: String| {
        bar.inc(1);
        if std::io::stdout().is_terminal() {
            bar.suspend(|| print(line))
        } else {
            print(line)
        }
    };
    // Text that is no name goes as it is, escaped, and comes back as "not a host name".
    let given = names.iter().map(|text| {
        text.parse::<Name>().map_or_else(
            |_| text.escape_default().to_string(),
            |name| name.to_string(),
        )
    });
    let all = given
        .chain(listed)
        .take_while(|_| failure.borrow().is_none());
    if let Some(rtype) = rtype {
        names.iter().try_for_each(|text| {
            text.parse::<Name>()
                .map(drop)
                .with_context(|| format!("{text:?} is not a domain name"))
        })?;
        let each = |name: &Name, code, records: Vec<TextRecord>| {
            show(describe_records(name, rtype, code, &records, json))
        };
        plain_dns::resolve(
            server_address(&server, 1053)?,
            all.filter_map(|name| name.parse().ok()),
            rtype,
            each,
        )?;
    } else {
        let server = server_address(&server, 1054)?;
        let resolved = Client::new(server).resolve(all, |answer| {
            show(describe(&answer, json)).unwrap_or_else(fail)
        });
        resolved.with_context(|| {
            format!("no batch reply from {server}; name a node or router with --server")
        })?;
    }
    bar.finish_and_clear();
    failure.into_inner().map_or(Ok(()), Err)
}

/// On standard error, if that is a terminal.
fn progress_bar(file: Option<&Path>) -> ProgressBar {
    let countable = file.filter(|path| path.is_file() && std::io::stderr().is_terminal());
    let lines = countable
        .and_then(|path| Lines::open(path).ok())
        .map(|lines| lines.count() as u64);
    let style =
        ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len} names, {eta} left");
    match (lines, style) {
        (Some(lines @ LONG_LIST..), Ok(style)) => ProgressBar::new(lines).with_style(style),
        _ => ProgressBar::hidden(),
    }
}

fn describe(
    &Answer {
        name,
        result,
        cached,
        ..
    }: &Answer<'_>,
    json: bool,
) -> String {
    match (result, json) {
        (Ok(address), false) => format!("{name}\t{address}"),
        (Err(code), false) => format!("{name}\terror: {code}"),
        (Ok(address), true) => {
            json!({"name": name, "address": address, "cached": cached}).to_string()
        }
        (Err(code), true) => {
            json!({"name": name, "error": code.to_string(), "code": code as u8, "cached": cached})
                .to_string()
        }
    }
}

fn describe_records(
    name: &Name,
    rtype: u16,
    code: u16,
    records: &[TextRecord],
    json: bool,
) -> String {
    let (rtype, status) = (dns::type_name(rtype), dns::rcode_name(code));
    if json {
        let record = |TextRecord {
                          name,
                          rtype,
                          ttl,
                          data,
                      }: &TextRecord| json!({"name": name, "type": rtype, "ttl": ttl, "data": data});
        let records = records.iter().map(record).collect::<Vec<_>>();
        return json!({"name": name.to_string(), "type": rtype, "rcode": status, "records": records}).to_string();
    }
    let lines = records.iter().map(
        |TextRecord {
             name,
             rtype,
             ttl,
             data,
         }| format!("{name}\t{ttl}\t{rtype}\t{data}"),
    );
    let error = match code {
        rcode::NOERROR if records.iter().any(|record| record.rtype == rtype) => None,
        rcode::NOERROR => Some(format!("no {rtype} record")),
        rcode::NXDOMAIN => Some("no such name".into()),
        _ => Some(status.into()),
    };
    lines
        .chain(error.map(|error| format!("{name}\terror: {error}")))
        .collect::<Vec<_>>()
        .join("\n")
}
