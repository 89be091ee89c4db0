//! The shipped examples load, and the manual covers every key and says which ones reload.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use shardns_server::config::{Config, OnChange, Source};

fn project(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(file)
}

fn shardns(folder: &Path, args: &[&str]) {
    let output = Command::new(env!("CARGO_BIN_EXE_shardns"))
        .current_dir(folder)
        .args(args)
        .output()
        .unwrap();
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{args:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
}

#[test]
fn every_example_passes_the_check() {
    let folder = tempfile::tempdir().unwrap();
    let mut configs = Vec::new();
    for file in fs::read_dir(project("examples"))
        .unwrap()
        .map(Result::unwrap)
    {
        fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
        configs.extend(
            file.file_name()
                .into_string()
                .ok()
                .filter(|name| name.ends_with(".yaml")),
        );
    }
    assert!(!configs.is_empty());
    shardns(folder.path(), &["certs"]);
    for config in &configs {
        shardns(folder.path(), &["check", config]);
        shardns(folder.path(), &["check", "--role", "router", config]);
    }
}

#[test]
fn the_manual_lists_every_key() {
    let manual = fs::read_to_string(project("docs/configuration.md")).unwrap();
    let missing = Source::keys()
        .into_iter()
        .filter(|key| !manual.contains(&format!("`{key}`")))
        .collect::<Vec<_>>();
    assert_eq!(missing, [""; 0]);
}

#[test]
fn the_manual_marks_exactly_the_keys_that_reload() {
    let manual = fs::read_to_string(project("docs/configuration.md")).unwrap();
    let mut marked = BTreeSet::new();
    for (mark, _) in manual.match_indices('↻') {
        // A mark belongs to the key in backticks before it. The sentence that explains the mark has no such key.
        if let Some(before) = manual[..mark].trim_end().strip_suffix('`') {
            let (_, key) = before.rsplit_once('`').unwrap();
            marked.insert(key.to_owned());
        }
    }
    let reloading: BTreeSet<String> = Config::keys()
        .into_iter()
        .filter(|key| key.on_change == OnChange::Reload)
        .map(|key| key.name)
        .collect();
    let unmarked: Vec<_> = reloading.difference(&marked).collect();
    assert!(
        unmarked.is_empty(),
        "these keys reload but lack ↻: {unmarked:?}"
    );
    let wrongly_marked: Vec<_> = marked.difference(&reloading).collect();
    assert!(
        wrongly_marked.is_empty(),
        "these keys have ↻ but do not reload: {wrongly_marked:?}"
    );
}
