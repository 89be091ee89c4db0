//! The shield's rules, and what it reports about them.

use shardns_proto::dns::Name;

use super::pattern::Pattern;

/// What to do with a name that is not cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    /// The name may go upstream.
    Pass,
    /// The name matches a pattern, or is a search-list miss over the rate: answer NXDOMAIN.
    Block,
    /// The zone's unknown names are over their rate: answer SERVFAIL.
    Limit,
}

/// What is done about one flood.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    /// The zone below which the flood's names lie.
    pub zone: Name,
    /// The pattern of the labels before `zone`, joined by dots. A rule without one limits the rate of all the
    /// zone's unknown names.
    pub pattern: Option<Pattern>,
}

impl Rule {
    /// Whether `name` lies below the zone and, if the rule has a pattern, matches it.
    pub fn covers(&self, name: &Name) -> bool {
        if name == &self.zone || !name.is_in(&self.zone) {
            return false;
        }
        match &self.pattern {
            Some(pattern) => pattern.matches(&prefix(name, &self.zone)),
            None => true,
        }
    }
}

/// A rule and how it is doing.
#[derive(Clone, Debug)]
pub struct RuleStatus {
    /// The rule itself.
    pub rule: Rule,
    /// Whether the rule is being applied to queries.
    pub active: bool,
    /// Whether this node's own traffic is above the rate, and not just another's.
    pub seen_here: bool,
    /// The number of queries that the rule has kept from the upstreams.
    pub blocked: u64,
}

/// What came of a fruitless query.
#[derive(Debug, Default)]
pub struct Noted {
    /// Whether an active pattern stands for the name, so that the name needs no entry of its own.
    pub covered: bool,
    /// The new rules that this query led to.
    pub learnt: Vec<Rule>,
}

/// The labels of `name` before `zone`, joined by dots.
pub(super) fn prefix(name: &Name, zone: &Name) -> Vec<u8> {
    let count = name.labels().count() - zone.labels().count();
    let labels: Vec<&[u8]> = name.labels().take(count).collect();
    labels.join(&b'.')
}
