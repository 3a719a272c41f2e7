//! What an entry carries for the eviction policy.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32};

/// Where an entry's use count stops, so that hits on a hot entry write nothing.
pub(crate) const MAX_USES: u8 = 3;
const USES: u16 = MAX_USES as u16;

/// A moment on a clock that evictions drive. It wraps, and is kept clear of the use count's bits.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Tick(pub(crate) u16);

impl Tick {
    pub(crate) fn numbered(number: u32) -> Self {
        Self((number as u16) << USES.count_ones())
    }

    pub(crate) fn since(self, earlier: Self) -> u32 {
        (self.0.wrapping_sub(earlier.0) >> USES.count_ones()).into()
    }
}

#[derive(Default)]
pub(crate) struct Usage {
    /// Where the policy keeps the entry. This and `standing` are used only under the policy's lock.
    pub(crate) slot: AtomicU32,
    pub(crate) standing: AtomicU16,
    /// The tick of the last read, and the hits since the policy last took them. Of two changes that
    /// race, one may be lost.
    reads: AtomicU16,
}

impl Usage {
    /// Counts a hit. A hot entry's cache line is written once in a tick.
    #[inline(always)]
    pub(crate) fn touch(&self, now: Tick) {
        let reads = self.reads.load(Relaxed);
        if reads != now.0 | USES {
            let uses = USES.min((reads & USES) + 1);
            self.reads.store(now.0 | uses, Relaxed);
        }
    }

    pub(crate) fn uses(&self) -> u8 {
        (self.reads.load(Relaxed) & USES) as u8
    }

    pub(crate) fn last_read(&self) -> Tick {
        Tick(self.reads.load(Relaxed) & !USES)
    }

    pub(crate) fn set_reads(&self, last: Tick, uses: u8) {
        self.reads.store(last.0 | u16::from(uses), Relaxed);
    }

    pub(crate) fn take_uses(&self) -> u8 {
        let uses = self.uses();
        if uses > 0 {
            self.set_reads(self.last_read(), 0);
        }
        uses
    }
}
