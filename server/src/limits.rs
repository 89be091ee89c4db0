//! Bounds that all workers share.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use crate::clock::Now;
use crate::observe::Counter;

/// An amount of something, such as bytes or queries, of which parts are lent out.
pub struct Budget {
    limit: usize,
    used: AtomicUsize,
    refusals: Counter,
}

/// A part of a [`Budget`], returned when it is dropped.
pub struct Grant(Arc<Budget>, usize);

impl Budget {
    pub fn new(limit: usize, refusals: Counter) -> Arc<Self> {
        Arc::new(Self {
            limit,
            used: AtomicUsize::new(0),
            refusals,
        })
    }

    /// Lends `amount` out, or counts a refusal.
    pub fn take(self: &Arc<Self>, amount: usize) -> Option<Grant> {
        let taken = self.used.fetch_update(Relaxed, Relaxed, |used| {
            Some(used + amount).filter(|&sum| sum <= self.limit)
        });
        taken
            .map(|_| Grant(self.clone(), amount))
            .map_err(|_| self.refusals.add())
            .ok()
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }
}

impl Grant {
    /// Takes `more` from the same budget, and says whether there was that much.
    pub fn grow(&mut self, more: usize) -> bool {
        self.0
            .take(more)
            .map(|mut extra| self.1 += std::mem::take(&mut extra.1))
            .is_some()
    }

    pub(crate) fn amount(&self) -> usize {
        self.1
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.0.used.fetch_sub(self.1, Relaxed);
    }
}

/// What counts as one client: an IPv4 address, or the /64 that one IPv6 host can draw addresses from.
fn client_key(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits() >> 64 << 64,
    }
}

/// Counts connections, in all and by client.
pub struct Connections {
    all: Arc<Budget>,
    per_client: usize,
    clients: Mutex<HashMap<u128, usize>>,
}

/// One connection's place in [`Connections`].
pub struct Permit {
    table: Arc<Connections>,
    client: u128,
    _grant: Grant,
}

impl Connections {
    pub fn new(limit: usize, per_client: usize) -> Arc<Self> {
        Arc::new(Self {
            all: Budget::new(limit, Counter::LimitConnections),
            per_client,
            clients: Mutex::default(),
        })
    }

    pub fn admit(self: &Arc<Self>, address: IpAddr) -> Option<Permit> {
        let (_grant, client) = (self.all.take(1)?, client_key(address));
        let mut clients = self.clients.lock();
        let count = clients.entry(client).or_default();
        if *count >= self.per_client {
            Counter::LimitClientConnections.add();
            return None;
        }
        *count += 1;
        Some(Permit {
            table: self.clone(),
            client,
            _grant,
        })
    }

    pub fn open(&self) -> usize {
        self.all.used()
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut clients = self.table.clients.lock();
        if let Some(count @ 2..) = clients.remove(&self.client) {
            clients.insert(self.client, count - 1);
        }
    }
}

/// Clients that share a place in the table share a rate; the hash's seed is random, so nobody can arrange that.
const RATE_PLACES: usize = 1 << 16;
const BURST_NANOS: u64 = 1_000_000_000;
/// A large batch is let through and paid for afterwards, but for no longer than this.
const MAX_DEBT_NANOS: u64 = 10_000_000_000;

/// A rate for each client, in a table of fixed size.
pub(crate) struct RateLimit {
    nanos_per_query: u64,
    seed: u64,
    /// When each client will have paid for what it has asked.
    paid_at: Box<[AtomicU64]>,
}

impl RateLimit {
    pub(crate) fn new(per_second: u32) -> Self {
        let paid_at = (0..RATE_PLACES).map(|_| AtomicU64::new(0)).collect();
        Self {
            nanos_per_query: BURST_NANOS / u64::from(per_second),
            seed: rand::random(),
            paid_at,
        }
    }

    pub(crate) fn admit(&self, address: IpAddr, queries: usize, now: Now) -> bool {
        let hash =
            xxhash_rust::xxh3::xxh3_64_with_seed(&client_key(address).to_ne_bytes(), self.seed);
        let (now, cost) = (
            now.micros() * 1000,
            (self.nanos_per_query * queries as u64).min(MAX_DEBT_NANOS),
        );
        let charge = |paid_at: u64| (paid_at < now + BURST_NANOS).then(|| paid_at.max(now) + cost);
        self.paid_at[hash as usize % RATE_PLACES]
            .fetch_update(Relaxed, Relaxed, charge)
            .is_ok()
    }
}
