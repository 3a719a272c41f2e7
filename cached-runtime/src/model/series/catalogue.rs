//! Every metric's name, kind and help. `docs/reference/monitoring.md` and `monitoring/` are tested against it.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Counter,
    Gauge,
    /// Of seconds.
    Histogram,
}

macro_rules! catalogue {
    ($($metric:ident: $kind:ident, $name:literal, $help:literal;)*) => {
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub(crate) enum Metric {
            $($metric,)*
        }

        impl Metric {
            /// In the order of their discriminants.
            pub(super) const ALL: &[Self] = &[$(Self::$metric,)*];

            pub(super) fn kind(self) -> Kind {
                [$(Kind::$kind,)*][self as usize]
            }

            pub(super) fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }

            pub(super) fn help(self) -> &'static str {
                [$($help,)*][self as usize]
            }
        }
    };
}

catalogue! {
    Requests: Counter, "cache_requests_total",
        "Calls, by whether they found a fresh value, a stale one or none.";
    Loads: Counter, "cache_loads_total", "Loads that have ended, by cause and result.";
    LoadedKeys: Counter, "cache_loaded_keys_total", "Keys that loads were asked for.";
    DroppedLoads: Counter, "cache_dropped_loads_total",
        "Loads that were dropped, queued or running, because their callers had left.";
    QueueWait: Counter, "cache_queue_wait_microseconds_total",
        "How long loads have waited for permits.";
    Coalesced: Counter, "cache_coalesced_total", "Loads that were spared by waiting for another.";
    Evictions: Counter, "cache_evictions_total", "Entries dropped to stay within capacity.";
    Removals: Counter, "cache_removals_total", "Values that have left memory, by cause.";
    Widened: Counter, "cache_widened_loads_total", "Loads that had too many dependencies to keep each.";
    Verified: Counter, "cache_verified_total", "Hits that were compared with the origin.";
    Outdated: Counter, "cache_outdated_total", "Verified hits that differed from the origin.";
    BadEntries: Counter, "cache_bad_entries_total", "Entries in Redis that could not be read.";
    Unstorable: Counter, "cache_unstorable_total", "Values that could not be written to Redis.";
    LoadTime: Histogram, "cache_load_duration_seconds", "How long loads ran.";
    WaitTime: Histogram, "cache_wait_duration_seconds",
        "How long calls waited when memory had no value.";
    RunningLoads: Gauge, "cache_running_loads", "Keys that are being loaded or fetched.";
    QueuedLoads: Gauge, "cache_queued_loads", "Loads that are waiting for a permit.";
    Waiters: Gauge, "cache_waiters", "Calls that are waiting.";
    OldestLoad: Gauge, "cache_oldest_load_age_seconds", "The age of the oldest running load, or 0.";
    Entries: Gauge, "cache_entries", "Entries in memory.";
    Bytes: Gauge, "cache_bytes", "The estimated size of the entries in memory.";
    DistinctKeys: Gauge, "cache_distinct_keys", "An estimate of how many different keys calls have asked for.";

    OriginLimit: Gauge, "cache_origin_max_loads",
        "An origin's limit in this process: its own, or its share of the fleet's.";
    OriginRunning: Gauge, "cache_origin_running_loads", "Loads that hold an origin's permit.";
    OriginQueued: Gauge, "cache_origin_queued_loads", "Loads that wait for an origin's permit.";
    OriginFailing: Gauge, "cache_origin_failing", "1 while an origin's loads keep failing or hanging.";

    RedisErrors: Counter, "cache_redis_errors_total", "Redis commands and probes that failed.";
    BreakerOpen: Gauge, "cache_redis_breaker_open",
        "1 while any Redis master, or the log of invalidations, is unusable.";
    PendingInvalidations: Gauge, "cache_redis_pending_invalidations",
        "Invalidations that Redis has not acknowledged.";

    FeedLag: Gauge, "cache_feed_lag_seconds", "How far behind PostgreSQL's writes the feed may be, or 0.";
    FeedFaulty: Gauge, "cache_feed_faulty", "1 while the feed does not follow every write in time.";
}
