//! The reader's side of a store.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{Shard, Store, hot};
use crate::base::key::Key;
use crate::base::striped::increment;
use crate::model::Entry;

/// One hit in so many gets a shortcut, so the keys that have one are mostly hot. It is a prime, so
/// that a loop over a few keys reaches them all.
const HITS_PER_SHORTCUT: u64 = 31;

#[derive(Default)]
pub(super) struct Hits {
    fresh: AtomicU64,
    stale: AtomicU64,
}

/// An entry that a reader has found. Any store may be used while it is held, this one too.
pub(crate) struct Reading {
    source: Source,
    /// Of its key.
    pub(crate) hash: u64,
}

enum Source {
    Shortcut(hot::InUse),
    Shard(Entry),
}

impl Reading {
    #[inline(always)]
    pub(crate) fn entry(&self) -> &Entry {
        match &self.source {
            Source::Shortcut(entry) => entry.as_ref().expect("it is in use"),
            Source::Shard(entry) => entry,
        }
    }
}

impl<S: Default> Store<S> {
    /// Finds a key's entry.
    #[inline(always)]
    pub(crate) fn read(&self, key: &Key) -> Option<Reading> {
        let hash = self.hash(key);
        let shard = self.shard(hash);
        let source = match hot::find(shard.id(), hash, key) {
            Some(shortcut) => Source::Shortcut(shortcut),
            None => Source::Shard(self.read_shard(shard, hash, key)?),
        };
        Some(Reading { source, hash })
    }

    #[inline(never)]
    fn read_shard(&self, shard: &Shard<S>, hash: u64, key: &Key) -> Option<Entry> {
        // Declared first, so that it is dropped after the lock.
        let _displaced;
        let contents = shard.0.read();
        let entry = (contents.entries).find(hash, |entry| entry.meta().key == *key)?;
        if self.hits.own().total().is_multiple_of(HITS_PER_SHORTCUT) {
            if !self.has_shortcuts.load(Relaxed) {
                self.has_shortcuts.store(true, Relaxed);
            }
            _displaced = hot::add(shard.id(), hash, entry);
        }
        Some(entry.clone())
    }

    /// Tells the stats and the eviction policy that an entry was served.
    #[inline(always)]
    pub(crate) fn count_hit(&self, entry: &Entry, is_stale: bool) {
        self.touch(entry.meta());
        let hits = self.hits.own();
        increment(if is_stale { &hits.stale } else { &hits.fresh });
    }

    /// Fresh and stale hits so far.
    pub(crate) fn hits(&self) -> (u64, u64) {
        let fresh = self.hits.iter().map(|hits| hits.fresh.load(Relaxed));
        let stale = self.hits.iter().map(|hits| hits.stale.load(Relaxed));
        (fresh.sum(), stale.sum())
    }
}

impl Hits {
    #[inline]
    fn total(&self) -> u64 {
        self.fresh.load(Relaxed) + self.stale.load(Relaxed)
    }
}
