//! The bounded store of one function.
//!
//! | part | job | lock |
//! |---|---|---|
//! | A shard | Finds the entries of some keys, and holds the owner's state for those keys. | Its own, which readers share. |
//! | [`eviction`] | Knows all entries, and chooses which one leaves. | One for the store. It is taken after a shard's, and never by a reader. |
//! | [`arrivals`] | Lets busy writers take that lock once for many entries. | One for each thread. |
//! | [`hot`] | Each thread's shortcuts to the entries that it reads most, so that threads do not meet at the shard of a hot key. | Never waited for. |
//!
//! No user code runs under a lock that anyone waits for. A value is cloned once its shard has been
//! released, and what a write removes is handed to the caller to drop.

mod arrivals;
mod eviction;
mod hot;
mod locked;
mod reading;

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU16};

use foldhash::fast::SeedableRandomState;
use hashbrown::HashTable;

use arrivals::Arrivals;
pub(crate) use eviction::Weight;
use eviction::{Eviction, Resident};
use hot::Shortcuts;
pub(crate) use locked::{Locked, Removed};
use reading::Hits;

use crate::base::Striped;
use crate::base::key::Key;
use crate::base::policy::Capacity;
use crate::base::sync::{Mutex, RwLock, lock_eagerly};
use crate::model::{Entry, Meta, Tick, Usage};

/// How many entries a shard holds when the store is full: three quarters of a table of 4,096, and few
/// enough that growing or sweeping a shard delays nobody for long.
const ENTRIES_PER_SHARD: usize = 3100;
/// The most entries that are dropped at once after [`Store::clear`].
const STEP: usize = 1024;

/// Entries by key, and for each shard some state `S` of the owner's that changes under its lock.
pub(crate) struct Store<S> {
    shards: Box<[Shard<S>]>,
    hasher: SeedableRandomState,
    /// A copy of the eviction policy's [`Tick`], for hits.
    tick: AtomicU16,
    hits: Striped<Hits>,
    capacity: Capacity,
    shortcuts: Shortcuts,
    /// Some thread has made a shortcut to one of its entries.
    has_shortcuts: AtomicBool,
    /// A shortcut was in use when its entry left, so it still holds the value.
    has_dead_shortcuts: AtomicBool,
    has_cleared: AtomicBool,
    arrivals: Arrivals,
    writers: Box<Writers>,
}

/// What every write changes, away from the cache lines that hits read.
#[repr(align(64))]
struct Writers {
    eviction: Mutex<Eviction<Entry>>,
    /// What [`Store::clear`] took out, and is yet to be dropped.
    cleared: Mutex<Vec<Box<dyn Iterator<Item = Entry> + Send>>>,
}

#[repr(align(64))]
struct Shard<S>(RwLock<Contents<S>>);

struct Contents<S> {
    entries: HashTable<Entry>,
    /// Made at its first use. The mutex is never locked: it only spares `S` from being `Sync`.
    state: Option<Box<parking_lot::Mutex<S>>>,
}

/// What a store holds now.
pub(crate) struct Size {
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
}

impl<S: Default> Store<S> {
    pub(crate) fn new(capacity: Capacity, hasher: SeedableRandomState) -> Self {
        let shards = capacity.likely_entries().div_ceil(ENTRIES_PER_SHARD);
        let shard = |_| {
            let (entries, state) = Default::default();
            Shard(RwLock::new(Contents { entries, state }))
        };
        Self {
            shards: (0..shards.clamp(16, 1024)).map(shard).collect(),
            hasher,
            tick: AtomicU16::new(0),
            hits: Striped::default(),
            capacity,
            shortcuts: Shortcuts::new(),
            has_shortcuts: AtomicBool::new(false),
            has_dead_shortcuts: AtomicBool::new(false),
            has_cleared: AtomicBool::new(false),
            arrivals: Arrivals::default(),
            writers: Box::new(Writers {
                eviction: Mutex::new(Eviction::new(capacity)),
                cleared: Mutex::default(),
            }),
        }
    }

