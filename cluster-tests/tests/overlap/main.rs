//! The cache stays warm when it is full, and when changes overlap. With `--nocapture` each test prints its figure.

mod addresses;
mod drains;
mod joins;
mod restarts;
mod settings;
mod support;
