//! The router's cache: it never gives an answer that a node would not, and it serves on when it is cut off.

mod batches;
mod bounds;
mod cut_off;
mod fallback;
mod flush;
mod inspect;
mod scopes;
mod support;
mod ttls;
