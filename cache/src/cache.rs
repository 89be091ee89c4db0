//! The cache: shards behind locks of their own, and the work that is done on them in slices.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};
use shardns_proto::dns::{Answer, Name, Question};

use crate::entry::{Slot, Tick, tick};
use crate::index::{Activity, KeyList, StaticTrie};
use crate::shard::{Budget, Shard};
use crate::{Found, Key, MAX_TTL, Millis, Policy, Record, Verdict, ViewId};

/// The slots that background work visits under one hold of a lock: a few microseconds' worth.
const SLICE: usize = 64;
/// The memory that each shard aims for. It bounds the time and the room that one merge takes.
const SHARD_BYTES: usize = 4 << 20;
/// With fewer entries than this in a shard, chance would fill some shards well before others.
const MIN_SHARD_ENTRIES: usize = 4096;

/// The bounds of a cache.
#[derive(Clone, Copy, Debug)]
pub struct Sizing {
    pub max_memory: usize,
    pub max_entries: Option<usize>,
    pub policy: Policy,
    /// The part of either bound that standby copies may take.
    pub standby_percent: u8,
}

/// Totals over all shards.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Standby copies are not counted here.
    pub entries: usize,
    pub standby: usize,
    pub bytes: usize,
    pub inserts: u64,
    pub evictions: u64,
    pub merges: u64,
}

/// Where a scan stands.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    shard: usize,
    slot: usize,
}

/// Keeps each lock on cache lines of its own.
#[repr(align(128))]
struct Padded(Mutex<Shard>);

/// A bounded map from questions to answers, shared by all workers.
pub struct Cache {
    shards: Box<[Padded]>,
    /// Room is set aside for one merge at a time.
    merging: Mutex<()>,
    merges: AtomicU64,
}

impl Cache {
    pub fn new(sizing: Sizing) -> Self {
        let entries = sizing.max_entries.unwrap_or(usize::MAX);
        let count = (sizing.max_memory / SHARD_BYTES)
            .clamp(8, 256)
            .min(entries / MIN_SHARD_ENTRIES)
            .max(1);
        let budget = |index| Budget {
            // One more share is the room for a merge. Offsets in a merge have 32 bits.
            bytes: (sizing.max_memory / (count + 1)).min(u32::MAX as usize),
            entries: entries / count + usize::from(index < entries % count),
            standby_percent: sizing.standby_percent.into(),
        };
        let shards = (0..count)
            .map(|index| Padded(Mutex::new(Shard::new(sizing.policy, budget(index)))))
            .collect();
        Self {
            shards,
            merging: Mutex::default(),
            merges: AtomicU64::new(0),
        }
    }

