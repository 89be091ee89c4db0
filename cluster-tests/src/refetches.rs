//! How many cached names an event has cost.

use std::collections::HashSet;

use crate::{Process, Upstream, dns};

/// Counts the names that an upstream is asked for from some moment on. A query that a node repeats counts once.
pub struct Refetches<'a> {
    upstream: &'a Upstream,
    earlier_requests: usize,
}

impl<'a> Refetches<'a> {
    pub fn from_now(upstream: &'a Upstream) -> Self {
        Self {
            upstream,
            earlier_requests: upstream.total(),
        }
    }

    /// Asks `server` for every name, and then prints and returns the percentage that has been fetched again.
    #[track_caller]
    pub fn measure(&self, event: &str, server: &Process, names: &[String]) -> f64 {
        assert!(!names.is_empty(), "there are no names to measure");
        server.resolve_all(names);
        let requests = self.upstream.requests();
        let fetched: HashSet<_> = requests[self.earlier_requests..]
            .iter()
            .map(|request| request.name())
            .collect();
        let count = names
            .iter()
            .filter(|name| fetched.contains(&dns::name(name)))
            .count();
        let percent = 100.0 * count as f64 / names.len() as f64;
        println!(
            "{event}: {count} of {} names fetched again ({percent:.1}%)",
            names.len()
        );
        percent
    }
}
