//! The writer's side of a store.

use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::eviction::Eviction;
use super::{Contents, Shard, Store, Weight};
use crate::base::key::Key;
use crate::base::sync::RwLockWriteGuard;
use crate::model::{Entry, Meta, note_insert};

/// One shard under its lock. A change to its entries must end with [`Self::release`], or what it
/// has evicted stays in the shards.
pub(crate) struct Locked<'a, S> {
    /// Before `removed`, so that the lock is released before any value is dropped.
    contents: RwLockWriteGuard<'a, Contents<S>>,
    store: &'a Store<S>,
    removed: Removed,
}

/// What has left a store. Dropping it runs the destructors of the user's values.
#[derive(Default)]
pub(crate) struct Removed {
    /// Each with the hash of its key.
    pub(crate) evicted: SmallVec<[(Entry, u64); 1]>,
    /// Whether some were evicted for their bytes.
    pub(crate) lacked_bytes: bool,
    /// What was removed by key or by [`Locked::retain`].
    pub(crate) deleted: Vec<Entry>,
    /// What a newer value took the place of.
    pub(crate) replaced: Option<Entry>,
    /// Further references to entries that have left.
    garbage: Vec<Entry>,
}

impl<S> Store<S> {
    /// Puts an entry out of every reader's reach.
    #[inline]
    fn unlink(
        &self,
        contents: &mut Contents<S>,
        hash: u64,
        is_it: impl FnMut(&Entry) -> bool,
        garbage: &mut Vec<Entry>,
    ) -> Option<Entry> {
        let (entry, _) = contents.entries.find_entry(hash, is_it).ok()?.remove();
        // The table had one reference, and the policy or the evicting thread has a second.
        if entry.references() > 2 && !self.shortcuts.remove(hash, garbage) {
            self.has_dead_shortcuts.store(true, Relaxed);
        }
        Some(entry)
    }

    /// Where the policy has this very entry. It has no place for one that it has evicted.
    fn slot_of(&self, entry: &Entry, eviction: &mut Eviction<Entry>) -> Option<u32> {
        let find = |eviction: &Eviction<Entry>| {
            let slot = entry.meta().usage.slot.load(Relaxed);
            eviction.get(slot)?.is(entry).then_some(slot)
        };
        find(eviction).or_else(|| {
            self.arrivals.admit_all(eviction);
            find(eviction)
        })
    }
}

impl<'a, S: Default> Locked<'a, S> {
    #[inline]
    pub(super) fn new(store: &'a Store<S>, shard: &'a Shard<S>) -> Self {
        Self {
            contents: shard.0.write(),
            store,
            removed: Removed::default(),
        }
    }

    pub(super) fn is_used(&self) -> bool {
        self.contents.state.is_some() || !self.contents.entries.is_empty()
    }

    #[inline]
    pub(crate) fn state(&mut self) -> &mut S {
        self.contents.state.get_or_insert_default().get_mut()
    }

    #[inline]
    pub(crate) fn get(&self, key: &Key) -> Option<&Entry> {
        let is_key = |entry: &Entry| entry.meta().key == *key;
        self.contents.entries.find(self.store.hash(key), is_key)
    }

