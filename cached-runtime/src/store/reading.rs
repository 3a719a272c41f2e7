//! The reader's side of a store.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::hot::InUse;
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

/// An entry that a reader holds. Any store may be used meanwhile, this one too.
pub(crate) enum Found {
    ByShortcut(InUse),
    InShard(Entry),
}

impl Found {
    #[inline(always)]
    pub(crate) fn entry(&self) -> &Entry {
        match self {
            Self::ByShortcut(shortcut) => shortcut.as_ref().expect("it is live"),
            Self::InShard(entry) => entry,
        }
    }
}

impl<S: Default> Store<S> {
    /// This thread's shortcut for a hash, if it has one. It may lead to another key's entry.
    #[inline(always)]
    pub(crate) fn shortcut(&self, hash: u64) -> Option<InUse> {
        self.shortcuts.find(hash)
    }

    #[inline(always)]
    pub(crate) fn find(&self, hash: u64, key: &Key) -> Option<Found> {
        let is_key = |entry: &Entry| entry.meta().key == *key;
        if let Some(shortcut) = self
            .shortcut(hash)
            .filter(|it| it.as_ref().is_some_and(is_key))
        {
            return Some(Found::ByShortcut(shortcut));
        }
        // Declared first, so that it is dropped after the lock.
        let _displaced;
        let contents = self.shard(hash).0.read();
        let entry = contents.entries.find(hash, is_key)?;
        // The clone below holds up every later load, so the entry's other cache line is asked for first.
        std::hint::black_box(entry.meta().is_plain());
        if self.hits.own().total().is_multiple_of(HITS_PER_SHORTCUT) {
            if !self.has_shortcuts.load(Relaxed) {
                self.has_shortcuts.store(true, Relaxed);
            }
            _displaced = self.shortcuts.add(hash, entry);
        }
        Some(Found::InShard(entry.clone()))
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
