//! Reads lists of names as people have them: plain, ranked, CSV or dnsperf's; gzipped or not; in UTF-8 or UTF-16.

mod lines;

use std::io;
use std::net::IpAddr;
use std::path::Path;

use shardns_proto::dns::{self, Name};

pub use lines::Lines;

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
/// What headers call the column of record types.
const TYPE_COLUMNS: [&str; 3] = ["type", "qtype", "rrtype"];
/// These begin a comment at the end of a line.
const TRAILING_COMMENT_MARKS: [&str; 3] = [" #", "\t#", " ; "];
/// The characters that may part the fields of a line. The first that occurs outside quotes is taken.
const DELIMITERS: [char; 4] = ['\t', ';', '|', ','];
/// The most characters of a bad line that its error repeats.
const MAX_SHOWN: usize = 80;

/// One name of a list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    /// The name itself.
    pub name: Name,
    /// The record type, if the list gives one.
    pub rtype: Option<u16>,
}

/// What keeps a line from giving a name.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    /// A line holds no usable name. Reading goes on after it.
    #[error("line {line}: skipping \"{text}\": {why}")]
    BadLine {
        /// The number of the line, counted from 1.
        line: u64,
        /// The start of the line, escaped so that it is safe to print.
        text: String,
        /// What is wrong with the line.
        why: String,
    },
    /// The list cannot be read any further.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The names of a list, in order.
pub struct NameList {
    lines: Lines,
    /// The columns of the name and the type, where a header has said so.
    columns: Option<Columns>,
    /// Whether a name has been read. No line after that is taken for a header.
    has_begun: bool,
}

impl NameList {
    /// Opens the list at `path`. The path `-` means standard input.
    pub fn open(path: &Path) -> io::Result<Self> {
        Lines::open(path).map(Self::new)
    }

    /// Reads a list from `lines`.
    pub fn new(lines: Lines) -> Self {
        Self {
            lines,
            columns: None,
            has_begun: false,
        }
    }

    /// Reads the name on a line. A header gives `Ok(None)`.
    fn parse(&mut self, line: &str) -> Result<Option<Listed>, String> {
        let row = Row::split(line);
        if !self.has_begun && row.is_all_words() {
            let columns = row.header_columns();
            // `sep=` begins the line in which Excel declares its delimiter.
            if columns.is_some() || line.starts_with("sep=") || row.is_unknown_header() {
                self.columns = columns;
                return Ok(None);
            }
        }
        let index = match self.columns {
            Some(columns) => Some(columns.name),
            None => row.guess_name_column(),
        };
        let index = index
            .filter(|&index| index < row.fields.len())
            .ok_or("it holds no name")?;
        let name = row.fields[index]
            .parse::<Name>()
            .map_err(|error| error.to_string())?;
        if !name.is_host() {
            return Err("it is not a host name".into());
        }
        let rtype = match self.columns {
            Some(columns) => columns.rtype.and_then(|column| row.type_in(column)),
            None => row.type_after(index)?,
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
            match self.parse(&text) {
                Ok(Some(listed)) => return Some(Ok(listed)),
                Ok(None) => continue,
                Err(why) => {
                    let text = text
                        .chars()
                        .take(MAX_SHOWN)
                        .flat_map(char::escape_default)
                        .collect();
                    return Some(Err(Problem::BadLine { line, text, why }));
                }
            }
        }
    }
}

/// Where a header says that the name and the record type are.
#[derive(Clone, Copy)]
struct Columns {
    name: usize,
    rtype: Option<usize>,
}

/// The fields of a line, without its comment.
struct Row {
    fields: Vec<String>,
    /// The character that parts the fields, unless spaces do.
    delimiter: Option<char>,
}

impl Row {
    fn split(mut line: &str) -> Self {
        for mark in TRAILING_COMMENT_MARKS {
            if let Some((before, _)) = line.split_once(mark) {
                line = before;
            }
        }
        let unquoted = || line.split('"').step_by(2);
        let delimiter = DELIMITERS
            .into_iter()
            .find(|&delimiter| unquoted().any(|part| part.contains(delimiter)));
        let fields = if line.contains('"') {
            split_quoted(line, delimiter.unwrap_or(','))
        } else if let Some(delimiter) = delimiter {
            line.split(delimiter)
                .map(|field| field.trim().into())
                .collect()
        } else {
            line.split_whitespace().map(Into::into).collect()
        };
        Self { fields, delimiter }
    }

    /// Whether no field is a number or holds a dot, as is true of a header.
    fn is_all_words(&self) -> bool {
        self.fields
            .iter()
            .all(|field| !field.contains('.') && (field.is_empty() || !is_number(field)))
    }

    /// The columns that this row names, if it is a header with a known title for the column of names.
    fn header_columns(&self) -> Option<Columns> {
        Some(Columns {
            name: self.find_column(&NAME_COLUMNS)?,
            rtype: self.find_column(&TYPE_COLUMNS),
        })
    }

    /// The column of the first of `titles` that the row holds. Case, spaces, hyphens and underscores are ignored.
    fn find_column(&self, titles: &[&str]) -> Option<usize> {
        titles.iter().find_map(|title| {
            let is_title = |field: &String| {
                field
                    .replace(['_', '-', ' '], "")
                    .eq_ignore_ascii_case(title)
            };
            self.fields.iter().position(is_title)
        })
    }

    /// Whether a row of words is a header although its titles are unknown.
    fn is_unknown_header(&self) -> bool {
        let is_name_and_type = self.fields.len() == 2 && self.type_in(1).is_some();
        self.delimiter.is_some() && self.fields.len() > 1 && !is_name_and_type
    }

    /// The first field that is no number, with a preference for one that holds a dot.
    fn guess_name_column(&self) -> Option<usize> {
        let dotted = self
            .fields
            .iter()
            .position(|field| !is_number(field) && field.contains('.'));
        dotted.or_else(|| self.fields.iter().position(|field| !is_number(field)))
    }

    /// The record type that `column` holds, if it holds one.
    fn type_in(&self, column: usize) -> Option<u16> {
        dns::parse_type(self.fields.get(column)?)
    }

    /// The record type that follows the name, in a list without a header.
    fn type_after(&self, name_column: usize) -> Result<Option<u16>, &'static str> {
        match &self.fields[name_column + 1..] {
            [] => Ok(None),
            [next, ..] if self.delimiter.is_some() || is_number(next) => Ok(dns::parse_type(next)),
            [last] | [_, last] => match dns::parse_type(last) {
                Some(rtype) => Ok(Some(rtype)),
                None => Err("what follows the name is no record type"),
            },
            _ => Err("it holds more than a name and a type"),
        }
    }
}

/// The fields of a CSV line that holds quotes. A line that is not valid CSV has none.
fn split_quoted(line: &str, delimiter: char) -> Vec<String> {
    let reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .delimiter(delimiter as u8)
        .buffer_capacity(line.len())
        .from_reader(line.as_bytes());
    let Some(Ok(record)) = reader.into_records().next() else {
        return Vec::new();
    };
    record
        .iter()
        .map(|field| field.trim().trim_matches('"').into())
        .collect()
}

/// Whether `field` is empty, or is a figure such as a rank, a time, a percentage or an IP address.
fn is_number(field: &str) -> bool {
    field
        .chars()
        .all(|c| c.is_ascii_digit() || ".,:% ".contains(c))
        || field.parse::<f64>().is_ok_and(f64::is_finite)
        || field.parse::<IpAddr>().is_ok()
}
