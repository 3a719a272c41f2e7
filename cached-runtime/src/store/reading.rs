//! The reader's side of a store.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{Store, hot};
use crate::base::key::Key;
use crate::base::striped::increment;
use crate::model::{Entry, Meta};

/// One hit in so many gets a shortcut, so the keys that have one are mostly hot. It is a prime, so
/// that a loop over a few keys reaches them all.
const HITS_PER_SHORTCUT: u64 = 31;

#[derive(Default)]
pub(super) struct Hits {
    fresh: AtomicU64,
    stale: AtomicU64,
}

impl<S: Default> Store<S> {
    /// This thread's shortcut to a key's entry, if it has one. Any store may be used while that is
    /// held, this one too.
    #[inline(always)]
    pub(crate) fn read_hot(&self, hash: u64, key: &Key) -> Option<hot::InUse> {
        hot::find(self.shard(hash).id(), hash, key)
    }

    /// Finds a key's entry in its shard.
    #[inline(never)]
    pub(crate) fn read_shard(&self, hash: u64, key: &Key) -> Option<Entry> {
        // Declared first, so that it is dropped after the lock.
        let _displaced;
        let shard = self.shard(hash);
        let contents = shard.0.read();
        let entry = (contents.entries).find(hash, |entry| entry.meta().key == *key)?;
        // The clone below holds up every later load, so the entry's other cache line is asked for first.
        std::hint::black_box(entry.meta().is_plain());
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
    pub(crate) fn count_hit(&self, meta: &Meta, is_stale: bool) {
        self.touch(meta);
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
