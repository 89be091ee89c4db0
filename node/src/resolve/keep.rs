//! Puts an upstream's answer into the cache.
//!
//! An upstream that is itself a cache gives only what is left of a TTL, so a refresh gains no time until
//! the upstream's own entry has expired. Such an entry gets a grace, in which it is given while it is fetched again.

use shardns_cache::{Cache, Found, Key, Lifetime, Millis};
use shardns_proto::dns::{self, Answer, Question, Ttl};

use super::flights::Flight;

/// TTLs are whole seconds, so an upstream's one expiry shows as times that are this far apart.
const SAME_EXPIRY: Millis = 1500;

/// Stores the answer to `flight` for `ttl` seconds, and returns its lifetime if it is kept.
pub(super) fn keep(
    cache: &Cache,
    key: &Key,
    flight: &Flight,
    fresh: &[u8],
    ttl: u32,
    now: Millis,
) -> Option<Lifetime> {
    let held = cache.peek(key, now, |found| {
        compare(found, &flight.question, fresh, ttl, now)
    });
    let lifetime = if held.stays {
        None
    } else {
        cache.insert(key, fresh, ttl, flight.askers(), now)
    };
    if held.is_counting_down {
        cache.grant_grace(key, now);
    }
    lifetime
}

/// How a new answer relates to the entry that is held.
#[derive(Default)]
struct Comparison {
    /// The answer has TTL 0 and the same data, so the entry is still good for stale use.
    stays: bool,
    /// The answer expires when the entry does.
    is_counting_down: bool,
}

fn compare(
    found: Found<'_>,
    question: &Question,
    fresh: &[u8],
    ttl: u32,
    now: Millis,
) -> Comparison {
    let (answer, is_counting_down) = match found {
        Found::Fresh {
            answer, lifetime, ..
        } => {
            let expires = now + Millis::from(ttl) * 1000;
            let gains_no_time = expires <= lifetime.expires + SAME_EXPIRY;
            (answer, ttl < lifetime.ttl && gains_no_time)
        }
        // Some caches round their last second up.
        Found::Stale { answer, grace, .. } => (answer, grace.is_some() && ttl <= 1),
        Found::Absent => return Comparison::default(),
    };
    Comparison {
        stays: ttl == 0 && has_same_data(question, &answer, fresh),
        is_counting_down,
    }
}

/// Whether both have the same code and answer records, whatever their TTLs and order.
fn has_same_data(question: &Question, held: &Answer<'_>, fresh: &[u8]) -> bool {
    let data = |answer: &Answer<'_>| {
        let records = dns::answer_records(question, answer, Ttl::Fixed(0))?;
        let mut records = Vec::from_iter(
            records
                .into_iter()
                .map(|record| (record.name, record.rtype, record.data)),
        );
        records.sort();
        Some((answer.rcode(), answer.is_authentic(), records))
    };
    let new = Answer::parse(fresh).and_then(|answer| data(&answer));
    new.is_some() && new == data(held)
}
