//! The edge binary takes the router's flags, and none of a node's.

use std::process::Command;

fn refusal(args: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_shardns-router"))
        .args(args)
        .output()
        .unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn it_says_why_it_will_not_start() {
    assert!(refusal(&["--upstream", "127.0.0.1"]).contains("unexpected argument '--upstream'"));
    assert!(
        refusal(&["--set", "hot_answer.enabled=false"])
            .contains("the nearest valid key is hot_answers.enabled")
    );
}
