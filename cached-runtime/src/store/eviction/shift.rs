//! Notices when the workload has moved to other keys.
//!
//! Counts are slow to fade, which is what keeps a loop or a scan from flushing the main queue. The
//! sign that they are out of date is that miss after miss is for a key that was here a short while
//! ago, and that the main queue was not read in that while. The figures were tuned on traces.

use super::history::TICKS_PER_TURNOVER;
use super::queues::Queues;
use super::standing::{Queue, Resident, Standing};
use crate::model::Tick;

/// A key that was away for less proves nothing, since few entries are read in so short a time.
const SHORTEST_ABSENCE: u32 = TICKS_PER_TURNOVER / 12;
/// The entries that are looked at.
const SAMPLE: usize = 32;
/// From this streak, a shift is believed if nearly all of the sample was hot and none of it is read.
const SHORT_STREAK: u8 = 2;
/// From this one, it is enough that little of the sample is read.
const LONG_STREAK: u8 = 16;
const LONGEST_STREAK: u8 = 32;

#[derive(Default)]
pub(super) struct Shift {
    /// Rises with each miss for a key that soon came back, and falls with any other.
    streak: u8,
    /// When the workload moved, for as long as the streak lasts.
    began: Option<Tick>,
}

impl Shift {
    /// Takes note of a miss for a key that was last read at `read`, if that is known.
    pub(super) fn note_miss<T: Resident>(
        &mut self,
        hash: u64,
        read: Option<Tick>,
        now: Tick,
        queues: &Queues<T>,
    ) {
        let read = read.filter(|read| now.since(*read) <= TICKS_PER_TURNOVER);
        self.streak = match read {
            Some(_) => LONGEST_STREAK.min(self.streak + 1),
            // A few forgotten keys in a row do not end a shift.
            None if self.is_under_way() => self.streak.saturating_sub(2).max(self.streak / 2),
            None => self.streak / 2,
        };
        if self.streak < SHORT_STREAK {
            self.began = None;
        } else if self.began.is_none() {
            let absence = read.map_or(0, |read| now.since(read));
            if absence >= SHORTEST_ABSENCE && self.main_was_idle(hash, absence, now, queues) {
                self.began = read;
            }
        }
    }

    pub(super) fn is_under_way(&self) -> bool {
        self.began.is_some()
    }

    /// Whether an entry belongs to the workload that has gone.
    pub(super) fn has_left_behind(&self, item: &impl Resident, now: Tick) -> bool {
        let idle = || now.since(item.usage().last_read());
        self.began.is_some_and(|began| idle() > now.since(began))
    }

    fn main_was_idle<T: Resident>(
        &self,
        hash: u64,
        ticks: u32,
        now: Tick,
        queues: &Queues<T>,
    ) -> bool {
        let (len, is_sure) = (queues.len(), self.streak >= LONG_STREAK);
        let size = SAMPLE.min(len);
        // In 64 bits, since the sum and the product overflow a `usize` of 32.
        let (first, span) = (u64::from(hash as u32), len as u64);
        let slots = (0..size as u64).map(|nth| (first + nth * span / size as u64) % span);
        let (mut in_main, mut read, mut hot) = (0, 0, 0);
        for item in slots.map(|slot| &queues[slot as u32]) {
            let (standing, usage) = (Standing::of(item), item.usage());
            if standing.queue == Queue::Main {
                in_main += 1;
                hot += usize::from(usage.uses() + standing.credit >= 2);
                read += usize::from(now.since(usage.last_read()) <= ticks);
                if read > if is_sure { size / 10 } else { 0 } {
                    return false;
                }
            }
        }
        if is_sure {
            in_main * 2 >= size
        } else {
            hot * 8 >= size * 7
        }
    }
}