    pub(crate) fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.contents.entries.iter()
    }

    /// Stores an entry in the place of its key's old one, and evicts to make room. One that
    /// outweighs the whole store only removes the old one.
    pub(crate) fn insert(&mut self, key: &Key, entry: &Entry, weight: Weight) {
        let (store, hash) = (self.store, self.store.hash(key));
        let old = self.unlink(hash, |other| other.meta().key == *key);
        let fits = weight.units <= store.capacity.units;
        if fits {
            self.link(hash, entry.clone());
            if old.is_none() && store.arrivals.put_off(entry, hash, weight) {
                return;
            }
        }
        let mut eviction = store.arrivals.lock(&store.writers.eviction);
        // The policy's reference to the old entry is not the last, since `old` is another.
        match (
            old.as_ref()
                .and_then(|old| store.slot_of(old, &mut eviction)),
            fits,
        ) {
            (Some(slot), true) => drop(eviction.replace(slot, entry.clone(), weight)),
            (Some(slot), false) => drop(eviction.remove(slot, hash)),
            (None, true) => eviction.insert(entry.clone(), hash, weight),
            (None, false) => {}
        }
        let is_full = self.make_room(&mut eviction);
        note_insert(is_full);
        store
            .arrivals
            .fit_to(if is_full { eviction.len() } else { 0 });
        let earlier = std::mem::replace(&mut self.removed.replaced, old);
        self.removed.garbage.extend(earlier);
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        self.delete(self.store.hash(key), |entry| entry.meta().key == *key);
    }

    /// Removes the entries that `keep` refuses, and gives back memory that the table can spare.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&Meta) -> bool) {
        let store = self.store;
        let hash_of = |entry: &Entry| store.hash(&entry.meta().key);
        let refused = self.entries().filter(|entry| !keep(entry.meta()));
        for (hash, meta) in Vec::from_iter(refused.map(|it| (hash_of(it), &raw const *it.meta()))) {
            self.delete(hash, |entry| std::ptr::eq(entry.meta(), meta));
        }
        let entries = &mut self.contents.entries;
        entries.shrink_to(entries.len() * 2, hash_of);
    }

    /// Releases the lock, and takes the evicted entries out of their own shards.
    #[inline]
    pub(crate) fn release(self) -> Removed {
        let (store, mut removed) = (self.store, self.removed);
        drop(self.contents);
        for (victim, hash) in &removed.evicted {
            let contents = &mut store.shard(*hash).0.write();
            store.unlink(contents, *hash, |it| it.is(victim), &mut removed.garbage);
        }
        // Or a program that clears and fills without ever yielding to the sweeper would only grow.
        if store.has_cleared.load(Relaxed) {
            removed.garbage.append(&mut store.take_cleared());
        }
        removed
    }

    fn delete(&mut self, hash: u64, is_it: impl FnMut(&Entry) -> bool) {
        let Some(entry) = self.unlink(hash, is_it) else {
            return;
        };
        let mut eviction = self.store.arrivals.lock(&self.store.writers.eviction);
        match self.store.slot_of(&entry, &mut eviction) {
            Some(slot) => self.removed.deleted.push(eviction.remove(slot, hash)),
            // Another thread is evicting it, and counts it.
            None => self.removed.garbage.push(entry),
        }
        self.make_room(&mut eviction);
    }

    /// Evicts until all fits, and says whether it had to.
    fn make_room(&mut self, eviction: &mut Eviction<Entry>) -> bool {
        let (store, before) = (self.store, eviction.len());
        self.removed.lacked_bytes |= eviction.lacks_bytes();
        while let Some(victim) = eviction.evict(|it| store.hash(&it.meta().key)) {
            self.removed.evicted.push(victim);
        }
        // Only when it changes, since every hit reads this cache line.
        if store.tick.load(Relaxed) != eviction.now().0 {
            store.tick.store(eviction.now().0, Relaxed);
        }
        eviction.len() < before
    }

    fn link(&mut self, hash: u64, entry: Entry) {
        let hash_of = |entry: &Entry| self.store.hash(&entry.meta().key);
        let entries = &mut self.contents.entries;
        // The marks that removals leave also fill a table, and it would then double for no more entries.
        if entries.len() == entries.capacity() && entries.len() > 8 {
            let roomy = HashTable::with_capacity(entries.len() + entries.len() / 12);
            for entry in std::mem::replace(entries, roomy) {
                entries.insert_unique(hash_of(&entry), entry, hash_of);
            }
        }
        entries.insert_unique(hash, entry, hash_of);
    }

    #[inline]
    fn unlink(&mut self, hash: u64, is_it: impl FnMut(&Entry) -> bool) -> Option<Entry> {
        let garbage = &mut self.removed.garbage;
        (self.store).unlink(&mut self.contents, hash, is_it, garbage)
    }
}
