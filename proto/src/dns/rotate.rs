//! Rotates the addresses of a reply, so that the clients which take the first one spread over all of them.

use std::ops::Range;

use super::wire::{RECORD_FIELDS, TYPE_AND_CLASS, record_end, skip_name};
use crate::be16;

/// The order in which a reply gives the A or AAAA records that were asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// They stand as they do in the entry.
    Stored,
    /// They start at one that is drawn for each reply. A counter would fall in step with the pattern of the queries,
    /// such as pairs of A and AAAA, and give some names the same start every time.
    Rotated,
}

/// Adjacent records that have one owner, type, class and length.
struct Set {
    bytes: Range<usize>,
    record_len: usize,
}

/// Rotates the addresses of type `rtype` among the first `count` of `records`.
pub(super) fn rotate(records: &mut [u8], count: u16, rtype: u16) {
    let Some(Set { bytes, record_len }) = find_set(records, count, rtype) else {
        return;
    };
    if bytes.len() > record_len {
        let first = fastrand::usize(..bytes.len() / record_len);
        records[bytes].rotate_left(first * record_len);
    }
}

/// Finds the first set of this type. No pointer leads into it, since a name that is repeated is no pointer's target.
fn find_set(records: &[u8], mut count: u16, rtype: u16) -> Option<Set> {
    let mut start = 0;
    let mut fields = skip_name(records, start)?;
    while be16(records, fields)? != rtype {
        count = count.checked_sub(1)?;
        start = record_end(records, start)?;
        fields = skip_name(records, start)?;
    }
    let record_len = record_end(records, start)? - start;
    let head = &records[start..fields + TYPE_AND_CLASS];
    let length_at = fields - start + RECORD_FIELDS - size_of::<u16>();
    let length = be16(&records[start..], length_at);
    let members = records[start..]
        .chunks_exact(record_len)
        .take(count.into())
        .take_while(|record| record.iter().zip(head).all(|(a, b)| a == b))
        .take_while(|record| be16(record, length_at) == length)
        .count();
    Some(Set {
        bytes: start..start + members * record_len,
        record_len,
    })
}
