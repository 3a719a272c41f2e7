//! Counts of hits. A thread keeps its own for all stores side by side, so a hit shares no cache
//! line with another thread. Past the first stores, one costs each thread two bytes.

use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock, PoisonError};

use super::{Apart, lines};

/// The places whose fresh hits are counted in the line itself, which is enough for most programs.
const NEAR: usize = 128;
const COUNTS_IN_PAGE: usize = 512;

type Page = OnceLock<Box<Apart<[AtomicU16; COUNTS_IN_PAGE]>>>;

/// One thread's counts, by the place of the store.
pub(in crate::store) struct OwnHits {
    near: Apart<[AtomicU64; NEAR]>,
    far: Counts,
    stale: Counts,
}

impl Default for OwnHits {
    fn default() -> Self {
        Self {
            near: Apart([const { AtomicU64::new(0) }; NEAR]),
            far: Counts::default(),
            stale: Counts::default(),
        }
    }
}

impl OwnHits {
    fn get(&self, place: u32, stale: bool) -> u64 {
        match (self.near.0.get(place as usize), stale) {
            (_, true) => self.stale.get(place),
            (None, false) => self.far.get(place),
            (Some(near), false) => near.load(Relaxed),
        }
    }
}

/// Counts in pages that are made on first use, as are the blocks that list them. Each block is twice
/// the one before, so nothing ever moves.
#[derive(Default)]
struct Counts([OnceLock<Box<[Page]>>; 24]);

impl Counts {
    /// The block, the page in it, and the count in that.
    fn locate(place: u32) -> (usize, usize, usize) {
        let page = place as usize / COUNTS_IN_PAGE + 1;
        let block = page.ilog2() as usize;
        (block, page - (1 << block), place as usize % COUNTS_IN_PAGE)
    }

    fn get(&self, place: u32) -> u64 {
        let (block, page, at) = Self::locate(place);
        let page = self.0[block].get().and_then(|pages| pages[page].get());
        page.map_or(0, |page| page.0[at].load(Relaxed).into())
    }

    fn get_or_make(&self, place: u32) -> &AtomicU16 {
        let (block, page, at) = Self::locate(place);
        let new_block = || (0..1_usize << block).map(|_| Page::new()).collect();
        let new_page = || Box::new(Apart([const { AtomicU16::new(0) }; COUNTS_IN_PAGE]));
        &self.0[block].get_or_init(new_block)[page]
            .get_or_init(new_page)
            .0[at]
    }
}

/// Fresh and stale hits in a place, over all threads.
fn sum(place: u32) -> [u64; 2] {
    lines().fold([0; 2], |[fresh, stale], line| {
        [
            fresh + line.hits.get(place, false),
            stale + line.hits.get(place, true),
        ]
    })
}

/// How many places were ever given out, and those that have come back.
static PLACES: Mutex<(u32, Vec<u32>)> = Mutex::new((0, Vec::new()));

/// The hits of one store.
#[repr(C)]
pub(in crate::store) struct Hits {
    place: u32,
    /// What the small counts have carried over, less what earlier stores left in this place.
    carried: parking_lot::Mutex<[u64; 2]>,
}

impl Hits {
    pub(in crate::store) fn new() -> Self {
        let mut places = PLACES.lock().unwrap_or_else(PoisonError::into_inner);
        let place = places.1.pop().unwrap_or_else(|| {
            places.0 += 1;
            places.0 - 1
        });
        drop(places);
        let carried = sum(place).map(u64::wrapping_neg).into();
        Self { place, carried }
    }

    /// Only one thread writes a count, so adding to it need not be one atomic step.
    #[inline(always)]
    pub(in crate::store) fn count(&self, own: &OwnHits, stale: bool) {
        match own.near.0.get(self.place as usize) {
            Some(near) if !stale => near.store(near.load(Relaxed) + 1, Relaxed),
            _ => self.count_in_two_bytes(own, stale),
        }
    }

    #[cold]
    #[inline(never)]
    fn count_in_two_bytes(&self, own: &OwnHits, stale: bool) {
        let count = if stale { &own.stale } else { &own.far }.get_or_make(self.place);
        match count.load(Relaxed).checked_add(1) {
            Some(more) => count.store(more, Relaxed),
            None => {
                let carried = &mut self.carried.lock()[usize::from(stale)];
                *carried = carried.wrapping_add(1 << u16::BITS);
                count.store(0, Relaxed);
            }
        }
    }

    /// Fresh and stale hits so far.
    pub(in crate::store) fn totals(&self) -> (u64, u64) {
        let carried = self.carried.lock();
        let [fresh, stale] = sum(self.place);
        (
            fresh.wrapping_add(carried[0]),
            stale.wrapping_add(carried[1]),
        )
    }
}

impl Drop for Hits {
    fn drop(&mut self) {
        let mut places = PLACES.lock().unwrap_or_else(PoisonError::into_inner);
        places.1.push(self.place);
    }
}
