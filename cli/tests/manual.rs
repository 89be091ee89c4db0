//! The shipped examples load, and the manual covers every key.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use shardns_server::config::Source;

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
    let (folder, mut configs) = (tempfile::tempdir().unwrap(), Vec::new());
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
