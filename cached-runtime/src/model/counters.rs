//! The counts of everything but hits, which the store counts.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::distinct::DistinctKeys;
#[cfg(feature = "export")]
use super::series::{Metric, Series};
use super::{Cause, LoadResult, Removal, Removals, Stats};
use crate::base::clock::Time;
use crate::base::{Source, Striped, striped};

#[derive(Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        if amount > 0 {
            self.0.fetch_add(amount, Relaxed);
        }
    }

    /// Adds one, and says whether it is the first.
    pub(crate) fn add_one(&self) -> bool {
        self.0.fetch_add(1, Relaxed) == 0
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Failed Redis commands and probes, by the `kind` label of `cache_redis_errors_total`.
#[cfg(feature = "export")]
pub(crate) use cached_redis::ERRORS as REDIS_ERRORS;

/// What every miss writes. Each thread has its own.
#[derive(Default)]
struct Frequent {
    waits_begun: Count,
    waits_ended: Count,
    misses: Count,
    late_hits: Count,
    late_stale: Count,
    loads: Count,
    /// The keys of each load but its first.
    further_keys: Count,
    /// By [`Removal`].
    removed: [Count; 8],
    #[cfg(feature = "export")]
    ended_loads: [[Count; LoadResult::ALL.len()]; Cause::ALL.len()],
}

#[derive(Default)]
pub(crate) struct Counters {
    frequent: Striped<Frequent>,
    /// In microseconds.
    last_load_time: AtomicU64,
    load_errors: Count,
    /// In microseconds.
    queue_wait: Count,
    pub(crate) dropped_loads: Count,
    pub(crate) coalesced: Count,
    pub(crate) bad_entries: Count,
    pub(crate) unstorable: Count,
    pub(crate) clashes: super::clashes::Clashes,
    pub(crate) widened: Count,
    /// Of the calls that missed memory, as the first call for each key does.
    pub(crate) distinct_keys: DistinctKeys,
    name: Arc<str>,
    /// How many first looks in a row found a value in Redis, up to a few.
    #[cfg(feature = "redis")]
    pub(crate) redis_streak: std::sync::atomic::AtomicU8,
    /// What the metrics have been told so far.
    #[cfg(feature = "export")]
    pub(crate) exported: parking_lot::Mutex<Vec<u64>>,
    /// The histograms of load times and of waits. They are kept, since making one allocates.
    #[cfg(feature = "export")]
    histograms: std::sync::OnceLock<Box<[Series; 2]>>,
}

impl Counters {
    pub(crate) fn new(name: Arc<str>) -> Self {
        Self {
            name,
            ..Self::default()
        }
    }

    fn sum(&self, count: impl Fn(&Frequent) -> &Count) -> u64 {
        self.frequent.iter().map(|it| count(it).get()).sum()
    }

    #[inline]
    pub(crate) fn begin_wait(&self) {
        striped::increment(&self.frequent.own().waits_begun.0);
    }

    #[inline]
    pub(crate) fn end_wait(&self) {
        self.frequent.own().waits_ended.add(1);
    }

    /// Counts a call that was not served on the hit path, by the source of its value if it got one.
    #[inline]
    pub(crate) fn count_request(&self, source: Option<Source>) {
        let own = self.frequent.own();
        let count = match source {
            Some(Source::Memory | Source::Redis) => &own.late_hits,
            Some(Source::Stale) => &own.late_stale,
            _ => &own.misses,
        };
        count.add(1);
    }

    #[cfg_attr(not(feature = "export"), allow(unused_variables))]
    #[inline]
    pub(crate) fn record_wait(&self, since: Time) {
        #[cfg(feature = "export")]
        self.histograms()[1].record(since.elapsed().as_secs_f64());
    }

    #[cfg(feature = "export")]
    fn histograms(&self) -> &[Series; 2] {
        let series = |metric| Series::new(metric, Some(("function", &self.name)), &[]);
        (self.histograms).get_or_init(|| Box::new([Metric::LoadTime, Metric::WaitTime].map(series)))
    }

    #[cfg(feature = "export")]
    pub(crate) fn ended_loads(&self, cause: Cause, result: LoadResult) -> u64 {
        self.sum(|it| &it.ended_loads[cause as usize][result as usize])
    }

    #[inline]
    pub(crate) fn count_removed(&self, cause: Removal, values: usize) {
        self.frequent.own().removed[cause as usize].add(values as u64);
    }

    pub(crate) fn record_queue_wait(&self, wait: Duration) {
        self.queue_wait.add(wait.as_micros() as u64);
    }

    #[inline]
    pub(crate) fn count_load(&self, keys: usize) {
        let own = self.frequent.own();
        own.further_keys.add(keys.saturating_sub(1) as u64);
        own.loads.add(1);
    }

    /// Reports one run of a body, also one that was dropped.
    pub(crate) fn end_load(&self, cause: Cause, result: LoadResult, took: Duration) {
        let micros = took.as_micros() as u64;
        // Loads that are quick enough to meet at this cache line hardly differ.
        if result == LoadResult::Ok && micros.abs_diff(self.last_load_time.load(Relaxed)) > 10 {
            self.last_load_time.store(micros, Relaxed);
        }
        (self.load_errors).add((!matches!(result, LoadResult::Ok | LoadResult::Dropped)).into());
        tracing::trace!(function = &*self.name, ?cause, ?result, ?took, "load ended");
        #[cfg(feature = "export")]
        {
            self.frequent.own().ended_loads[cause as usize][result as usize].add(1);
            self.histograms()[0].record(took.as_secs_f64());
        }
    }

    pub(crate) fn last_load_time(&self) -> Duration {
        Duration::from_micros(self.last_load_time.load(Relaxed))
    }

    pub(crate) fn stats(&self) -> Stats {
        let loads = self.sum(|it| &it.loads);
        let begun = self.sum(|it| &it.waits_begun);
        let mut removed = Removals::default();
        for counts in self.frequent.iter() {
            removed.add(counts.removed.each_ref().map(Count::get));
        }
        Stats {
            evictions: removed.evicted,
            removed,
            hits: self.sum(|it| &it.late_hits),
            misses: self.sum(|it| &it.misses),
            stale_served: self.sum(|it| &it.late_stale),
            loads,
            load_errors: self.load_errors.get(),
            loaded_keys: loads + self.sum(|it| &it.further_keys),
            dropped_loads: self.dropped_loads.get(),
            queue_wait: Duration::from_micros(self.queue_wait.get()),
            coalesced: self.coalesced.get(),
            bad_entries: self.bad_entries.get(),
            unstorable: self.unstorable.get(),
            widened: self.widened.get(),
            distinct_keys: self.distinct_keys.estimate(),
            waiters: begun.saturating_sub(self.sum(|it| &it.waits_ended)) as usize,
            ..Stats::default()
        }
    }
}
