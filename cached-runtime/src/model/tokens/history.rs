//! Recent invalidations, in bounded memory.
//!
//! Their *moments* tell a load whether something that it has read was invalidated since. Their *times*
//! tell it whether a replica may still lack the write.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::time::Duration;

use foldhash::HashMap;

use crate::base::clock::Time;

/// Keeps a counter off the cache lines of what is written more often.
#[repr(align(128))]
pub(super) struct Apart(pub(super) AtomicU64);

/// Rises with each name that is invalidated, whether or not it has a token.
static CLOCK: Apart = Apart(AtomicU64::new(1));

/// A place in the order of this process's invalidations. Read it before the value that it dates: an
/// invalidation drops the value first, and takes its moment afterwards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub(super) u64);

impl Moment {
    pub(crate) const LATEST: Self = Self(u64::MAX);

    #[inline(always)]
    pub(crate) fn now() -> Self {
        Self(CLOCK.0.load(Acquire))
    }

    pub(super) fn next() -> Self {
        Self(CLOCK.0.fetch_add(1, AcqRel) + 1)
    }
}

/// A history remembers between one and two times this many names.
const GENERATION: usize = 896;

/// Each time that is kept can cost a load once the replica lag is over, so a burst keeps few.
const SPACING: Duration = Duration::from_millis(1250);

/// Each lease finds the same mark again, and reckons its time a little differently.
const SAME_MARK: Duration = Duration::from_millis(50);

/// The invalidations of one name.
#[derive(Clone, Copy, Default)]
pub(super) struct Record {
    /// That of the last.
    pub(super) moment: Moment,
    /// The latest, in order. As long as times are added in order, one that is left out came less than
    /// [`SPACING`] before one of these, or before them all. Unused ones are [`Time::ZERO`].
    times: [Time; 6],
}

impl Record {
    pub(super) fn add_time(&mut self, time: Time) {
        let is_same = |it: &Time| (*it - time).max(time - *it) < SAME_MARK;
        if time < self.times[5] && self.times.iter().any(is_same) {
            return;
        }
        let [oldest, .., previous, last] = &mut self.times;
        let replaced = match time.max(*last) - *previous < SPACING {
            true => last,
            false => oldest,
        };
        *replaced = time.max(*replaced);
        self.times.sort_unstable();
    }

    /// The first invalidation within `lag` before `began`, or later. Where times may have been dropped, it
    /// assumes one at each quarter of the lag: more would cost loads, and fewer keep old rows longer.
    pub(super) fn first_within(&self, lag: Duration, began: Time) -> Option<Time> {
        let time = began - lag;
        match self.times[0] > time {
            true => Some(self.times[0].min(time + lag / 4)),
            false => self.times.into_iter().find(|it| *it > time),
        }
    }
}

#[derive(Default)]
pub(super) struct History {
    /// By the hash of the name: the newer generation, and the older.
    generations: [HashMap<u64, Record>; 2],
    /// Stands for every name that is in neither, since it may have been dropped from them.
    pub(super) forgotten: Record,
}

impl History {
    pub(super) fn get(&self, hash: u64) -> &Record {
        let record = self.generations.iter().find_map(|names| names.get(&hash));
        record.unwrap_or(&self.forgotten)
    }

    pub(super) fn get_mut(&mut self, hash: u64) -> &mut Record {
        let record = *self.get(hash);
        if self.generations[0].len() >= GENERATION {
            self.generations.swap(0, 1);
            let (mut moment, mut time) = (self.forgotten.moment, Time::ZERO);
            for (_, dropped) in self.generations[0].drain() {
                (moment, time) = (moment.max(dropped.moment), time.max(dropped.times[5]));
            }
            self.forgotten.moment = moment;
            self.forgotten.add_time(time);
        }
        self.generations[0].entry(hash).or_insert(record)
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use super::{Duration, Record};
    use crate::base::clock;

    #[test]
    fn a_mark_that_many_leases_find_counts_as_one_write() {
        let (mark, ms) = (clock::now(), Duration::from_millis);
        let mut record = Record::default();
        record.add_time(mark + ms(2000));
        (0..20).for_each(|delay| record.add_time(mark + ms(delay)));
        let first = record.first_within(ms(5000), mark + ms(2100));
        assert_eq!(first, Some(mark));
    }
}
