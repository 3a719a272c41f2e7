//! Carries the counts over to the metrics. A call must not wait for a recorder to count it, so a
//! thread does that in rounds, and most rounds tell only what has changed.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Process;
use crate::engine::Engine;
use crate::model::counters::REDIS_ERRORS;
use crate::model::series::{self, Labels, Metric, Series, Subject};
use crate::model::{Cause, LoadResult, OriginStats};

const SHORTEST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(5);
/// The thread rests this many times as long as it has worked.
const REST_PER_WORK: u32 = 100;
/// How often every series is told again, for a recorder that came late or forgets those which stand
/// still.
const FULL_ROUND_EVERY: Duration = Duration::from_secs(30);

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
    let (mut rest, mut next_full) = (SHORTEST_REST, Instant::now());
    loop {
        std::thread::sleep(rest);
        let began = Instant::now();
        let is_full = began >= next_full;
        if is_full {
            next_full = began + FULL_ROUND_EVERY;
        }
        publish(is_full);
        rest = (began.elapsed() * REST_PER_WORK).clamp(SHORTEST_REST, LONGEST_REST);
    }
}

/// Tells the recorders every series, or else those that have changed.
pub(super) fn publish(is_full: bool) {
    // One round at a time, or an older reading could be told after a newer one. No call takes this.
    static TOLD: Mutex<Option<Gauges>> = Mutex::new(None);
    let processes = [Process::global().clone()].into_iter();
    #[cfg(feature = "testing")]
    let processes = processes.chain(super::testing::all_isolated());
    let processes: Vec<_> = processes.collect();
    // These outlive the lock, since the last owner of an engine drops its values.
    let engines: Vec<_> = processes.iter().flat_map(|it| it.engines()).collect();

    let mut told = TOLD.lock();
    if is_full {
        series::describe();
    }
    let gauges = Gauges::default();
    let mut round = Round { is_full, gauges };
    engines.iter().for_each(|engine| round.function(engine));
    let origins: Vec<_> = processes.iter().flat_map(|it| it.origin_stats()).collect();
    for origin in &origins {
        round.origin(Some(("origin", &origin.name.as_str().into())), origin);
    }
    if origins.is_empty() {
        // So that a missing series always means a missing exporter.
        round.origin(None, &OriginStats::default());
    }
    processes.iter().for_each(|process| round.health(process));
    *told = Some(round.tell_gauges(told.take().unwrap_or_default()));
}

