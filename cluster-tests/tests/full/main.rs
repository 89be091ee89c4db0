//! Clusters whose caches are full, as they are after a day. With `--nocapture` each test prints its figures.

mod copies;
