//! The writer's side of a store.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::eviction::Eviction;
use super::garbage::Garbage;
use super::table::{Mover, Table};
use super::{Shelf, Store};
use crate::base::key::Key;
use crate::base::sync::{MutexGuard, lock_eagerly};
use crate::model::{Entry, Meta};

/// The store under its lock. Neither its methods nor dropping it drop a value, since destructors
/// are the user's code: [`Self::release`] hands values out for that.
pub(crate) struct Locked<'a, S> {
    store: &'a Store<S>,
    guard: Option<MutexGuard<'a, (Shelf, S)>>,
}

impl<'a, S> Locked<'a, S> {
    pub(super) fn new(store: &'a Store<S>) -> Self {
        let guard = Some(lock_eagerly(&store.locked));
        Self { store, guard }
    }

    pub(super) fn shelf(&self) -> &Shelf {
        &self.guard.as_ref().expect("held until released").0
    }

    fn both(&mut self) -> &mut (Shelf, S) {
        self.guard.as_mut().expect("held until released")
    }

    pub(crate) fn state(&mut self) -> &mut S {
        &mut self.both().1
    }

    pub(crate) fn len(&self) -> usize {
        self.shelf().residents.len()
    }

    pub(crate) fn evictions(&self) -> u64 {
        self.shelf().evictions
    }

    #[inline]
    fn slot_of(&self, key: &Key, hash: u64) -> Option<u32> {
        assert!(self.guard.is_some(), "held until released");
        // SAFETY: the lock is held, so what is found is a resident.
        let meta = unsafe { &*self.store.find(hash, |stored| key.matches(stored))? };
        Some(meta.usage.slot.load(Relaxed))
    }

    #[inline]
    pub(crate) fn get(&self, key: &Key) -> Option<&Entry> {
        self.at(self.slot_of(key, self.store.wide_hash(key))?)
    }

    /// The slots in use are those below this. An entry only ever moves to a lower one, so a scan
    /// with [`Self::at`] that goes downwards misses none, even if it lets go of the lock.
    pub(crate) fn slots(&self) -> u32 {
        self.len() as u32
    }

    pub(crate) fn at(&self, slot: u32) -> Option<&Entry> {
        self.shelf().residents.get(slot)
    }

    /// Readies the processor's caches for inserting this key soon, and for the eviction that makes room.
    #[allow(dead_code)]
    pub(crate) fn prefetch_for(&self, key: &Key) {
        let (store, shelf) = (self.store, self.shelf());
        if let Some(victim) = shelf.residents.likely_victim() {
            let hash = store.wide_hash(&victim.meta().key);
            shelf.table.prefetch(hash);
            shelf.residents.prefetch(hash);
            shelf.residents.prefetch(store.wide_hash(key));
        }
    }

    /// Stores a labelled entry in the place of its key's old one, and evicts to make room. One that
    /// outweighs the whole store only removes the old one.
    pub(crate) fn insert(&mut self, entry: &Entry, weight: usize) {
        let (store, key, weight) = (self.store, &entry.meta().key.to_key(), weight.max(1));
        assert!(entry.erased().type_id() == store.value_type);
        if weight > store.capacity {
            return self.remove(key);
        }
        let hash = store.wide_hash(key);
        let old_slot = self.slot_of(key, hash);
        let shelf = &mut self.both().0;
        match old_slot {
            Some(slot) => {
                let old = shelf.residents.replace(slot, entry.clone(), weight);
                shelf.table.replace(hash, old.as_ptr(), entry.as_ptr());
                shelf.garbage.entries.push(old);
            }
            None => {
                shelf.residents.insert(entry.clone(), hash, weight);
                shelf.change_table(store, |table, mover| {
                    table.insert(hash, entry.as_ptr(), mover)
                });
            }
        }
        let hash_of = |entry: &Entry| store.wide_hash(&entry.meta().key);
        while let Some((victim, hash)) = shelf.residents.evict(hash_of) {
            shelf.evictions += 1;
            shelf.unlink(store, victim, hash);
        }
        // Only when it changes, since every hit reads this cache line.
        if store.tick.load(Relaxed) != shelf.residents.now().0 {
            store.tick.store(shelf.residents.now().0, Relaxed);
        }
        if !shelf.garbage.entries.is_empty() {
            shelf.garbage.weight = shelf.garbage.weight.saturating_add(weight);
        }
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        if let Some(slot) = self.slot_of(key, self.store.wide_hash(key)) {
            self.remove_at(slot);
        }
    }

    /// Removes the entry in a slot. The last entry takes that slot.
    pub(crate) fn remove_at(&mut self, slot: u32) {
        let store = self.store;
        let hash = store.wide_hash(&self.at(slot).expect("the slot is in use").meta().key);
        let shelf = &mut self.both().0;
        let entry = shelf.residents.remove(slot, hash);
        shelf.unlink(store, entry, hash);
    }

    /// Takes the same time at any size. Later writes and the sweeper free what was there.
    pub(crate) fn clear(&mut self) {
        if self.len() == 0 {
            return;
        }
        let store = self.store;
        let shelf = &mut self.both().0;
        shelf.change_table(store, |table, mover| {
            std::mem::replace(table, Table::new()).retire(mover.retired);
        });
        let residents = std::mem::replace(&mut shelf.residents, Eviction::new(store.capacity));
        shelf.garbage.cleared.push(residents);
    }

    pub(crate) fn has_garbage(&self) -> bool {
        !self.shelf().garbage.is_empty() || !self.store.limbo.is_empty()
    }

    pub(super) fn take_lot(&mut self) -> Option<Garbage> {
        let lot = std::mem::take(&mut self.both().0.garbage);
        (!lot.is_empty()).then(|| {
            self.store.limbo.expect_lot();
            lot
        })
    }

    /// Releases the lock after a write. If enough garbage has gathered, gives some that no reader
    /// can see any more.
    #[inline]
    pub(crate) fn release(&mut self) -> Vec<Garbage> {
        let is_due = self.shelf().garbage.is_due(self.store.capacity);
        let lot = is_due.then(|| self.take_lot()).flatten();
        self.guard = None;
        if lot.is_none() && !self.store.has_backlog() {
            return Vec::new();
        }
        self.store.limbo.exchange(lot)
    }
}

impl Shelf {
    fn change_table<S>(
        &mut self,
        store: &Store<S>,
        change: impl FnOnce(&mut Table<Meta>, &mut Mover<'_, Meta>),
    ) {
        let mut mover = Mover {
            // SAFETY: the table gives its own items, which are residents.
            hash_of: &|meta: *mut Meta| store.wide_hash(unsafe { &(*meta).key }),
            retired: &mut self.garbage.tables,
        };
        change(&mut self.table, &mut mover);
        if store.directory.load(Relaxed) != self.table.directory() {
            store.directory.store(self.table.directory(), Release);
        }
    }

    fn unlink<S>(&mut self, store: &Store<S>, entry: Entry, hash: u64) {
        let pointer = entry.as_ptr();
        self.garbage.entries.push(entry);
        self.change_table(store, |table, mover| table.remove(hash, pointer, mover));
    }
}
