//! Decides when files that were rejected are read again, and which rejections are logged.

use std::time::Duration;

use crate::clock::Now;

/// The first wait is longer than the two polls that it takes to notice a change.
const FIRST_WAIT: Duration = Duration::from_secs(1);
/// Reading a few files costs little, so files that have become good wait no longer than this.
const LONGEST_WAIT: Duration = Duration::from_secs(8);
/// Files that stay bad are mentioned in the log this often.
const REMIND_EVERY: Duration = Duration::from_secs(600);

/// The attempts to load one version of a set of files. Files can become good without being written, as when a
/// certificate's start comes or a key's permissions are mended.
#[derive(Debug, Default)]
pub(super) struct Retry {
    wait: Duration,
    due: Option<Now>,
    logged_at: Option<Now>,
}

/// Whether a rejection goes to the log.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Report {
    Log,
    Quiet,
}

impl Retry {
    /// When to read the files again, if they have been rejected.
    pub(super) fn due(&self) -> Option<Now> {
        self.due
    }

    /// Records a rejection, and doubles the wait.
    pub(super) fn rejected(&mut self, now: Now) -> Report {
        self.wait = (self.wait * 2).clamp(FIRST_WAIT, LONGEST_WAIT);
        self.due = Some(now + self.wait);
        if self
            .logged_at
            .is_some_and(|at| now.since(at) < REMIND_EVERY)
        {
            return Report::Quiet;
        }
        self.logged_at = Some(now);
        Report::Log
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bad_files_are_tried_for_ever_and_logged_every_10_minutes() {
        let mut retry = Retry::default();
        assert_eq!(retry.due(), None);
        let mut now = Now::from_millis(0);
        let mut tried = Vec::new();
        let mut logged = Vec::new();
        while now.millis() < 1_500_000 {
            tried.push(now.millis() / 1000);
            if retry.rejected(now) == Report::Log {
                logged.push(now.millis() / 1000);
            }
            now = retry.due().unwrap();
        }
        assert_eq!(tried[..7], [0, 1, 3, 7, 15, 23, 31]);
        assert_eq!(logged, [0, 607, 1207]);
    }
}
