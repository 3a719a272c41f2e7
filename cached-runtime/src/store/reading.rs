//! The reader's side of a store.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::hot::InUse;
use crate::base::key::Key;
use crate::base::striped::increment;
use crate::model::{Entry, Meta};

/// One read of a shard in so many gets a shortcut, so the keys that have one are mostly hot. It is a prime, so
/// that a loop over a few keys reaches them all.
const READS_PER_SHORTCUT: u8 = 31;

thread_local! {
    static UNTIL_SHORTCUT: Cell<u8> = const { Cell::new(0) };
}

#[derive(Default)]
pub(super) struct Hits {
    fresh: AtomicU64,
    stale: AtomicU64,
}

impl<S: Default> Store<S> {
    /// This thread's shortcut for a hash, if it has one. It may lead to another key's entry. Any store
    /// may be used while it is held, this one too.
    #[inline(always)]
    pub(crate) fn shortcut(&self, hash: u64) -> Option<InUse> {
        self.shortcuts.find(hash)
    }

    /// Finds a key's entry in its shard.
    #[inline(never)]
    pub(crate) fn find(&self, hash: u64, key: &Key) -> Option<Entry> {
        let contents = self.shard(hash).0.read();
        let entry = (contents.entries).find(hash, |it| it.meta().key == *key)?;
        // The clone below holds up every later load, so the entry's other cache line is asked for first.
        std::hint::black_box(entry.meta().is_plain());
        let entry = entry.clone();
        match UNTIL_SHORTCUT.get() {
            0 => self.add_shortcut(hash, &entry, contents),
            reads => UNTIL_SHORTCUT.set(reads - 1),
        }
        Some(entry)
    }

    /// It is handed the shard's guard, and drops that before the displaced entry.
    #[cold]
    fn add_shortcut(&self, hash: u64, entry: &Entry, lock: impl Sized) {
        UNTIL_SHORTCUT.set(READS_PER_SHORTCUT - 1);
        if !self.has_shortcuts.load(Relaxed) {
            self.has_shortcuts.store(true, Relaxed);
        }
        let _displaced = self.shortcuts.add(hash, entry);
        drop(lock);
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
