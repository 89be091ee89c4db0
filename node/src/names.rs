//! Reads lists of names as people have them: plain, ranked, CSV or dnsperf's; gzipped or not; in UTF-8 or UTF-16.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;
use shardns_proto::dns::{self, Name};
use shardns_server::config::decode_text;

/// The rest of a longer line is dropped, so a file that is no list takes no memory.
const MAX_LINE: usize = 8192;
/// What headers call the column of names, the likeliest first.
const NAME_COLUMNS: [&str; 12] = [
    "domain",
    "domainname",
    "hostname",
    "fqdn",
    "qname",
    "host",
    "domains",
    "hostnames",
    "hosts",
    "site",
    "name",
    "names",
];
const TYPE_COLUMNS: [&str; 3] = ["type", "qtype", "rrtype"];
/// What a spreadsheet writes for a formula that failed. A row that starts with one is no comment.
const FAILED_CELLS: [&str; 6] = ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"];

/// One name of a list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub name: Name,
    /// If the list gives one.
    pub rtype: Option<u16>,
}

/// What keeps a line from giving a name.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    /// Reading goes on after it.
    #[error("line {line}: skipping \"{text}\": {why}")]
    BadLine {
        line: u64,
        text: String,
        why: String,
    },
    /// The list ends here.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The lines of a file that are neither blank nor comments, trimmed, with their numbers.
pub struct Lines {
    input: Box<dyn BufRead + Send>,
    number: u64,
    after_cr: bool,
}

impl Lines {
    /// `-` is standard input.
    pub fn open(path: &Path) -> io::Result<Self> {
        if path == Path::new("-") {
            Self::new(io::stdin())
        } else {
            Self::new(File::open(path)?)
        }
    }

    pub fn new(input: impl Read + Send + 'static) -> io::Result<Self> {
        let mut input = BufReader::new(input);
        let input: Box<dyn BufRead + Send> = match input.fill_buf()? {
            [0x1f, 0x8b, ..] => Box::new(BufReader::new(MultiGzDecoder::new(input))),
            [b'P', b'K', 3, 4, ..] => {
                return Err(io::Error::other(
                    "it is a zip archive or a workbook; unpack it, or save it as CSV",
                ));
            }
            _ => Box::new(input),
        };
        Ok(Self {
            input: Box::new(BufReader::new(decode_text(input)?)),
            number: 0,
            after_cr: false,
        })
    }

    /// The next line, whether it ends in LF, CRLF or CR.
    fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        loop {
            let bytes = self.input.fill_buf()?;
            if bytes.is_empty() {
                return Ok(Some(line).filter(|line| !line.is_empty()));
            }
            if std::mem::take(&mut self.after_cr) && bytes[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = bytes.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let text = &bytes[..end.unwrap_or(bytes.len())];
            line.extend(text.iter().take(MAX_LINE - line.len()));
            self.after_cr = end.is_some_and(|end| bytes[end] == b'\r');
            let used = text.len() + usize::from(end.is_some());
            self.input.consume(used);
            if end.is_some() {
                return Ok(Some(line));
            }
        }
    }
}

impl Iterator for Lines {
    type Item = io::Result<(u64, String)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let bytes = match self.read().transpose()? {
                Ok(bytes) => bytes,
                Err(error) => {
                    self.input = Box::new(io::empty());
                    return Some(Err(error));
                }
            };
            self.number += 1;
            let text = String::from_utf8_lossy(&bytes);
            // Files that were joined have a byte-order mark in the middle, and DOS ends one with Ctrl-Z.
            let text = text.trim_matches(|c: char| {
                c != '\t' && c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}')
            });
            let is_comment = ["#", "//", ";;", "; "]
                .iter()
                .any(|mark| text.trim_start().starts_with(mark))
                && !FAILED_CELLS.iter().any(|cell| text.starts_with(cell));
            if !is_comment && !text.trim_matches([',', ';', '"', '\t', ' ']).is_empty() {
                return Some(Ok((self.number, text.into())));
            }
        }
    }
}

/// The names of a list, in order.
pub struct NameList {
    lines: Lines,
    /// The columns of the name and the type, where a header has said so.
    columns: Option<(usize, Option<usize>)>,
    has_begun: bool,
}

impl NameList {
    /// `-` is standard input.
    pub fn open(path: &Path) -> io::Result<Self> {
        Lines::open(path).map(Self::new)
    }

