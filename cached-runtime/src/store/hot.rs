//! Shortcuts to the entries that each thread reads most.
//!
//! Reading a shard writes to its lock and to the entry's reference count, so threads that read one
//! key would take turns. A shortcut is a reference to the entry that a thread keeps in its own stripe.
//! Using it writes to nothing that another thread reads.
//!
//! A shortcut is made while its shard is locked for reading, and killed while it is locked for
//! writing. So a live shortcut always leads to an entry that is in the store.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use once_cell::race::OnceBox;
use try_lock::TryLock;

use crate::base::striped::{MOST_STRIPES, claim_stripe, own_stripe, stripes};
use crate::model::Entry;

/// The shortcuts in a stripe, for all stores together. A key has one place among them.
const PLACES: usize = 1024;
/// The bits of a label that come from the key's hash. The others are the id of its store.
const HASH_BITS: u32 = 16;
/// The label of no store.
const DEAD: u64 = 0;

static SHORTCUTS: [OnceBox<[Shortcut; PLACES]>; MOST_STRIPES] =
    [const { OnceBox::new() }; MOST_STRIPES];

#[derive(Default)]
struct Shortcut {
    /// It is outside the lock, so that the shortcut can be killed while a slow `Clone` is using it.
    label: AtomicU64,
    entry: TryLock<Option<Entry>>,
}

/// A shortcut that is in use. It has an entry.
pub(crate) type InUse = try_lock::Locked<'static, Option<Entry>>;

impl Shortcut {
    /// Kills it if `is_meant` accepts its label. Gives `false` if its entry could not be taken.
    fn remove(&self, is_meant: impl Fn(u64) -> bool, removed: &mut Vec<Entry>) -> bool {
        let kill = |label| is_meant(label).then_some(DEAD);
        self.label.fetch_update(SeqCst, SeqCst, kill).is_err() || self.take_if_dead(removed)
    }

    fn take_if_dead(&self, removed: &mut Vec<Entry>) -> bool {
        let is_dead = || self.label.load(SeqCst) == DEAD;
        let take = |mut entry: try_lock::Locked<'_, Option<Entry>>| {
            removed.extend(entry.take_if(|_| is_dead()));
        };
        !is_dead() || self.entry.try_lock().map(take).is_some()
    }
}

/// The shortcuts into one store. This is the store's id, shifted above the bits of the hash.
#[derive(Clone, Copy)]
pub(super) struct Shortcuts(u64);

impl Shortcuts {
    pub(super) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Relaxed) << HASH_BITS)
    }

    #[inline(always)]
    fn label(self, hash: u64) -> u64 {
        self.0 | hash >> (u64::BITS - HASH_BITS)
    }

    /// This thread's shortcut for a hash. It may be another key's.
    #[inline(always)]
    pub(super) fn find(self, hash: u64) -> Option<InUse> {
        let shortcut = &SHORTCUTS.get(own_stripe())?.get()?[hash as usize % PLACES];
        let is_ours = || shortcut.label.load(SeqCst) == self.label(hash);
        // The first look only saves taking the lock. The entry may change until that is held.
        let entry = is_ours().then(|| shortcut.entry.try_lock())??;
        is_ours().then_some(entry)
    }

    /// Makes a shortcut for this thread, and gives the entry that it displaces.
    #[cold]
    pub(super) fn add(self, hash: u64, entry: &Entry) -> Option<Entry> {
        let new = || Box::new(std::array::from_fn(|_| Shortcut::default()));
        let shortcut = &SHORTCUTS[claim_stripe()].get_or_init(new)[hash as usize % PLACES];
        let mut place = shortcut.entry.try_lock()?;
        shortcut.label.store(self.label(hash), SeqCst);
        place.replace(entry.clone())
    }

    /// Kills every thread's shortcut to a key. Like the functions below, it moves the entries to
    /// `removed`, and gives `false` if one is in use and must be left to [`take_dead`].
    pub(super) fn remove(self, hash: u64, removed: &mut Vec<Entry>) -> bool {
        let shortcuts = every_stripe().map(|stripe| &stripe[hash as usize % PLACES]);
        for_all(shortcuts, |it| {
            it.remove(|label| label == self.label(hash), removed)
        })
    }

    pub(super) fn remove_all(self, removed: &mut Vec<Entry>) -> bool {
        let is_ours = |label| (label ^ self.0) >> HASH_BITS == 0;
        for_all(every_stripe().flatten(), |it| it.remove(is_ours, removed))
    }
}

pub(super) fn take_dead(removed: &mut Vec<Entry>) -> bool {
    for_all(every_stripe().flatten(), |it| it.take_if_dead(removed))
}

fn every_stripe() -> impl Iterator<Item = &'static [Shortcut; PLACES]> {
    SHORTCUTS[..stripes()].iter().filter_map(OnceBox::get)
}

/// Unlike [`Iterator::all`], it goes on after a failure.
fn for_all<T>(items: impl Iterator<Item = T>, act: impl FnMut(T) -> bool) -> bool {
    items.map(act).filter(|is_done| !is_done).count() == 0
}
