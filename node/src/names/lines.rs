//! Reads the lines of a text file, whatever its compression, encoding and line endings.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;
use shardns_server::config::decode_text;

/// The most bytes of a line that are kept. The rest is dropped, so a file that is no list takes no memory.
const MAX_LINE: usize = 8192;
/// What a spreadsheet writes for a formula that failed. A row that starts with one is no comment.
const FAILED_CELLS: [&str; 6] = ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"];
/// A line that starts with one of these is a comment.
const COMMENT_MARKS: [&str; 4] = ["#", "//", ";;", "; "];
/// The first bytes of a gzip file (RFC 1952, section 2.3.1).
const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
/// The first bytes of a zip archive, and so of a spreadsheet's workbook.
const ZIP_MAGIC: &[u8] = b"PK\x03\x04";
/// Files that were joined have this mark in the middle.
const BYTE_ORDER_MARK: char = '\u{feff}';
/// DOS ends a file with this character.
const CTRL_Z: char = '\u{1a}';

/// The lines of a file that are neither blank nor comments, trimmed, with their numbers.
pub struct Lines {
    input: Box<dyn BufRead + Send>,
    /// The number of the last line that was read.
    number: u64,
    /// Whether the last line ended in CR, in which case an LF that follows belongs to it.
    after_cr: bool,
}

impl Lines {
    /// Opens the file at `path`. The path `-` means standard input.
    pub fn open(path: &Path) -> io::Result<Self> {
        if path == Path::new("-") {
            Self::new(io::stdin())
        } else {
            Self::new(File::open(path)?)
        }
    }

    /// Reads lines from `input`, which may be gzipped, and in UTF-8 or UTF-16. A zip archive is refused.
    pub fn new(input: impl Read + Send + 'static) -> io::Result<Self> {
        let mut input = BufReader::new(input);
        let start = input.fill_buf()?;
        if start.starts_with(ZIP_MAGIC) {
            return Err(io::Error::other(
                "it is a zip archive or a workbook; unpack it, or save it as CSV",
            ));
        }
        let input: Box<dyn BufRead + Send> = if start.starts_with(GZIP_MAGIC) {
            Box::new(BufReader::new(MultiGzDecoder::new(input)))
        } else {
            Box::new(input)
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
            let ends_crlf = self.after_cr && bytes[0] == b'\n';
            self.after_cr = false;
            if ends_crlf {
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
            let text = text.trim_matches(is_padding);
            if !is_comment(text) && !is_blank(text) {
                return Some(Ok((self.number, text.into())));
            }
        }
    }
}

/// Whether `c` is trimmed from the ends of a line. A tab is kept, because it may part fields.
fn is_padding(c: char) -> bool {
    (c.is_whitespace() && c != '\t') || c == BYTE_ORDER_MARK || c == CTRL_Z
}

fn is_comment(line: &str) -> bool {
    let has_mark = COMMENT_MARKS
        .iter()
        .any(|mark| line.trim_start().starts_with(mark));
    has_mark && !FAILED_CELLS.iter().any(|cell| line.starts_with(cell))
}

/// Whether `line` holds nothing but empty fields.
fn is_blank(line: &str) -> bool {
    line.trim_matches([',', ';', '"', '\t', ' ']).is_empty()
}
