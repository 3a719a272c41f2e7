//! What has left a store, until no reader can see it.
//!
//! It gathers under the store's lock. A full lot is taken out, and waits in [`Limbo`] for the
//! searches that were in progress. Then it is freed, a step at a time.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::eviction::Eviction;
use super::readers::{self, Searches};
use super::table::Retired;
use crate::base::sync::Mutex;
use crate::model::{Entry, Meta};

/// Entries in a lot. Each lot interrupts the other cores once.
const LOT: usize = 256;
/// Parts of tables in a lot.
const TABLES_IN_LOT: usize = 8;
/// The most entries that one write frees.
const STEP: usize = 4 * LOT;
/// How often a writer looks for the end of a search before it leaves the lot to a later one.
const PATIENCE: usize = 16;

/// Dropping it runs the destructors of the user's values.
#[derive(Default)]
pub(crate) struct Garbage {
    pub(super) entries: Vec<Entry>,
    pub(super) tables: Vec<Retired<Meta>>,
    /// All that a store held when it was cleared.
    pub(super) cleared: Vec<Eviction<Entry>>,
    /// The weight that was added while this gathered, which is about what it displaced.
    pub(super) weight: usize,
}

impl Garbage {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.tables.is_empty() && self.cleared.is_empty()
    }

    pub(super) fn is_due(&self, capacity: usize) -> bool {
        self.entries.len() >= LOT
            || self.weight > capacity / 16
            || self.tables.len() >= TABLES_IN_LOT
            || !self.cleared.is_empty()
    }

    /// Takes out at most `entries`, with a share of the rest. The newest go first, so that the
    /// allocator too can shrink its heap a little at a time.
    fn take_some(&mut self, entries: usize) -> Self {
        let mut some = Self {
            entries: take_last(&mut self.entries, entries),
            tables: take_last(&mut self.tables, 2 * TABLES_IN_LOT),
            ..Self::default()
        };
        if let Some(residents) = self.cleared.last_mut() {
            let more = entries - some.entries.len();
            some.entries.extend(residents.dismantle(more));
            self.cleared.pop_if(|residents| residents.len() == 0);
        }
        some
    }
}

fn take_last<T>(items: &mut Vec<T>, most: usize) -> Vec<T> {
    match items.len().checked_sub(most) {
        Some(kept) => items.split_off(kept),
        None => std::mem::take(items),
    }
}

#[derive(Default)]
pub(super) struct Limbo {
    waiting: Mutex<Option<Box<Waiting>>>,
    /// The lots that were taken from the store and are not yet freed. Held entries count as one.
    lots: AtomicUsize,
    has_backlog: AtomicBool,
}

#[derive(Default)]
struct Waiting {
    lots: Vec<(Searches<'static>, Garbage)>,
    /// Entries whose values were being cloned when their lots were freed.
    held: Vec<Entry>,
}

impl Limbo {
    pub(super) fn is_empty(&self) -> bool {
        self.lots.load(Relaxed) == 0
    }

    /// Whether the last step left garbage that could have been freed.
    pub(super) fn has_backlog(&self) -> bool {
        self.has_backlog.load(Relaxed)
    }

    /// Announces a lot under the store's lock, so that the store never looks free of garbage.
    pub(super) fn expect_lot(&self) {
        self.lots.fetch_add(1, Relaxed);
    }

    /// Takes in a lot that was announced, and gives a step's worth of what nobody can see.
    pub(super) fn exchange(&self, lot: Option<Garbage>) -> Vec<Garbage> {
        let lot = lot.map(|lot| {
            let mut searches = readers::searches();
            (0..PATIENCE).any(|_| searches.have_ended());
            (searches, lot)
        });
        let mut guard = self.waiting.lock();
        let waiting = guard.get_or_insert_default();
        waiting.lots.extend(lot);
        let before = waiting.count();
        let mut free = waiting.take_step();
        let has_backlog = waiting.lots.iter_mut().any(|lot| lot.0.have_ended());
        waiting.keep_held(&mut free);
        self.has_backlog.store(has_backlog, Relaxed);
        let change = waiting.count().wrapping_sub(before);
        self.lots.fetch_add(change, Relaxed);
        free
    }
}

impl Waiting {
    fn count(&self) -> usize {
        self.lots.len() + usize::from(!self.held.is_empty())
    }

    fn take_step(&mut self) -> Vec<Garbage> {
        let (mut free, mut left) = (Vec::new(), STEP);
        self.lots.retain_mut(|(searches, lot)| {
            if left > 0 && searches.have_ended() {
                let some = lot.take_some(left);
                left = left.saturating_sub(some.entries.len());
                free.push(some);
            }
            !lot.is_empty()
        });
        free
    }

    /// Moves the entries that readers hold out of `free`, and those that they have let go into it.
    fn keep_held(&mut self, free: &mut Vec<Garbage>) {
        if !self.held.is_empty() {
            free.push(Garbage {
                entries: std::mem::take(&mut self.held),
                ..Garbage::default()
            });
        }
        let held = readers::held();
        let is_held = |entry: &mut Entry| held.contains(&entry.as_ptr().addr());
        for garbage in free {
            self.held.extend(garbage.entries.extract_if(.., is_held));
        }
    }
}