    #[inline(always)]
    #[expect(clippy::manual_hash_one, reason = "`hash_one` is not inlined")]
    pub(crate) fn hash(&self, key: &impl Hash) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        key.hash(&mut hasher);
        hasher.finish()
    }

    /// Chooses by the hash's middle bits, since the shard's table uses the highest and the lowest.
    #[inline(always)]
    fn shard(&self, hash: u64) -> &Shard<S> {
        let fraction = u64::from((hash >> 20) as u32);
        &self.shards[((fraction * self.shards.len() as u64) >> 32) as usize]
    }

    /// Tells the eviction policy that an entry was used.
    #[inline(always)]
    pub(crate) fn touch(&self, meta: &Meta) {
        meta.usage.touch(Tick(self.tick.load(Relaxed)));
    }

    /// Locks the shard of a key. Hold one shard at a time.
    #[inline]
    pub(crate) fn lock(&self, key: &Key) -> Locked<'_, S> {
        Locked::new(self, self.shard(self.hash(key)))
    }

    /// Locks each shard in turn, and passes over those that were never used.
    pub(crate) fn shards(&self) -> impl Iterator<Item = Locked<'_, S>> {
        let locked = self.shards.iter().map(|shard| Locked::new(self, shard));
        locked.filter(Locked::is_used)
    }

    pub(crate) fn size(&self) -> Size {
        let eviction = lock_eagerly(&self.writers.eviction);
        let (entries, bytes) = (eviction.len(), eviction.bytes());
        Size { entries, bytes }
    }

    /// Removes all entries and changes each shard's state, in one step. Says how many entries there
    /// were. The entries are not dropped here: later writes and [`Self::collect`] do that.
    pub(crate) fn clear(&self, mut change: impl FnMut(&mut S)) -> usize {
        let mut shards = Vec::from_iter(self.shards.iter().map(|shard| shard.0.write()));
        let mut tables = Vec::new();
        for contents in &mut shards {
            tables.push(std::mem::take(&mut contents.entries));
            if let Some(state) = &mut contents.state {
                change(state.get_mut());
            }
        }
        let shortcuts = self.remove_shortcuts();
        let empty = Eviction::new(self.capacity);
        let mut eviction = std::mem::replace(&mut *self.writers.eviction.lock(), empty);
        self.arrivals.admit_all(&mut eviction);
        let count = eviction.len();
        // The policy goes last, since it drops the newest first. The allocator can then shrink its
        // heap a little at a time.
        let entries = shortcuts.into_iter().chain(tables.into_iter().flatten());
        let mut cleared = self.writers.cleared.lock();
        cleared.push(Box::new(entries.chain(eviction.dismantle())));
        self.has_cleared.store(true, Relaxed);
        count
    }

    /// Whether [`Self::collect`] has work to do.
    #[inline]
    pub(crate) fn has_garbage(&self) -> bool {
        self.has_cleared.load(Relaxed) || self.has_dead_shortcuts.load(Relaxed)
    }

    /// Gives some entries that have left and are yet to be dropped, or none if no more can be had now.
    pub(crate) fn collect(&self) -> Vec<Entry> {
        let mut entries = self.take_cleared();
        if entries.is_empty() && self.has_dead_shortcuts.swap(false, Relaxed) {
            let is_done = hot::take_dead(&mut entries);
            self.has_dead_shortcuts.fetch_or(!is_done, Relaxed);
        }
        entries
    }

    fn take_cleared(&self) -> Vec<Entry> {
        let (mut cleared, mut entries) = (self.writers.cleared.lock(), Vec::new());
        while entries.len() < STEP
            && let Some(last) = cleared.last_mut()
        {
            entries.extend(last.take(STEP - entries.len()));
            cleared.pop_if(|_| entries.len() < STEP);
        }
        self.has_cleared.store(!cleared.is_empty(), Relaxed);
        entries
    }
}

impl<S> Store<S> {
    /// Nobody may be reading a shard.
    fn remove_shortcuts(&self) -> Vec<Entry> {
        let mut entries = Vec::new();
        if self.has_shortcuts.swap(false, Relaxed) {
            let is_done = self.shortcuts.remove_all(&mut entries);
            self.has_dead_shortcuts.fetch_or(!is_done, Relaxed);
        }
        entries
    }
}

impl<S> Drop for Store<S> {
    fn drop(&mut self) {
        self.remove_shortcuts();
    }
}

impl Resident for Entry {
    #[inline]
    fn usage(&self) -> &Usage {
        &self.meta().usage
    }

    #[inline]
    fn size(&self) -> usize {
        /// Its place in a table and in the policy's queues.
        const BOOKKEEPING: usize = 48;
        self.allocated() + BOOKKEEPING
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests;
