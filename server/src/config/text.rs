//! Text files as editors and spreadsheets save them.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Gives `input` as UTF-8, from UTF-8 or UTF-16, with or without a byte-order mark. Other bytes pass unchanged.
pub fn decode_text<R: BufRead>(mut input: R) -> io::Result<impl Read + use<R>> {
    let unmarked = match input.fill_buf()? {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "it is in UTF-32; save it as UTF-8",
            ));
        }
        [1..=0x7f, 0, ..] => Some(UTF_16LE),
        [0, 1..=0x7f, ..] => Some(UTF_16BE),
        _ => None,
    };
    Ok(DecodeReaderBytesBuilder::new()
        .encoding(unmarked)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input))
}

/// Reads a whole file, with every kind of line ending as `\n`. Bytes of a legacy code page become U+FFFD, which is
/// harmless in a comment and an error in a name.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    decode_text(BufReader::new(File::open(path)?))?.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes)
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}
