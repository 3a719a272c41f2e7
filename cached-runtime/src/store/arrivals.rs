//! New entries that the eviction policy has yet to hear of.
//!
//! The policy has one lock, and threads that took it for every miss would mostly be passing its cache
//! lines to each other. So once two writers have met there, and while the store is full, each thread
//! tells the policy of several new entries at once. They are in their shards meanwhile, so the store
//! may hold up to a 64th more than its capacity.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::Weight;
use super::eviction::Eviction;
use crate::base::sync::{Mutex, MutexGuard, lock_eagerly};
use crate::base::{Striped, striped};
use crate::model::Entry;

const LARGEST_GROUP: usize = 64;
/// A larger entry makes room for itself at once.
const MOST_BYTES: usize = 4096;

#[derive(Default)]
pub(super) struct Arrivals {
    /// Each with the hash of its key. The locks are taken after the policy's.
    groups: Striped<parking_lot::Mutex<Vec<(Entry, u64, Weight)>>>,
    /// How many may wait in a group.
    room: AtomicUsize,
    pub(super) have_writers_met: AtomicBool,
}

impl Arrivals {
    /// Leaves a new entry for later, if it may wait.
    #[inline]
    pub(super) fn put_off(&self, entry: &Entry, hash: u64, weight: Weight) -> bool {
        let room = self.room.load(Relaxed);
        if room == 0 || weight.units > 1 || weight.bytes > MOST_BYTES {
            return false;
        }
        let mut group = self.groups.own().lock();
        let fits = group.len() < room;
        group.extend(fits.then(|| (entry.clone(), hash, weight)));
        fits
    }

    /// Locks the policy, and tells it of this thread's entries.
    #[inline]
    pub(super) fn lock<'a>(
        &self,
        eviction: &'a Mutex<Eviction<Entry>>,
    ) -> MutexGuard<'a, Eviction<Entry>> {
        if self.have_writers_met.load(Relaxed) {
            let mut eviction = lock_eagerly(eviction);
            admit(self.groups.own(), &mut eviction);
            return eviction;
        }
        eviction.try_lock().unwrap_or_else(|| {
            self.have_writers_met.store(true, Relaxed);
            lock_eagerly(eviction)
        })
    }

    /// Tells the policy of every thread's entries.
    pub(super) fn admit_all(&self, eviction: &mut Eviction<Entry>) {
        self.groups.iter().for_each(|group| admit(group, eviction));
    }

    /// Follows an insert, with the number of entries if that had to evict, and otherwise with 0.
    #[inline]
    pub(super) fn fit_to(&self, entries: usize) {
        let room = || LARGEST_GROUP.min(entries / 64 / striped::stripes());
        if self.have_writers_met.load(Relaxed) && room() != self.room.load(Relaxed) {
            self.room.store(room(), Relaxed);
        }
    }
}

fn admit(group: &parking_lot::Mutex<Vec<(Entry, u64, Weight)>>, eviction: &mut Eviction<Entry>) {
    for (entry, hash, weight) in group.lock().drain(..) {
        eviction.insert(entry, hash, weight);
    }
}
