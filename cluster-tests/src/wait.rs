//! Waiting for conditions.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long anything may take before a test fails: generous, for debug binaries on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls until `holds`, and panics naming `what` if it never does.
#[track_caller]
pub fn wait_for(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for_some(what, || holds().then_some(()));
}

/// Polls until `probe` gives a value.
#[track_caller]
pub fn wait_for_some<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    wait_within(PATIENCE, what, probe)
}

/// Polls until `probe` gives a value, for at most `limit`.
#[track_caller]
pub fn wait_within<T>(limit: Duration, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(
            start.elapsed() < limit,
            "waited {limit:?} in vain for {what}"
        );
        sleep((start.elapsed() / 8).clamp(Duration::from_millis(5), Duration::from_millis(100)));
    }
}
