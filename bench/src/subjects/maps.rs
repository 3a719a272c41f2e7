//! The least that a hit with a ttl can cost on a ready-made map: one look-up and one reading of a
//! coarse clock. These have no coalescing and no stats, and but for the last no bound.

use std::sync::Arc;

use foldhash::fast::RandomState;
use rustix::time::{ClockId, clock_gettime};

use super::{Subject, TTL, origin};
use crate::keys::Key;

/// Seconds, as of the kernel's last timer tick. It is the clock that our hit reads.
#[inline]
fn now() -> u64 {
    #[cfg(target_os = "linux")]
    let clock = ClockId::MonotonicCoarse;
    #[cfg(not(target_os = "linux"))]
    let clock = ClockId::Monotonic;
    clock_gettime(clock).tv_sec as u64
}

#[derive(Clone, Copy)]
struct Entry {
    value: u64,
    expiry: u64,
}

impl Entry {
    fn load<K: Key + ?Sized>(key: &K) -> Self {
        Self {
            value: origin(key),
            expiry: now() + TTL.as_secs(),
        }
    }
}

/// A lock-free map.
pub struct Papaya<K: Key + ?Sized>(papaya::HashMap<K::Owned, Entry, RandomState>);

impl<K: Key + ?Sized> Papaya<K> {
    pub fn new() -> Self {
        Self(papaya::HashMap::default())
    }
}

impl<K: Key + ?Sized> Subject<K> for Papaya<K> {
    async fn call(&self, key: &K) -> u64 {
        let map = self.0.pin();
        if let Some(entry) = map.get(key).filter(|entry| now() < entry.expiry) {
            return entry.value;
        }
        let entry = Entry::load(key);
        map.insert(key.to_owned(), entry);
        entry.value
    }
}

/// What our store would be on that map, with no `unsafe`: the eviction policy and the flights share
/// each record, so the map's own entry points to it.
pub struct PapayaOfRecords<K: Key + ?Sized>(papaya::HashMap<K::Owned, Arc<Record>, RandomState>);

/// About as large as ours.
struct Record {
    entry: Entry,
    _rest: [u32; 16],
}

impl<K: Key + ?Sized> PapayaOfRecords<K> {
    pub fn new() -> Self {
        Self(papaya::HashMap::default())
    }
}

impl<K: Key + ?Sized> Subject<K> for PapayaOfRecords<K> {
    async fn call(&self, key: &K) -> u64 {
        let map = self.0.pin();
        if let Some(record) = map.get(key).filter(|record| now() < record.entry.expiry) {
            return record.entry.value;
        }
        let (entry, _rest) = (Entry::load(key), [0; 16]);
        map.insert(key.to_owned(), Arc::new(Record { entry, _rest }));
        entry.value
    }
}

/// A map of shards, each behind a read-write lock.
pub struct DashMap<K: Key + ?Sized>(dashmap::DashMap<K::Owned, Entry, RandomState>);

impl<K: Key + ?Sized> DashMap<K> {
    pub fn new() -> Self {
        Self(dashmap::DashMap::default())
    }
}

impl<K: Key + ?Sized> Subject<K> for DashMap<K> {
    async fn call(&self, key: &K) -> u64 {
        if let Some(entry) = self.0.get(key).filter(|entry| now() < entry.expiry) {
            return entry.value;
        }
        let entry = Entry::load(key);
        self.0.insert(key.to_owned(), entry);
        entry.value
    }
}

/// The fastest peer on one thread, given what a ttl takes.
pub struct QuickWithClock<K: Key + ?Sized>(quick_cache::sync::Cache<K::Owned, Entry>);

impl<K: Key + ?Sized> QuickWithClock<K> {
    pub fn new(capacity: usize) -> Self {
        Self(quick_cache::sync::Cache::new(capacity))
    }
}

impl<K: Key + ?Sized> Subject<K> for QuickWithClock<K> {
    async fn call(&self, key: &K) -> u64 {
        if let Some(entry) = self.0.get(key).filter(|entry| now() < entry.expiry) {
            return entry.value;
        }
        let entry = Entry::load(key);
        self.0.insert(key.to_owned(), entry);
        entry.value
    }
}
