//! Where a node is in its life.

use tokio::sync::watch;

/// The phases in their order. A node never goes back to an earlier one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    #[default]
    Starting,
    Serving,
    Draining,
    /// The node's entries are handed over, and it is dead in the table.
    Drained,
}

/// The node's present phase. All clones share it.
#[derive(Clone, Default)]
pub(crate) struct Lifecycle(watch::Sender<Phase>);

impl Lifecycle {
    pub(crate) fn phase(&self) -> Phase {
        *self.0.borrow()
    }

    /// Moves on to `phase`, unless the node is there or beyond it already.
    pub(crate) fn advance(&self, phase: Phase) {
        self.0.send_if_modified(|present| {
            let is_later = phase > *present;
            if is_later {
                *present = phase;
            }
            is_later
        });
    }

    /// Waits until the node is in `phase` or beyond it.
    pub(crate) async fn reached(&self, phase: Phase) {
        let mut phases = self.0.subscribe();
        // This fails only when the sender is gone, and `self` is the sender.
        let _ = phases.wait_for(|present| *present >= phase).await;
    }
}
