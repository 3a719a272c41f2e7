//! OpenTelemetry's global meter.

use std::sync::Arc;

use opentelemetry::metrics::{Counter, Gauge, Histogram, Meter, MeterProvider};
use opentelemetry::{KeyValue, global};
use parking_lot::RwLock;

use super::catalogue::{Kind, Metric};
use super::{Labels, Subject};

/// In seconds. The SDK's own are meant for milliseconds.
const BUCKETS: [f64; 13] = [
    0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 60.0,
];

enum Instrument {
    Counter(Counter<u64>),
    Gauge(Gauge<f64>),
    Histogram(Histogram<f64>),
}

impl Instrument {
    /// An exporter for Prometheus appends `_total` to a counter's name, and a unit to any. So the
    /// first is left off and the second is not given, and the names come out as in the catalogue.
    fn new(meter: &Meter, metric: Metric) -> Self {
        let (name, help) = (metric.name().trim_end_matches("_total"), metric.help());
        match metric.kind() {
            Kind::Counter => Self::Counter(meter.u64_counter(name).with_description(help).build()),
            Kind::Gauge => Self::Gauge(meter.f64_gauge(name).with_description(help).build()),
            Kind::Histogram => {
                let histogram = meter.f64_histogram(name).with_description(help);
                Self::Histogram(histogram.with_boundaries(BUCKETS.into()).build())
            }
        }
    }
}

/// One for each metric. They stay with the provider that made them.
struct Instruments {
    provider: Arc<dyn MeterProvider + Send + Sync>,
    all: Vec<Instrument>,
}

impl Instruments {
    /// Those of the global provider, which may be set or replaced at any time.
    fn current() -> Arc<Self> {
        static LAST: RwLock<Option<Arc<Instruments>>> = RwLock::new(None);
        let (provider, last) = (global::meter_provider(), LAST.read().clone());
        if let Some(last) = last.filter(|last| Arc::ptr_eq(&last.provider, &provider)) {
            return last;
        }
        let meter = provider.meter("stampede-cached");
        let all = Metric::ALL.iter().map(|&it| Instrument::new(&meter, it));
        let all = all.collect();
        let new = Arc::new(Self { provider, all });
        // Outside the lock, since dropping a provider flushes it.
        let _replaced = LAST.write().replace(new.clone());
        new
    }
}

pub(super) struct Attributes(Box<[KeyValue]>);

impl Attributes {
    pub(super) fn new(_: Metric, subject: Subject<'_>, labels: Labels<'_>) -> Self {
        let subject = subject.map(|(label, name)| KeyValue::new(label, name.clone()));
        let labels = labels
            .iter()
            .map(|&(label, word)| KeyValue::new(label, word));
        Self(subject.into_iter().chain(labels).collect())
    }

    pub(super) fn record(&self, metric: Metric, value: f64) {
        match &Instruments::current().all[metric as usize] {
            Instrument::Counter(counter) => counter.add(value as u64, &self.0),
            Instrument::Gauge(gauge) => gauge.record(value, &self.0),
            Instrument::Histogram(histogram) => histogram.record(value, &self.0),
        }
    }

    /// An instrument is described as it is made.
    pub(super) fn describe() {
        Instruments::current();
    }
}
