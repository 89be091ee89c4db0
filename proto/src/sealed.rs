//! The envelope of every stored file: a magic, a format version, then checksummed blocks and an end mark.
//!
//! A block is its length (4 bytes), its `xxh3_64` seeded with its number from 0 (8 bytes), and its bytes. An empty
//! block ends the file. Integers are big-endian.

use std::io::{self, Read, Write};

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The largest block. The bound keeps a damaged length from taking the reader's memory.
const MAX_BLOCK: usize = 16 << 20;

/// Why a stored file could not be read to its end.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    /// The file starts with another magic.
    #[error("it is not a file of this kind")]
    Magic,
    /// The file has a format version that this release does not read.
    #[error("it has format version {found}, and this release reads version {known}")]
    Version {
        /// The version of the file.
        found: u32,
        /// The version that this release reads.
        known: u32,
    },
    /// The file ends before its end mark.
    #[error("it is cut short")]
    Truncated,
    /// A checksum, a length or the content of a block is wrong.
    #[error("it is damaged: a checksum or a length is wrong")]
    Damaged,
    /// Reading the file failed.
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof {
            Self::Truncated
        } else {
            Self::Io(error)
        }
    }
}

/// Writes a stored file.
pub struct Writer<W> {
    file: W,
    blocks: u64,
}

impl<W: Write> Writer<W> {
    /// Starts a file with its magic and format version.
    pub fn new(mut file: W, magic: &[u8; 8], version: u32) -> io::Result<Self> {
        file.write_all(magic)?;
        file.write_all(&version.to_be_bytes())?;
        Ok(Self { file, blocks: 0 })
    }

    /// Appends a block. An empty one is skipped.
    pub fn block(&mut self, bytes: &[u8]) -> io::Result<()> {
        match bytes.len() {
            0 => Ok(()),
            1..=MAX_BLOCK => self.write(bytes),
            _ => Err(io::Error::other("a block is larger than 16 MiB")),
        }
    }

    /// Appends the end mark.
    pub fn finish(mut self) -> io::Result<()> {
        self.write(&[])?;
        self.file.flush()
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(&(bytes.len() as u32).to_be_bytes())?;
        self.file
            .write_all(&xxh3_64_with_seed(bytes, self.blocks).to_be_bytes())?;
        self.blocks += 1;
        self.file.write_all(bytes)
    }
}

/// Reads a stored file, and gives out no block before it is verified.
pub struct Reader<R> {
    file: R,
    blocks: u64,
    block: Vec<u8>,
}

impl<R: Read> Reader<R> {
    /// Reads the start of a file, and checks its magic and format version.
    pub fn new(mut file: R, magic: &[u8; 8], version: u32) -> Result<Self, ReadError> {
        if read::<8>(&mut file)? != *magic {
            return Err(ReadError::Magic);
        }
        let found = u32::from_be_bytes(read(&mut file)?);
        if found != version {
            return Err(ReadError::Version {
                found,
                known: version,
            });
        }
        Ok(Self {
            file,
            blocks: 0,
            block: Vec::new(),
        })
    }

    /// The next block, or `None` at the end mark.
    pub fn block(&mut self) -> Result<Option<&[u8]>, ReadError> {
        let length = u32::from_be_bytes(read(&mut self.file)?) as usize;
        let checksum = u64::from_be_bytes(read(&mut self.file)?);
        if length > MAX_BLOCK {
            return Err(ReadError::Damaged);
        }
        self.block.resize(length, 0);
        self.file.read_exact(&mut self.block)?;
        if xxh3_64_with_seed(&self.block, self.blocks) != checksum {
            return Err(ReadError::Damaged);
        }
        self.blocks += 1;
        Ok((length > 0).then_some(&self.block))
    }
}

fn read<const N: usize>(file: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact(&mut bytes)?;
    Ok(bytes)
}
