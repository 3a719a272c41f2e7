//! The facade cannot tell a recorder that has no size from having none. Run this also with `metrics`
//! alone: under `opentelemetry`, no sample is ever held back.
#![cfg(feature = "metrics")]

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use harness::wait_until;
use metrics::{
    Counter, CounterFn, Gauge, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder,
    SharedString, Unit,
};
use stampede_cached::stampede_cached;

static LOADED_KEYS: AtomicU64 = AtomicU64::new(0);
static SAMPLES: AtomicU64 = AtomicU64::new(0);

/// It takes no gauge, so only a sample can show that it is there.
struct Sizeless;

impl CounterFn for Sizeless {
    fn increment(&self, value: u64) {
        LOADED_KEYS.fetch_add(value, SeqCst);
    }
    fn absolute(&self, _: u64) {}
}

impl HistogramFn for Sizeless {
    fn record(&self, _: f64) {
        SAMPLES.fetch_add(1, SeqCst);
    }
}

impl Recorder for Sizeless {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        match key.name() {
            "cache_loaded_keys_total" => Counter::from_arc(Arc::new(Self)),
            _ => Counter::noop(),
        }
    }
    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }
    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::from_arc(Arc::new(Self))
    }
}

#[stampede_cached(ttl = "1h")]
fn double(number: u64) -> u64 {
    2 * number
}

#[test]
fn a_recorder_with_no_size_that_comes_late_gets_counts_and_then_every_sample() {
    double(0);
    metrics::set_global_recorder(Sizeless).unwrap();
    double(1);
    stampede_cached::stats();
    assert!(LOADED_KEYS.load(SeqCst) >= 1);

    let unused = AtomicU64::new(2);
    let miss = || double(unused.fetch_add(1, SeqCst));
    wait_until("a sample is offered", || {
        miss();
        SAMPLES.load(SeqCst) > 0
    });
    let before = SAMPLES.load(SeqCst);
    (0..10).for_each(|_| _ = miss());
    assert_eq!(SAMPLES.load(SeqCst) - before, 20, "a load and a wait each");
}