    /// Looks `key` up for a client, which counts as a use. `read` runs under the shard's lock.
    pub fn get<R>(&self, key: &Key, now: Millis, read: impl FnOnce(Found<'_>) -> R) -> R {
        let mut shard = self.shard(key);
        let Some(id) = shard.find(key) else {
            return read(Found::Absent);
        };
        let refresh = shard.touch(id, now);
        read(shard.found(id, now, refresh))
    }

    /// Looks `key` up without counting a use.
    pub fn peek<R>(&self, key: &Key, now: Millis, read: impl FnOnce(Found<'_>) -> R) -> R {
        let mut shard = self.shard(key);
        read(
            shard
                .find(key)
                .map_or(Found::Absent, |id| shard.found(id, now, false)),
        )
    }

    /// Stores an answer that `askers` clients waited for. With a `ttl` of 0 it only displaces what was held.
    pub fn insert(&self, key: &Key, answer: &[u8], ttl: u32, askers: usize, now: Millis) {
        let ttl = ttl.min(MAX_TTL);
        let mut slot = Slot::new(
            key.bytes(),
            answer,
            ttl,
            tick(now + Millis::from(ttl) * 1000),
        );
        slot.uses = askers.try_into().unwrap_or(u8::MAX);
        let mut shard = self.shard(key);
        match shard.find(key) {
            Some(id) if ttl == 0 => shard.remove(id),
            Some(id) => shard.replace(id, slot, now),
            None if ttl == 0 => {}
            None => add(&mut shard, slot, None, now),
        }
    }

    /// Records that no upstream answered, for `ttl` seconds. An answer that expired after `usable_since` stays.
    pub fn insert_failure(&self, key: &Key, ttl: u32, usable_since: Millis, now: Millis) {
        let ttl = ttl.min(MAX_TTL);
        let until = tick(now + Millis::from(ttl) * 1000);
        let failure = || Slot::new(key.bytes(), Answer::FAILURE, ttl, until);
        let mut shard = self.shard(key);
        let Some(id) = shard.find(key) else {
            return add(&mut shard, failure(), None, now);
        };
        let slot = &mut shard.slots[id as usize];
        if slot.has_data() && slot.expires > tick(usable_since) {
            // A failed refresh is tried again when half of the time left has passed.
            slot.set_hold(until.max(tick(now).midpoint(slot.expires)), true);
        } else {
            shard.replace(id, failure(), now);
        }
    }

    /// Stores an entry from another cache, unless a newer one is held. False means that it is malformed.
    pub fn import(&self, record: &Record<'_>, now: Millis) -> bool {
        let key = Key::new(record.view, &record.question);
        let Some(slot) = slot_of(&key, record, now) else {
            return false;
        };
        let mut shard = self.shard(&key);
        let Some(id) = shard.find(&key) else {
            add(&mut shard, slot, Some(record.hot), now);
            return true;
        };
        if !record.standby {
            shard.set_standby(id, false, now);
        }
        let held = &shard.slots[id as usize];
        if !held.has_data() || held.fetched() < slot.fetched() {
            shard.replace(id, slot, now);
        }
        true
    }

    /// Gives a name that will be resolved soon its place in the index. False means that its shard is full.
    pub fn reserve(&self, key: &Key, now: Millis) -> bool {
        let slot = Slot::new(key.bytes(), &[], 0, Tick::MAX);
        let mut shard = self.shard(key);
        if shard.find(key).is_some() {
            return true;
        }
        // The answer will need room too.
        let fits = !shard.is_over(slot.heap_bytes() + 32 * shard.tally.reserved, 1);
        if fits {
            add(&mut shard, slot, None, now);
        }
        fits
    }

    /// Frees the reserved places that got no answer.
    pub fn drop_reserved(&self) {
        let mut cursor = Cursor::default();
        while self.slice(&mut cursor, |shard, id| {
            let slot = &shard.slots[id as usize];
            if !slot.is_free() && slot.answer().is_empty() {
                shard.remove(id);
            }
        }) {}
    }

    /// Visits every entry of `name`, in all views.
    pub fn visit_name(
        &self,
        name: &Name,
        now: Millis,
        mut visit: impl FnMut(&Record<'_>) -> Verdict,
    ) {
        let key = Key::new(ViewId::default(), &Question::new(name.clone(), 0));
        let mut shard = self.shard(&key);
        for id in shard.index.with_prefix(key.name_prefix(), &shard.slots) {
            judge(&mut shard, id, now, &mut visit);
        }
    }

    /// Visits the next few entries, and says whether there are more. A whole scan meets every entry that outlasts it.
    pub fn scan(
        &self,
        cursor: &mut Cursor,
        now: Millis,
        mut visit: impl FnMut(&Record<'_>) -> Verdict,
    ) -> bool {
        self.slice(cursor, |shard, id| judge(shard, id, now, &mut visit))
    }

    /// Visits every entry, a slice at a time.
    pub fn scan_all(&self, now: Millis, mut visit: impl FnMut(&Record<'_>) -> Verdict) {
        let mut cursor = Cursor::default();
        while self.scan(&mut cursor, now, &mut visit) {}
    }

    /// Like [`Self::scan`], over the entries that became popular, or are popular and changed, since the last such scan.
    pub fn scan_changed(&self, cursor: &mut Cursor, mut visit: impl FnMut(&Record<'_>)) -> bool {
        let Some(Padded(shard)) = self.shards.get(cursor.shard) else {
            return false;
        };
        let mut shard = shard.lock();
        for _ in 0..SLICE {
            let Some(id) = shard.changed.pop() else { break };
            shard.record(id).inspect(&mut visit);
        }
        cursor.slot += SLICE;
        if shard.changed.len() == 0 || cursor.slot >= shard.slots.len() {
            *cursor = Cursor {
                shard: cursor.shard + 1,
                slot: 0,
            };
        }
        true
    }

    /// Removes the entries that expired at or before `limit`, a few under each hold of a lock.
    pub fn sweep(&self, limit: Millis) {
        for Padded(shard) in &self.shards {
            let mut more = true;
            while more {
                let mut shard = shard.lock();
                more = (0..SLICE / 4).all(|_| shard.remove_expired(limit));
                MutexGuard::unlock_fair(shard);
            }
        }
    }

    /// Rebuilds the static tries whose dynamic ones have passed the threshold, which is lower in a quiet cache.
    pub fn merge(&self, activity: Activity) {
        for Padded(shard) in &self.shards {
            let guard = shard.lock();
            let wanted = guard.index.wants_merge(guard.tally.used, activity);
            drop(guard);
            if wanted {
                self.merge_shard(shard);
            }
        }
    }

    pub fn stats(&self) -> Stats {
        let mut stats = Stats {
            merges: self.merges.load(Ordering::Relaxed),
            ..Stats::default()
        };
        for Padded(shard) in &self.shards {
            let shard = shard.lock();
            stats.entries += shard.tally.used - shard.tally.reserved - shard.standby.len();
            stats.standby += shard.standby.len();
            stats.bytes += shard.bytes();
            stats.inserts += shard.tally.inserts;
            stats.evictions += shard.tally.evictions;
        }
        stats
    }

    /// Returns the slots that repeat another's key.
    fn merge_shard(&self, shard: &Mutex<Shard>) -> Vec<u32> {
        let _one_at_a_time = self.merging.lock();
        let mut guard = shard.lock();
        guard.index.freeze();
        let (slots, used, key_bytes) = (guard.slots.len(), guard.tally.used, guard.tally.key_bytes);
        drop(guard);
        let mut keys = KeyList::with_capacity(used + used / 16, key_bytes + key_bytes / 16);
        for start in (0..slots).step_by(SLICE) {
            let guard = shard.lock();
            let slice = guard.slots.iter().enumerate().skip(start).take(SLICE);
            slice
                .filter(|(_, slot)| !slot.is_free())
                .for_each(|(id, slot)| keys.push(slot.key(), id as u32));
            MutexGuard::unlock_fair(guard);
        }
        let (trie, repeats) = StaticTrie::build(keys);
        let old = shard.lock().index.install(trie);
        drop(old);
        self.merges.fetch_add(1, Ordering::Relaxed);
        repeats
    }

    fn slice(&self, cursor: &mut Cursor, mut visit: impl FnMut(&mut Shard, u32)) -> bool {
        let Some(Padded(shard)) = self.shards.get(cursor.shard) else {
            return false;
        };
        let mut shard = shard.lock();
        let end = shard.slots.len().min(cursor.slot + SLICE);
        (cursor.slot..end).for_each(|id| visit(&mut shard, id as u32));
        let next_shard = Cursor {
            shard: cursor.shard + 1,
            slot: 0,
        };
        *cursor = if end < shard.slots.len() {
            Cursor {
                slot: end,
                ..*cursor
            }
        } else {
            next_shard
        };
        MutexGuard::unlock_fair(shard);
        true
    }

    #[inline]
    fn shard(&self, key: &Key) -> MutexGuard<'_, Shard> {
        // Placement in the cluster uses the hash's lower 41 bits, so those are not even on one node.
        self.shards[(((key.name_hash >> 48) * self.shards.len() as u64) >> 16) as usize]
            .0
            .lock()
    }
}

/// Fills a new cache, and indexes everything at once at the end.
pub struct Loader(Cache);

impl Loader {
    pub fn new(sizing: Sizing) -> Self {
        Self(Cache::new(sizing))
    }

    /// Adds an entry. False means that it is malformed.
    pub fn add(&mut self, record: &Record<'_>, now: Millis) -> bool {
        let key = Key::new(record.view, &record.question);
        slot_of(&key, record, now)
            .map(|slot| self.0.shard(&key).add(slot, Some(record.hot), now))
            .is_some()
    }

    pub fn finish(self) -> Cache {
        for Padded(shard) in self
            .0
            .shards
            .iter()
            .filter(|shard| shard.0.lock().tally.used > 0)
        {
            self.0
                .merge_shard(shard)
                .into_iter()
                .for_each(|repeat| shard.lock().remove(repeat));
        }
        self.0
    }
}

fn add(shard: &mut Shard, slot: Slot, hot: Option<bool>, now: Millis) {
    if let Some(id) = shard.add(slot, hot, now) {
        shard.index.insert(id, &shard.slots);
    }
}

fn judge(shard: &mut Shard, id: u32, now: Millis, visit: &mut impl FnMut(&Record<'_>) -> Verdict) {
    let verdict = shard
        .record(id)
        .map_or(Verdict::Keep, |record| visit(&record));
    shard.apply(id, verdict, now);
}

fn slot_of(key: &Key, record: &Record<'_>, now: Millis) -> Option<Slot> {
    Answer::parse(record.answer)
        .filter(|_| record.answer != Answer::FAILURE && record.ttl <= MAX_TTL)?;
    let expires = tick(record.expires.min(now + Millis::from(record.ttl) * 1000));
    let mut slot = Slot::new(key.bytes(), record.answer, record.ttl, expires);
    (slot.uses, slot.standby) = (record.uses, record.standby);
    Some(slot)
}
