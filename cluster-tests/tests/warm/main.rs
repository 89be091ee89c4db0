//! The cache's size and policy, and the ways in which a node starts warm.

mod formats;
mod hot_names;
mod lists;
mod replay;
mod sizing;
mod snapshot;
mod stored;
mod support;
