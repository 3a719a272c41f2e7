use std::cmp::Reverse;
use std::time::Duration;

use super::Removals;

/// The counts of one cached function, or of one [`Cache`](crate::Cache), in this process.
///
/// A plain call is counted when it ends, as exactly one of `hits`, `stale_served` and `misses`; a
/// batch counts each id. `refresh`, `bypass`, `peek` and `warm` are not requests.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The function's `name`.
    pub name: String,
    /// Calls that found a fresh value, in memory or in Redis.
    pub hits: u64,
    /// Calls that found none, whatever they got in the end, unless it was a stale value.
    pub misses: u64,
    /// Calls that got an expired value, under `stale` or `stale_if_error`.
    pub stale_served: u64,
    /// Runs of the body, apart from `bypass`.
    pub loads: u64,
    /// Loads that gave an error, timed out or panicked.
    pub load_errors: u64,
    /// Keys that the runs of the body were asked for. Divided by `loads`, it is the ids per run.
    pub loaded_keys: u64,
    /// Loads that were dropped, queued or running, because their callers had left.
    pub dropped_loads: u64,
    /// Loads that are waiting for a permit now.
    pub queued_loads: usize,
    /// How long loads have waited for permits, in all.
    pub queue_wait: Duration,
    /// The function's [`Origin`](crate::Origin), as all of its functions use it.
    pub origin: Option<OriginStats>,
    /// Loads that were spared by waiting for another, in this process or elsewhere.
    pub coalesced: u64,
    /// Entries that were dropped to stay within `capacity`.
    pub evictions: u64,
    /// Values that have left memory, by cause.
    pub removed: Removals,
    /// Entries in Redis that could not be read.
    pub bad_entries: u64,
    /// Values that were not written to Redis, because they are too large or too deep, or would not
    /// come back from it unchanged.
    pub unstorable: u64,
    /// Loads that had too many dependencies to keep each. Their values depend on a whole function or
    /// on every tag instead, so unrelated invalidations reload them.
    pub widened: u64,
    /// Keys that are being loaded or fetched now.
    pub active_flights: usize,
    /// Calls that are waiting now.
    pub waiters: usize,
    /// The age of the oldest of `active_flights`.
    pub oldest_flight: Option<Duration>,
    /// Entries in memory.
    pub entries: usize,
    /// Their estimated bytes, with keys and bookkeeping.
    pub bytes: usize,
    /// An estimate, usually within a tenth, of how many different keys calls have asked for. If it is
    /// close to the number of calls, something like a timestamp is in the key.
    pub distinct_keys: u64,
    /// The keys that most often missed memory, worst first, each with a count that it reached at
    /// least.
    pub most_missed: Vec<(String, u64)>,
    /// Hits that were compared with the origin, under [`Override::verify`](crate::Override::verify).
    pub verified: u64,
    /// Those of them whose value was wrong, and had not been invalidated.
    pub outdated: u64,
    /// The keys of the last few of those, newest first.
    pub outdated_keys: Vec<String>,
}

/// The limit and the use of an [`Origin`](crate::Origin) in this process.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct OriginStats {
    /// The origin's name.
    pub name: String,
    /// The limit in force: its own, or its share of the fleet's if that is less.
    pub max_loads: usize,
    /// Loads that hold a permit now.
    pub running_loads: usize,
    /// Loads that are waiting for one.
    pub queued_loads: usize,
    /// Whether its loads keep failing or hanging, so that callers get `stale_if_error` values at once.
    pub failing: bool,
}

impl Stats {
    /// The most keys in a list.
    pub(crate) const LISTED: usize = 10;

    /// Sums neighbours of one name.
    pub(crate) fn by_name(parts: impl Iterator<Item = Stats>) -> Vec<Stats> {
        let mut all: Vec<Stats> = Vec::new();
        for part in parts {
            match all.last_mut().filter(|last| last.name == part.name) {
                Some(last) => last.absorb(part),
                None => all.push(part),
            }
        }
        for stats in &mut all {
            stats
                .most_missed
                .sort_by_key(|(_, misses)| Reverse(*misses));
            stats.most_missed.truncate(Self::LISTED);
            stats.outdated_keys.truncate(Self::LISTED);
        }
        all
    }

    fn absorb(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.stale_served += other.stale_served;
        self.loads += other.loads;
        self.load_errors += other.load_errors;
        self.loaded_keys += other.loaded_keys;
        self.dropped_loads += other.dropped_loads;
        self.queued_loads += other.queued_loads;
        self.queue_wait += other.queue_wait;
        self.origin = self.origin.take().or(other.origin);
        self.coalesced += other.coalesced;
        self.evictions += other.evictions;
        self.bad_entries += other.bad_entries;
        self.unstorable += other.unstorable;
        self.widened += other.widened;
        self.active_flights += other.active_flights;
        self.waiters += other.waiters;
        self.oldest_flight = self.oldest_flight.max(other.oldest_flight);
        self.entries += other.entries;
        self.bytes += other.bytes;
        self.removed
            .add(other.removed.by_cause().map(|(_, count)| count));
        self.distinct_keys += other.distinct_keys;
        self.most_missed.extend(other.most_missed);
        self.verified += other.verified;
        self.outdated += other.outdated;
        self.outdated_keys.extend(other.outdated_keys);
    }
}
