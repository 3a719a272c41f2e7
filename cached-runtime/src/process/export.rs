//! Carries the counts over to the metrics. A hit must not touch a recorder, so a thread does that in
//! rounds, and most rounds tell only what has changed.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Process;
use crate::engine::Engine;
use crate::model::Stats;
use crate::model::counters::{EXPORTED_COUNTS, REDIS_ERRORS};
use crate::model::series::{self, Labels, Metric, Series, Subject};

const SHORTEST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(5);
/// The thread rests this many times as long as it has worked.
const REST_PER_WORK: u32 = 100;
/// How often every series is told again, for an exporter that forgets those which stand still.
const FULL_ROUND_EVERY: Duration = Duration::from_secs(30);

type Count = (Metric, Labels<'static>, fn(&Stats) -> u64);

const COUNTS: [Count; EXPORTED_COUNTS] = [
    (Metric::Requests, &[("result", "hit")], |s| s.hits),
    (Metric::Requests, &[("result", "miss")], |s| s.misses),
    (Metric::Requests, &[("result", "stale")], |s| s.stale_served),
    (Metric::LoadedKeys, &[], |s| s.loaded_keys),
    (Metric::DroppedLoads, &[], |s| s.dropped_loads),
    (Metric::QueueWait, &[], |s| s.queue_wait.as_micros() as u64),
    (Metric::Coalesced, &[], |s| s.coalesced),
    (Metric::Evictions, &[], |s| s.evictions),
    (Metric::BadEntries, &[], |s| s.bad_entries),
    (Metric::Unstorable, &[], |s| s.unstorable),
];

pub(super) fn start() {
    static STARTED: Once = Once::new();
    let mut failure = None;
    STARTED.call_once(|| {
        let thread = std::thread::Builder::new().name("stampede-metrics".into());
        failure = thread.spawn(run).err();
    });
    if let Some(error) = failure {
        tracing::warn!(%error, "no thread for metrics; only `stats()` will publish them");
    }
}

fn run() {
    // A test that is built with `--all-features` has not asked for metrics.
    let mut may_warn = !cfg!(all(
        feature = "testing",
        feature = "metrics-024",
        feature = "opentelemetry"
    ));
    let mut rest = SHORTEST_REST;
    let mut last_full: Option<(Instant, usize)> = None;
    loop {
        std::thread::sleep(rest);
        let (began, recorders) = (Instant::now(), series::recorders());
        let is_full =
            last_full.is_none_or(|(at, then)| then != recorders || began >= at + FULL_ROUND_EVERY);
        if is_full {
            last_full = Some((began, recorders));
        }
        let has_calls = round(is_full);
        rest = (began.elapsed() * REST_PER_WORK).clamp(SHORTEST_REST, LONGEST_REST);
        if has_calls && may_warn && series::recorders() == 0 {
            may_warn = false;
            tracing::warn!(
                "no metrics recorder was found, so counts are being lost; install one before the \
                 first cached call, and turn on the feature for its kind: `metrics` for version \
                 0.25 of that crate, `metrics-024` for 0.24, or `opentelemetry` for version 0.33's \
                 global meter"
            );
        }
    }
}

/// Tells every series, now.
pub(super) fn publish() {
    round(true);
}

/// Says whether any cache has had a call.
fn round(is_full: bool) -> bool {
    // One round at a time, or an older reading could be told after a newer one. No call takes this.
    static TOLD: Mutex<Option<Told>> = Mutex::new(None);
    let processes = [Process::global().clone()].into_iter();
    #[cfg(feature = "testing")]
    let processes = processes.chain(super::testing::all_isolated());
    let processes: Vec<_> = processes.collect();
    // These outlive the lock, since the last owner of an engine drops its values.
    let engines: Vec<_> = processes.iter().flat_map(|it| it.engines()).collect();

    let mut told = TOLD.lock();
    let Told { functions, origins } = told.get_or_insert_default();
    series::next_round();
    if is_full {
        series::describe();
    }
    for stats in processes.iter().flat_map(|it| it.origin_stats()) {
        let [limit, running, queued, failing] = origins.of(&stats.name.into());
        *limit += stats.max_loads as f64;
        *running += stats.running_loads as f64;
        *queued += stats.queued_loads as f64;
        *failing = failing.max(u8::from(stats.failing).into());
    }
    origins.tell("origin", ORIGIN_GAUGES, is_full);
    if origins.0.is_empty() {
        // So that a missing series always means a missing exporter.
        for metric in ORIGIN_GAUGES {
            tell(metric, None, &[], 0.0);
        }
    }

    // After those gauges, by which a recorder that has no size shows itself.
    let takes_gauges = series::may_be_heard();
    let mut has_calls = false;
    for engine in &engines {
        let stats = tell_counts(engine, is_full);
        has_calls |= stats.hits + stats.misses + stats.loads > 0;
        if !takes_gauges {
            continue;
        }
        let [running, queued, waiters, entries, oldest] = functions.of(&engine.spec.name);
        *running += stats.active_flights as f64;
        *queued += stats.queued_loads as f64;
        *waiters += stats.waiters as f64;
        *entries += stats.entries as f64;
        *oldest = oldest.max(stats.oldest_flight.unwrap_or_default().as_secs_f64());
    }
    functions.tell("function", FUNCTION_GAUGES, is_full);
    tell_redis(&processes);
    has_calls
}

fn tell(metric: Metric, subject: Subject<'_>, labels: Labels<'_>, value: f64) {
    Series::new(metric, subject, labels).record(value);
}

fn tell_counts(engine: &Engine, is_full: bool) -> Stats {
    let stats = engine.counts();
    let now = COUNTS.map(|(_, _, read)| read(&stats));
    let before = engine.counters.exported.lock().replace(now);
    for (index, (metric, labels, _)) in COUNTS.iter().enumerate() {
        let growth = now[index] - before.map_or(0, |before| before[index]);
        if growth > 0 || is_full || before.is_none() {
            let function = Some(("function", &engine.spec.name));
            tell(*metric, function, labels, growth as f64);
        }
    }
    stats
}

fn tell_redis(processes: &[Arc<Process>]) {
    let tiers = processes.iter().filter_map(|process| process.env.tier());
    let healths: Vec<_> = tiers.map(|tier| tier.health()).collect();
    if healths.is_empty() {
        return;
    }
    let is_open = healths.iter().any(|health| health.breaker_open);
    tell(Metric::BreakerOpen, None, &[], u8::from(is_open).into());
    let pending: usize = healths.iter().map(|health| health.pending_changes).sum();
    tell(Metric::PendingInvalidations, None, &[], pending as f64);
    for (kind, count) in &REDIS_ERRORS {
        let growth = count.swap(0, Relaxed) as f64;
        tell(Metric::RedisErrors, None, &[("kind", kind)], growth);
    }
}

const FUNCTION_GAUGES: [Metric; 5] = [
    Metric::RunningLoads,
    Metric::QueuedLoads,
    Metric::Waiters,
    Metric::Entries,
    Metric::OldestLoad,
];

const ORIGIN_GAUGES: [Metric; 4] = [
    Metric::OriginLimit,
    Metric::OriginRunning,
    Metric::OriginQueued,
    Metric::OriginFailing,
];

#[derive(Default)]
struct Told {
    functions: Gauges<5>,
    origins: Gauges<4>,
}

/// Gauges by name, since namesakes share their series.
#[derive(Default)]
struct Gauges<const N: usize>(HashMap<Arc<str>, Readings<N>>);

#[derive(Default)]
struct Readings<const N: usize> {
    told: Option<[f64; N]>,
    /// `None` until this round has met the name.
    now: Option<[f64; N]>,
}

impl<const N: usize> Gauges<N> {
    fn of(&mut self, name: &Arc<str>) -> &mut [f64; N] {
        let readings = self.0.entry(name.clone()).or_default();
        readings.now.get_or_insert([0.0; N])
    }

    /// A recorder keeps a gauge's last reading, so a name that has gone is told as zeros. A dropped
    /// `Cache` would otherwise look stuck for ever.
    fn tell(&mut self, label: &'static str, metrics: [Metric; N], is_full: bool) {
        self.0.retain(|name, Readings { told, now }| {
            let values = now.unwrap_or([0.0; N]);
            let before = told.replace(values).filter(|_| !is_full);
            for (index, metric) in metrics.into_iter().enumerate() {
                if before.is_none_or(|before| before[index] != values[index]) {
                    tell(metric, Some((label, name)), &[], values[index]);
                }
            }
            now.take().is_some()
        });
        self.0.shrink_to(2 * self.0.len());
    }
}
