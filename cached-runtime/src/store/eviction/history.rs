//! What the policy remembers of keys that have left, and its clock, which evictions drive.
//!
//! Each table has two places for a key, and a newer key overwrites one of them at random. So keys
//! are forgotten gradually, at no cost, and a mistaken match only misjudges one entry. Without the
//! chance, keys that share their places and come in turn would erase each other for ever.

use super::standing::{Frequency, Queue};
use crate::model::Tick;

/// Keys remembered, for each entry of the store.
const KEYS_PER_ENTRY: usize = 3;
/// Ticks in the time that it takes to evict as many entries as the store holds.
pub(super) const TICKS_PER_TURNOVER: u32 = 128;
const TICKS_PER_EPOCH: u32 = 8 * TICKS_PER_TURNOVER;
/// A queue's latest victims are those that it would still hold with 1/32 more of the store.
const ENTRIES_PER_VICTIM: usize = 32;

/// A key that has left: its count in four bits, and in the others the tick of its last read.
#[derive(Clone, Copy, Default)]
struct Ghost(u16);

impl Ghost {
    fn new(count: u8, tick: u32) -> Self {
        Self((tick as u16) << 4 | u16::from(count))
    }

    fn count(self) -> u8 {
        self.0 as u8 & Frequency::MAX
    }

    /// The latest tick, up to `now`, that ends in the bits that were kept.
    fn tick(self, now: u32) -> u32 {
        let age = (now as u16).wrapping_sub(self.0 >> 4) & u16::MAX >> 4;
        now.wrapping_sub(age.into())
    }
}

fn epoch_of(tick: u32) -> u8 {
    (tick / TICKS_PER_EPOCH) as u8
}

/// Empty until the first eviction, so a store that never fills pays nothing for it.
#[derive(Default)]
pub(super) struct History {
    tables: Option<Box<Tables>>,
    /// The number of entries that the tables were sized for.
    entries: usize,
    tick: u32,
    /// What is left of this tick. An eviction takes `TICKS_PER_TURNOVER` of a tick's `entries`.
    tick_left: usize,
}

struct Tables {
    ghosts: Table<Ghost>,
    /// The last few victims of each queue.
    victims: [Table<()>; 2],
}

impl History {
    #[inline]
    pub(super) fn epoch(&self) -> u8 {
        epoch_of(self.tick)
    }

    #[inline]
    pub(super) fn now(&self) -> Tick {
        Tick::numbered(self.tick)
    }

    /// Records a key that leaves `entries` behind. A store that is draining gives back a page
    /// instead, and has none left by the time that it is empty.
    #[inline]
    pub(super) fn remember(&mut self, hash: u64, frequency: Frequency, read: Tick, entries: usize) {
        let (now, epoch) = (self.now(), self.epoch());
        let Some(Tables { ghosts, victims }) = self.tables.as_deref_mut() else {
            return;
        };
        if entries < self.entries / 16 && ghosts.pages.len() > 1 {
            ghosts.forget(entries);
            return victims.iter_mut().for_each(|table| table.forget(entries));
        }
        // Past a turnover it is simply long ago, and must not age the count again.
        let read = self
            .tick
            .wrapping_sub(now.since(read).min(TICKS_PER_TURNOVER + 1));
        ghosts.put(hash, Ghost::new(frequency.count(epoch), read));
    }

    /// A key's frequency, and when it was last read.
    #[inline]
    pub(super) fn recall(&mut self, hash: u64) -> Option<(Frequency, Tick)> {
        let ghost = self.tables.as_mut()?.ghosts.take(hash)?;
        let read = ghost.tick(self.tick);
        let frequency = Frequency::default().add(ghost.count(), epoch_of(read));
        Some((frequency, Tick::numbered(read)))
    }

    #[inline]
    pub(super) fn just_evicted_from(&mut self, hash: u64) -> Option<Queue> {
        let victims = &mut self.tables.as_mut()?.victims;
        [Queue::Window, Queue::Main]
            .into_iter()
            .find(|&queue| victims[queue as usize].take(hash).is_some())
    }

    /// Records that `queue` evicts a key from a store of `entries`.
    #[inline]
    pub(super) fn note_eviction(&mut self, hash: u64, queue: Queue, entries: usize) {
        // With weights, only a full store shows how many entries it holds, and that can drift.
        if !(self.entries / 4..=self.entries * 2).contains(&entries) {
            self.resize(entries);
        }
        if let Some(tables) = &mut self.tables {
            tables.victims[queue as usize].put(hash, ());
        }
        while self.tick_left < TICKS_PER_TURNOVER as usize {
            self.tick_left += self.entries;
            self.tick = self.tick.wrapping_add(1);
        }
        self.tick_left -= TICKS_PER_TURNOVER as usize;
    }

    fn resize(&mut self, entries: usize) {
        let victims = (entries / ENTRIES_PER_VICTIM).max(4);
        self.tables = Some(Box::new(Tables {
            ghosts: Table::new(entries * KEYS_PER_ENTRY),
            victims: [Table::new(victims), Table::new(victims)],
        }));
        self.entries = entries;
    }
}

const PAIRS_IN_PAGE: usize = 2048;

type Pair<V> = [(u16, V); 2];

/// Values by hash, each marked with a few bits of its hash; a mark of zero is an empty place.
struct Table<V> {
    /// A page is empty until it is first written.
    pages: Vec<Box<[Pair<V>]>>,
    pairs: usize,
    /// A linear congruential generator.
    chance: u64,
}

impl<V: Copy + Default> Table<V> {
    fn new(places: usize) -> Self {
        let pairs = places / 2;
        Self {
            pages: vec![Box::default(); pairs.div_ceil(PAIRS_IN_PAGE)],
            pairs,
            chance: 0,
        }
    }

    fn put(&mut self, hash: u64, value: V) {
        self.chance = self
            .chance
            .wrapping_mul(0x5851_F42D_4C95_7F2D)
            .wrapping_add(1);
        let either = (self.chance >> 63) as usize;
        let (page, at) = self.place(hash);
        if let Some(page) = self.pages.get_mut(page) {
            if page.is_empty() {
                *page = vec![Pair::default(); self.pairs.min(PAIRS_IN_PAGE)].into();
            }
            let empty = page[at].iter().position(|place| place.0 == 0);
            page[at][empty.unwrap_or(either)] = (mark(hash), value);
        }
    }

    fn take(&mut self, hash: u64) -> Option<V> {
        let (page, at) = self.place(hash);
        let pair = self.pages.get_mut(page)?.get_mut(at)?;
        let place = pair.iter_mut().find(|place| place.0 == mark(hash))?;
        Some(std::mem::take(place).1)
    }

    fn forget(&mut self, page: usize) {
        if let Some(page) = self.pages.get_mut(page) {
            *page = Box::default();
        }
    }

    fn place(&self, hash: u64) -> (usize, usize) {
        let index = ((u128::from(hash) * self.pairs as u128) >> u64::BITS) as usize;
        (index / PAIRS_IN_PAGE, index % PAIRS_IN_PAGE)
    }
}

/// The low bits, since the high ones choose the place.
fn mark(hash: u64) -> u16 {
    (hash as u16).max(1)
}
