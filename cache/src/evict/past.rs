//! The history that an entry brings to an eviction policy.

/// What is known of an entry when it enters.
#[derive(Clone, Copy)]
pub(crate) enum Past {
    /// Nothing is known but the hash of the entry's key.
    New(u64),
    /// The entry had a standing in a snapshot or on another node.
    Known {
        /// Whether the policy there protected the entry.
        hot: bool,
        /// How often the entry was asked for.
        uses: u8,
    },
}
