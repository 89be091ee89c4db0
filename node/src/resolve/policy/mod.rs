//! Policies: rules that answer a question themselves, after local data and ahead of the cache.
//!
//! A policy is a file with one function, and a line in [`POLICIES`].

mod hostnames;
mod special;

use super::outcome::Outcome;
use super::request::Request;
use crate::settings::Settings;

/// It gives the outcome for a request that it stops, and `None` for one that goes on.
type Policy = fn(&Settings, &Request<'_>) -> Option<Outcome>;

/// The first policy that gives an outcome decides.
const POLICIES: [Policy; 2] = [hostnames::check, special::check];

#[inline]
pub(super) fn check(settings: &Settings, request: &Request<'_>) -> Option<Outcome> {
    POLICIES.iter().find_map(|policy| policy(settings, request))
}