type Gauges = HashMap<(Metric, Option<(&'static str, Arc<str>)>), f64>;

/// Counters are told as they are read. Gauges are gathered first, since namesakes share a series.
struct Round {
    is_full: bool,
    gauges: Gauges,
}

impl Round {
    fn function(&mut self, engine: &Engine) {
        let (stats, function) = (engine.counts(), Some(("function", &engine.spec.name)));
        // What each counter was last told, in the order of the calls below.
        let mut exported = engine.counters.exported.lock();
        let (is_full, mut place) = (self.is_full || exported.is_empty(), 0);
        let mut count_if = |starts_at_zero, metric, labels: Labels<'_>, total: u64| {
            if place == exported.len() {
                exported.push(0);
            }
            let growth = total.saturating_sub(exported[place]);
            exported[place] += growth;
            place += 1;
            if growth > 0 || (is_full && (starts_at_zero || total > 0)) {
                Series::new(metric, function, labels).record(growth as f64);
            }
        };
        // `rate` misses a counter's first step unless it has seen it at zero. So those of the causes
        // that come by themselves start there; all would be too many series.
        for cause in Cause::ALL {
            let is_expected = match cause {
                Cause::Miss => true,
                Cause::Early => engine.spec.policy.beta > 0.0,
                Cause::Stale => !engine.spec.policy.stale.is_zero(),
                _ => false,
            };
            for result in LoadResult::ALL {
                let labels = [("cause", cause.name()), ("result", result.name())];
                let total = engine.counters.ended_loads(cause, result);
                count_if(is_expected, Metric::Loads, &labels, total);
            }
        }
        let mut count = |metric, labels: Labels<'_>, total| count_if(true, metric, labels, total);
        count(Metric::Requests, &[("result", "hit")], stats.hits);
        count(Metric::Requests, &[("result", "miss")], stats.misses);
        count(Metric::Requests, &[("result", "stale")], stats.stale_served);
        count(Metric::LoadedKeys, &[], stats.loaded_keys);
        count(Metric::DroppedLoads, &[], stats.dropped_loads);
        count(Metric::QueueWait, &[], stats.queue_wait.as_micros() as u64);
        count(Metric::Coalesced, &[], stats.coalesced);
        count(Metric::Evictions, &[], stats.evictions);
        count(Metric::BadEntries, &[], stats.bad_entries);
        count(Metric::Unstorable, &[], stats.unstorable);
        count(Metric::Widened, &[], stats.widened);
        count(Metric::Verified, &[], stats.verified);
        count(Metric::Outdated, &[], stats.outdated);
        for (cause, total) in stats.removed.by_cause() {
            count(Metric::Removals, &[("cause", cause)], total);
        }

        self.sum(Metric::RunningLoads, function, stats.active_flights);
        self.sum(Metric::QueuedLoads, function, stats.queued_loads);
        self.sum(Metric::Waiters, function, stats.waiters);
        self.sum(Metric::Entries, function, stats.entries);
        self.sum(Metric::Bytes, function, stats.bytes);
        self.sum(Metric::DistinctKeys, function, stats.distinct_keys as usize);
        let oldest = stats.oldest_flight.unwrap_or_default();
        self.max(Metric::OldestLoad, function, oldest.as_secs_f64());
    }

    fn origin(&mut self, origin: Subject<'_>, stats: &OriginStats) {
        self.sum(Metric::OriginLimit, origin, stats.max_loads);
        self.sum(Metric::OriginRunning, origin, stats.running_loads);
        self.sum(Metric::OriginQueued, origin, stats.queued_loads);
        self.max(Metric::OriginFailing, origin, stats.failing.into());
    }

    fn health(&mut self, process: &Process) {
        let health = process.health();
        let (lag, is_faulty) = (
            health.feed_lag.unwrap_or_default(),
            health.postgres == Some(false),
        );
        self.max(Metric::FeedLag, None, lag.as_secs_f64());
        self.max(Metric::FeedFaulty, None, is_faulty.into());
        let Some(is_shared) = health.redis else {
            return;
        };
        self.max(Metric::BreakerOpen, None, (!is_shared).into());
        self.sum(
            Metric::PendingInvalidations,
            None,
            health.pending_invalidations,
        );
        for (kind, count) in &REDIS_ERRORS {
            let growth = count.swap(0, Relaxed) as f64;
            Series::new(Metric::RedisErrors, None, &[("kind", kind)]).record(growth);
        }
    }

    fn gauge(&mut self, metric: Metric, subject: Subject<'_>) -> &mut f64 {
        let subject = subject.map(|(label, name)| (label, name.clone()));
        self.gauges.entry((metric, subject)).or_default()
    }

    fn sum(&mut self, metric: Metric, subject: Subject<'_>, value: usize) {
        *self.gauge(metric, subject) += value as f64;
    }

    fn max(&mut self, metric: Metric, subject: Subject<'_>, value: f64) {
        let gauge = self.gauge(metric, subject);
        *gauge = gauge.max(value);
    }

    /// A recorder keeps a gauge's last reading, so one that has gone is told as zero. A dropped
    /// `Cache` would otherwise look stuck for ever.
    fn tell_gauges(self, before: Gauges) -> Gauges {
        let is_news = |(key, value): &(_, &f64)| self.is_full || before.get(*key) != Some(value);
        let gone = before.keys().filter(|key| !self.gauges.contains_key(*key));
        let news = self.gauges.iter().filter(is_news);
        for ((metric, subject), value) in news.chain(gone.map(|key| (key, &0.0))) {
            let subject = subject.as_ref().map(|(label, name)| (*label, name));
            Series::new(*metric, subject, &[]).record(*value);
        }
        self.gauges
    }
}
