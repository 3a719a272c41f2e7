//! Tells the `metrics` facade. A hit must not touch the recorder, so counts are carried over by a
//! thread, four times a second.

use std::sync::{Arc, Mutex, Once, PoisonError};
use std::time::Duration;

use metrics::{Label, counter, gauge, histogram};

use super::{LoadResult, Stats};
use crate::engine::Engine;
use crate::flight::Cause;
use crate::scope::Scope;

const PERIOD: Duration = Duration::from_millis(250);

pub(crate) fn start() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        let thread = std::thread::Builder::new().name("stampede-metrics".into());
        let started = thread.spawn(|| {
            loop {
                std::thread::sleep(PERIOD);
                publish();
            }
        });
        if let Err(error) = started {
            tracing::warn!(%error, "no thread for metrics; only `stats()` will publish them");
        }
    });
}

pub(super) fn publish() {
    // One at a time, or an older reading could be published after a newer one.
    static PUBLISHING: Mutex<()> = Mutex::new(());
    let _alone = PUBLISHING.lock().unwrap_or_else(PoisonError::into_inner);
    let scopes = [Scope::global().clone()].into_iter();
    #[cfg(feature = "testing")]
    let scopes = scopes.chain(crate::testing::all_isolated());
    let mut engines = Vec::new();
    let (mut broken, mut pending) = (None, 0);
    for scope in scopes {
        engines.extend(scope.engines());
        if let Some(health) = scope.remote().map(|remote| remote.health()) {
            broken = broken.max(Some(health.breaker_open));
            pending += health.pending_changes;
        }
    }
    engines.sort_by(|a, b| a.spec.name.cmp(&b.spec.name));
    for stats in super::by_name(engines.iter().map(|engine| publish_counts(engine))) {
        let oldest = stats.oldest_flight.unwrap_or_default().as_secs_f64();
        for (metric, value) in [
            ("cache_running_loads", stats.active_flights as f64),
            ("cache_waiters", stats.waiters as f64),
            ("cache_oldest_load_age_seconds", oldest),
            ("cache_entries", stats.entries as f64),
        ] {
            gauge!(metric, "function" => stats.name.clone()).set(value);
        }
    }
    if let Some(broken) = broken {
        gauge!("cache_redis_breaker_open").set(u8::from(broken));
        gauge!("cache_redis_pending_invalidations").set(pending as f64);
        for kind in crate::remote::ERROR_KINDS {
            counter!("cache_redis_errors_total", "kind" => kind).increment(0);
        }
    }
}

fn publish_counts(engine: &Engine) -> Stats {
    let now = engine.stats();
    let published = engine.counters.published.lock();
    let was = std::mem::replace(
        &mut *published.unwrap_or_else(PoisonError::into_inner),
        now.clone(),
    );
    for (metric, result, growth) in [
        ("cache_requests_total", Some("hit"), now.hits - was.hits),
        (
            "cache_requests_total",
            Some("miss"),
            now.misses - was.misses,
        ),
        (
            "cache_requests_total",
            Some("stale"),
            now.stale_served - was.stale_served,
        ),
        ("cache_coalesced_total", None, now.coalesced - was.coalesced),
        ("cache_evictions_total", None, now.evictions - was.evictions),
        (
            "cache_bad_entries_total",
            None,
            now.bad_entries - was.bad_entries,
        ),
        (
            "cache_unstorable_total",
            None,
            now.unstorable - was.unstorable,
        ),
    ] {
        let mut labels = vec![Label::new("function", engine.spec.name.clone())];
        labels.extend(result.map(|result| Label::new("result", result)));
        counter!(metric, labels).increment(growth);
    }
    now
}

pub(super) fn wait(name: &Arc<str>, took: Duration) {
    histogram!("cache_wait_duration_seconds", "function" => name.clone()).record(took);
}

pub(super) fn load(name: &Arc<str>, cause: Cause, result: LoadResult, took: Duration) {
    let cause = match cause {
        Cause::Miss => "miss",
        Cause::Refresh => "refresh",
        Cause::Warm => "warm",
        Cause::Early => "early",
        Cause::Stale => "stale",
        Cause::Recheck => "recheck",
        Cause::Overdue => "overdue",
    };
    let result = match result {
        LoadResult::Ok => "ok",
        LoadResult::Error => "error",
        LoadResult::Timeout => "timeout",
        LoadResult::Panic => "panic",
        LoadResult::Dropped => "dropped",
    };
    counter!("cache_loads_total", "function" => name.clone(), "cause" => cause, "result" => result)
        .increment(1);
    histogram!("cache_load_duration_seconds", "function" => name.clone()).record(took);
}

#[cfg(feature = "redis")]
pub(crate) fn redis_error(kind: &'static str) {
    counter!("cache_redis_errors_total", "kind" => kind).increment(1);
}
