//! Nodes and paths that fail in part: no query is lost while some node can answer.

mod links;
mod watch;
