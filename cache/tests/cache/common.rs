//! Numbered names, and answers that carry a number.

use shardns_cache::{Cache, Found, Key, Millis, Policy, Record, Sizing, ViewId};
use shardns_proto::dns::{Answer, Name, Question};

pub(crate) const POLICIES: [Policy; 3] = [Policy::Lirs, Policy::Lru, Policy::Heat];
pub(crate) const TTL: u32 = 3600;

pub(crate) fn sizing(policy: Policy, max_entries: Option<usize>) -> Sizing {
    Sizing {
        max_memory: 32 << 20,
        max_entries,
        policy,
        standby_percent: 25,
    }
}

pub(crate) fn question(number: u32) -> Question {
    Question::new(
        Name::from_host(format!("h{number}.z{}.example", number % 7).as_bytes()).unwrap(),
        1,
    )
}

pub(crate) fn key(number: u32) -> Key {
    Key::new(ViewId::default(), &question(number))
}

/// An entry whose one address is `value`.
pub(crate) fn answer(value: u32) -> Vec<u8> {
    [
        &[0x20, 1, 1, 0xc0, 12, 0, 0, 0, 60][..],
        &value.to_be_bytes(),
    ]
    .concat()
}

/// The value of a fresh answer.
pub(crate) fn value(found: Found<'_>) -> Option<u32> {
    if let Found::Fresh { answer, .. } = found {
        answer.address().map(u32::from)
    } else {
        None
    }
}

/// A record that was fetched at time 0.
pub(crate) fn record(question: Question, answer: &[u8]) -> Record<'_> {
    let (view, expires) = (ViewId::default(), Millis::from(TTL) * 1000);
    Record {
        view,
        question,
        answer,
        ttl: TTL,
        expires,
        uses: 1,
        hot: false,
        standby: false,
    }
}

/// Asks as a client does, stores the answer on a miss, and says whether it was a hit.
pub(crate) fn ask(cache: &Cache, number: u32, now: Millis) -> bool {
    let key = key(number);
    let found = cache
        .get(&key, now, value)
        .inspect(|&found| assert_eq!(found, number));
    if found.is_none() {
        cache.insert(&key, &answer(number), TTL, 1, now);
    }
    found.is_some()
}

/// How many of `numbers` have a fresh answer at time 0.
pub(crate) fn held(cache: &Cache, numbers: std::ops::Range<u32>) -> usize {
    numbers
        .filter(|&number| cache.peek(&key(number), 0, value) == Some(number))
        .count()
}

/// The value of a record's answer.
pub(crate) fn number_of(record: &Record<'_>) -> u32 {
    let answer = Answer::parse(record.answer).unwrap();
    answer.address().unwrap().into()
}
