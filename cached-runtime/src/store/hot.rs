//! Shortcuts to the entries that each thread reads most.
//!
//! Reading a shard writes to its lock and to the entry's reference count, so threads that read one
//! key would take turns. A shortcut is a reference to the entry that a thread keeps in its own stripe.
//! Using it writes to nothing that another thread reads.
//!
//! A shortcut is made while its shard is locked for reading, and killed while it is locked for
//! writing. So a live shortcut always leads to an entry that is in the store.

use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use try_lock::TryLock;

use crate::base::Striped;
use crate::base::key::Key;
use crate::model::Entry;

/// The shortcuts in a stripe, for all stores together. A key has one place among them.
const PLACES: usize = 1024;
/// No shard has this id.
const DEAD: usize = 0;

static SHORTCUTS: LazyLock<Striped<Shortcuts>> = LazyLock::new(Striped::default);

struct Shortcuts([Shortcut; PLACES]);

impl Default for Shortcuts {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Shortcut::default()))
    }
}

impl Shortcuts {
    #[inline(always)]
    fn place(&self, hash: u64) -> &Shortcut {
        &self.0[hash as usize % PLACES]
    }
}

#[derive(Default)]
struct Shortcut {
    /// The id of the entry's shard. It is outside the lock, so that the shortcut can be killed while
    /// a slow `Clone` is using it.
    shard: AtomicUsize,
    entry: TryLock<Option<Entry>>,
}

/// A shortcut that is in use. It has an entry.
pub(crate) type InUse = try_lock::Locked<'static, Option<Entry>>;

impl Shortcut {
    /// Kills it if it leads into one of these shards. Gives `false` if its entry could not be taken.
    fn remove(&self, shards: &Range<usize>, removed: &mut Vec<Entry>) -> bool {
        let kill = |shard| shards.contains(&shard).then_some(DEAD);
        self.shard.fetch_update(SeqCst, SeqCst, kill).is_err() || self.take_if_dead(removed)
    }

    fn take_if_dead(&self, removed: &mut Vec<Entry>) -> bool {
        let is_dead = || self.shard.load(SeqCst) == DEAD;
        let take = |mut entry: try_lock::Locked<'_, Option<Entry>>| {
            removed.extend(entry.take_if(|_| is_dead()));
        };
        !is_dead() || self.entry.try_lock().map(take).is_some()
    }
}

/// This thread's shortcut to a key.
#[inline(always)]
pub(super) fn find(shard: usize, hash: u64, key: &Key) -> Option<InUse> {
    let shortcut = SHORTCUTS.own().place(hash);
    let is_ours = || shortcut.shard.load(SeqCst) == shard;
    // The first look only saves taking the lock. The entry may change until that is held.
    let entry = is_ours().then(|| shortcut.entry.try_lock())??;
    (is_ours() && entry.as_ref()?.meta().key == *key).then_some(entry)
}

/// Makes a shortcut for this thread, and gives the entry that it displaces.
#[cold]
pub(super) fn add(shard: usize, hash: u64, entry: &Entry) -> Option<Entry> {
    let shortcut = SHORTCUTS.own().place(hash);
    let mut place = shortcut.entry.try_lock()?;
    shortcut.shard.store(shard, SeqCst);
    place.replace(entry.clone())
}

/// Kills every thread's shortcut to a key. Like the functions below, it moves the entries to
/// `removed`, and gives `false` if one is in use and must be left to [`take_dead`].
pub(super) fn remove(shard: usize, hash: u64, removed: &mut Vec<Entry>) -> bool {
    let shortcuts = SHORTCUTS.iter().map(|stripe| stripe.place(hash));
    for_all(shortcuts, |it| it.remove(&(shard..shard + 1), removed))
}

pub(super) fn remove_all(shards: Range<usize>, removed: &mut Vec<Entry>) -> bool {
    for_all(every_shortcut(), |it| it.remove(&shards, removed))
}

pub(super) fn take_dead(removed: &mut Vec<Entry>) -> bool {
    for_all(every_shortcut(), |it| it.take_if_dead(removed))
}

fn every_shortcut() -> impl Iterator<Item = &'static Shortcut> {
    SHORTCUTS.iter().flat_map(|stripe| &stripe.0)
}

/// Unlike [`Iterator::all`], it goes on after a failure.
fn for_all<T>(items: impl Iterator<Item = T>, act: impl FnMut(T) -> bool) -> bool {
    items.map(act).filter(|is_done| !is_done).count() == 0
}
