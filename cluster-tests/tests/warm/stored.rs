//! Edits the first block of a snapshot, as the description of the format has it.

use std::ops::Range;
use std::time::SystemTime;

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) const VERSION: Range<usize> = 8..12;
const LENGTH: Range<usize> = 12..16;
const CHECKSUM: Range<usize> = 16..24;

/// Makes the snapshot one that was saved `seconds` ago by the wall clock, or in the future if that is negative.
pub(crate) fn saved_ago(snapshot: &mut [u8], seconds: i64) {
    let saved = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64 - seconds * 1000;
    edit(snapshot, |block| {
        block[..8].copy_from_slice(&saved.to_be_bytes())
    });
}

/// Makes the snapshot one from before the machine's last start, so that its uptime tells nothing.
pub(crate) fn saved_in_another_boot(snapshot: &mut [u8]) {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap();
    let boot = boot.trim().as_bytes();
    edit(snapshot, |block| {
        let start = block
            .windows(boot.len())
            .position(|bytes| bytes == boot)
            .expect("the boot ID");
        block[start..][..boot.len()].fill(b'0');
    });
}

fn edit(snapshot: &mut [u8], change: impl FnOnce(&mut [u8])) {
    let length = u32::from_be_bytes(snapshot[LENGTH].try_into().unwrap()) as usize;
    let block = &mut snapshot[CHECKSUM.end..][..length];
    change(block);
    let checksum = xxh3_64_with_seed(block, 0);
    snapshot[CHECKSUM].copy_from_slice(&checksum.to_be_bytes());
}
