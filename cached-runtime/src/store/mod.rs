//! The bounded store of one function: readers take no lock, writers share one.
//!
//! The `unsafe` here is checked by `scripts/check-unsafe`. It lets the table point straight at an entry, and
//! lets a hit skip the entry's reference count; `docs/performance.md` measures that against safe
//! maps. It rests on one rule: **whatever the table can reach is owned by the [`Shelf`]**, as a
//! resident or as garbage, and garbage is dropped only when every read that could have seen it has
//! ended.
#![allow(unsafe_code)]

mod eviction;
mod garbage;
mod locked;
mod prefetch;
mod readers;
mod reading;
mod table;

use std::any::TypeId;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use foldhash::fast::SeedableRandomState;

use eviction::{Eviction, Resident};
pub(crate) use garbage::Garbage;
use garbage::Limbo;
pub(crate) use locked::Locked;
use readers::Hits;
pub(crate) use readers::Missed;
pub(crate) use reading::Reading;
use table::{Directory, Table};

use crate::base::key::{Key, StoredKey};
use crate::base::sync::{AtomicPtr, Mutex};
use crate::model::{Entry, Meta, Tick, Usage};

/// Entries by key, and some state `S` of the owner's that changes under the same lock.
///
/// What a hit reads comes first, and what a write changes last, with a cache line between them. To
/// align those instead would waste 150 bytes.
#[repr(C)]
pub(crate) struct Store<S> {
    directory: AtomicPtr<Directory<Meta>>,
    /// A copy of the eviction policy's [`Tick`], for hits.
    tick: AtomicU16,
    hasher: SeedableRandomState,
    value_type: TypeId,
    hits: Hits,
    capacity: usize,
    limbo: Limbo,
    locked: Mutex<(Shelf, S)>,
}

struct Shelf {
    table: Table<Meta>,
    residents: Eviction<Entry>,
    garbage: Garbage,
    evictions: u64,
}

impl<S> Store<S> {
    pub(crate) fn new(
        value_type: TypeId,
        capacity: usize,
        hasher: SeedableRandomState,
        state: S,
    ) -> Self {
        readers::prepare();
        let shelf = Shelf {
            table: Table::new(),
            residents: Eviction::new(capacity),
            garbage: Garbage::default(),
            evictions: 0,
        };
        Self {
            directory: AtomicPtr::new(shelf.table.directory()),
            tick: AtomicU16::new(shelf.residents.now().0),
            hasher,
            value_type,
            capacity,
            hits: Hits::new(),
            limbo: Limbo::default(),
            locked: Mutex::new((shelf, state)),
        }
    }

    #[inline(always)]
    #[expect(clippy::manual_hash_one, reason = "`hash_one` is not inlined")]
    fn wide_hash(&self, key: &impl Hash) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        key.hash(&mut hasher);
        hasher.finish()
    }

    #[inline(always)]
    pub(crate) fn hash(&self, key: &Key) -> u32 {
        self.wide_hash(key) as u32
    }

    /// Gives a new entry its key.
    pub(crate) fn label(&self, entry: &mut Entry, key: &Key) {
        entry.meta_mut().key = key.into();
    }

    /// # Safety
    /// The caller holds the lock, or is the search of a read.
    #[inline(always)]
    unsafe fn find(
        &self,
        hash: u64,
        is_key: impl Fn(&StoredKey) -> bool + Copy,
    ) -> Option<*const Meta> {
        // SAFETY: the shelf owns the directory, its segments and their entries, and frees none of
        // them under the lock or during a search.
        let found = unsafe {
            let directory = &*self.directory.load(Acquire);
            directory.find(
                hash,
                #[inline(always)]
                move |meta: *mut Meta| is_key(&(*meta).key),
            )
        };
        found.map(|meta| meta.as_ptr().cast_const())
    }

    /// Finds a key's entry, without the lock. Any store may be used while it is held, this one too.
    #[inline]
    pub(crate) fn read(&self, key: &Key) -> Option<Reading<'_, S>> {
        let hash = self.wide_hash(key);
        // SAFETY: this is the search of a read.
        let search = || unsafe { self.find(hash, |stored| key.matches(stored)) };
        Some(Reading::new(self, readers::read(true, search).ok()?, hash))
    }

    /// The shortcut of [`Self::read`], for a thread that has read before.
    #[inline(always)]
    pub(crate) fn glance(&self, key: &Key) -> Result<Reading<'_, S>, Missed> {
        let hash = self.wide_hash(key);
        let held = readers::read(
            false,
            // SAFETY: this is the search of a read.
            #[inline(always)]
            || unsafe { self.find(hash, move |stored| key.matches(stored)) },
        )?;
        Ok(Reading::new(self, held, hash))
    }

    /// Tells the eviction policy that an entry was used.
    #[inline(always)]
    pub(crate) fn touch(&self, meta: &Meta) {
        meta.usage.touch(Tick(self.tick.load(Relaxed)));
    }

    /// Locks the shard of a key. Hold one shard at a time.
    pub(crate) fn lock(&self, _key: &Key) -> Locked<'_, S> {
        Locked::new(self)
    }

    /// Locks each shard in turn.
    pub(crate) fn shards(&self) -> impl Iterator<Item = Locked<'_, S>> {
        std::iter::once_with(|| Locked::new(self))
    }

    pub(crate) fn lock_all(&self) -> Locked<'_, S> {
        Locked::new(self)
    }

    /// Fresh and stale hits so far.
    pub(crate) fn hits(&self) -> (u64, u64) {
        self.hits.totals()
    }

    /// Gives a step's worth of garbage, however little has gathered. It interrupts the other cores,
    /// so it is for the sweeper: a write only calls [`Locked::release`].
    pub(crate) fn collect(&self) -> Vec<Garbage> {
        let lot = self.lock_all().take_lot();
        self.limbo.exchange(lot)
    }

    /// Whether another [`Self::collect`] would free more at once.
    pub(crate) fn has_backlog(&self) -> bool {
        self.limbo.has_backlog()
    }
}

impl Resident for Entry {
    #[inline]
    fn usage(&self) -> &Usage {
        &self.meta().usage
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests;
