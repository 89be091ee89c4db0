//! What these tests share.

use std::fs;
use std::path::Path;

use cluster_tests::{Process, Transport, Upstream, address_of};
use serde_json::Value;

pub(crate) const ENTRIES: &str = "shardns_cache_entries";

pub(crate) fn fixture(file: &str) -> Vec<u8> {
    fs::read(
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/fixtures")
            .join(file),
    )
    .unwrap()
}

/// Asks for every name, checks its address, and returns the number that went to `upstream`.
#[track_caller]
pub(crate) fn fetched(node: &Process, upstream: &Upstream, names: &[String]) -> usize {
    let (client, before) = (node.batch(Transport::Tcp), upstream.total());
    for names in names.chunks(500) {
        for (name, value) in names.iter().zip(client.resolve(names).values) {
            assert_eq!(value, address_of(name), "{name}");
        }
    }
    upstream.total() - before
}

pub(crate) fn dump(node: &Process) -> Vec<Value> {
    node.cli(&["dump", "--json"])
        .success()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// UTF-16 with the given byte order.
pub(crate) fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}
