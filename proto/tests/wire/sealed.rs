//! The envelope of stored files.

use shardns_proto::sealed::{ReadError, Reader, Writer};

const MAGIC: &[u8; 8] = b"TESTFILE";
const BLOCKS: [&[u8]; 3] = [b"first", b"other", b"and a third"];

fn file() -> Vec<u8> {
    let mut file = Vec::new();
    let mut writer = Writer::new(&mut file, MAGIC, 1).unwrap();
    BLOCKS.iter().for_each(|block| {
        writer
            .block(block)
            .and_then(|()| writer.block(b""))
            .unwrap()
    });
    writer.finish().unwrap();
    file
}

/// The number of blocks in `file`, each of which must be the right one.
fn read(file: &[u8]) -> Result<usize, ReadError> {
    let (mut reader, mut count) = (Reader::new(file, MAGIC, 1)?, 0);
    while let Some(block) = reader.block()? {
        assert_eq!(block, BLOCKS[count]);
        count += 1;
    }
    Ok(count)
}

#[test]
fn blocks_come_back_as_written() {
    assert_eq!(read(&file()).unwrap(), 3);
    assert!(file().starts_with(b"TESTFILE\0\0\0\x01\0\0\0\x05"));
}

#[test]
fn each_kind_of_damage_is_named() {
    let changed = |change: fn(&mut [u8])| {
        let mut file = file();
        change(&mut file);
        read(&file)
    };
    assert!(matches!(changed(|file| file[0] = 0), Err(ReadError::Magic)));
    assert!(matches!(
        changed(|file| file[11] = 2),
        Err(ReadError::Version { found: 2, known: 1 })
    ));
    assert!(matches!(
        changed(|file| file[12] = 0xff),
        Err(ReadError::Damaged)
    ));
    assert!(matches!(
        changed(|file| file[12..].fill(0)),
        Err(ReadError::Damaged)
    ));
    // The first two blocks change places.
    assert!(matches!(
        changed(|file| file[12..46].rotate_left(17)),
        Err(ReadError::Damaged)
    ));
    assert!(
        (0..file().len())
            .all(|length| matches!(read(&file()[..length]), Err(ReadError::Truncated)))
    );
}