    pub fn new(lines: Lines) -> Self {
        Self {
            lines,
            columns: None,
            has_begun: false,
        }
    }

    /// `Ok(None)` is a header.
    fn parse(&mut self, line: &str) -> Result<Option<Listed>, String> {
        let (fields, is_delimited) = split(line);
        let is_number = |field: &str| {
            field
                .chars()
                .all(|c| c.is_ascii_digit() || ".,:% ".contains(c))
                || field.parse::<f64>().is_ok_and(f64::is_finite)
                || field.parse::<std::net::IpAddr>().is_ok()
        };
        let is_words = fields
            .iter()
            .all(|field| !field.contains('.') && (field.is_empty() || !is_number(field)));
        if !self.has_begun && is_words {
            let column = |known: &&str| {
                fields.iter().position(|field| {
                    field
                        .replace(['_', '-', ' '], "")
                        .eq_ignore_ascii_case(known)
                })
            };
            let columns = NAME_COLUMNS
                .iter()
                .find_map(column)
                .map(|name| (name, TYPE_COLUMNS.iter().find_map(column)));
            let is_name_and_type =
                fields.len() == 2 && columns.is_none() && dns::parse_type(&fields[1]).is_some();
            if columns.is_some()
                || line.starts_with("sep=")
                || is_delimited && fields.len() > 1 && !is_name_and_type
            {
                self.columns = columns;
                return Ok(None);
            }
        }
        let words = || {
            fields
                .iter()
                .enumerate()
                .filter(|(_, field)| !is_number(field))
        };
        let guess = || {
            words()
                .find(|(_, field)| field.contains('.'))
                .or_else(|| words().next())
                .map(|(index, _)| index)
        };
        let index = self.columns.map(|(name, _)| name).or_else(guess);
        let text = index
            .and_then(|index| fields.get(index))
            .ok_or("it holds no name")?;
        let name = text.parse::<Name>().map_err(|error| error.to_string())?;
        if !name.is_host() {
            return Err("it is not a host name".into());
        }
        let after = &fields[index.map_or(0, |index| index + 1)..];
        let rtype = match (self.columns, after) {
            (Some((_, column)), _) => {
                column.and_then(|column| dns::parse_type(fields.get(column)?))
            }
            (None, []) => None,
            (None, [next, ..]) if is_delimited || is_number(next) => dns::parse_type(next),
            (None, [next] | [_, next]) => {
                Some(dns::parse_type(next).ok_or("what follows the name is no record type")?)
            }
            (None, _) => return Err("it holds more than a name and a type".into()),
        };
        self.has_begun = true;
        Ok(Some(Listed { name, rtype }))
    }
}

impl Iterator for NameList {
    type Item = Result<Listed, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (line, text) = match self.lines.next()? {
                Ok(numbered) => numbered,
                Err(error) => return Some(Err(error.into())),
            };
            let shown = || {
                text.chars()
                    .take(80)
                    .flat_map(char::escape_default)
                    .collect()
            };
            if let Some(result) = self.parse(&text).transpose() {
                return Some(result.map_err(|why| Problem::BadLine {
                    line,
                    text: shown(),
                    why,
                }));
            }
        }
    }
}

/// The fields of a line without its comment, and whether something other than spaces parts them.
fn split(line: &str) -> (Vec<String>, bool) {
    let line = [" #", "\t#", " ; "]
        .iter()
        .fold(line, |line, mark| line.split(mark).next().unwrap_or(line));
    let unquoted = || line.split('"').step_by(2);
    let delimiter = ['\t', ';', '|', ',']
        .into_iter()
        .find(|&delimiter| unquoted().any(|part| part.contains(delimiter)));
    let fields: Vec<String> = match delimiter {
        _ if line.contains('"') => {
            let mut builder = csv::ReaderBuilder::new();
            builder
                .has_headers(false)
                .delimiter(delimiter.unwrap_or(',') as u8)
                .buffer_capacity(line.len());
            let record = builder
                .from_reader(line.as_bytes())
                .into_records()
                .next()
                .and_then(Result::ok);
            record
                .iter()
                .flatten()
                .map(|field| field.trim().trim_matches('"').into())
                .collect()
        }
        Some(delimiter) => line
            .split(delimiter)
            .map(|field| field.trim().into())
            .collect(),
        None => line.split_whitespace().map(Into::into).collect(),
    };
    (fields, delimiter.is_some())
}
