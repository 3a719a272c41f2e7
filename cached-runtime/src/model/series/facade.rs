//! The `metrics` facade. Each version of it has a global recorder of its own, and the same API.

macro_rules! backend {
    ($metrics:ident) => {
        use ::$metrics::{Label, Level, Metadata, with_recorder};

        use crate::model::series::catalogue::{Kind, Metric};
        use crate::model::series::{Labels, Subject};

        static METADATA: Metadata<'static> = Metadata::new("cached_runtime", Level::INFO, None);

        /// No handle is kept with it, since the recorder may be installed at any time.
        pub(in crate::model::series) struct Key(::$metrics::Key);

        impl Key {
            pub(crate) fn new(metric: Metric, subject: Subject<'_>, labels: Labels<'_>) -> Self {
                let subject = subject.map(|(label, name)| Label::new(label, name.clone()));
                let labels = labels.iter().map(|&(label, word)| Label::new(label, word));
                let labels: Vec<_> = subject.into_iter().chain(labels).collect();
                Self(::$metrics::Key::from_parts(metric.name(), labels))
            }

            pub(crate) fn record(&self, metric: Metric, value: f64) {
                let key = &self.0;
                with_recorder(|to| match metric.kind() {
                    Kind::Counter => to.register_counter(key, &METADATA).increment(value as u64),
                    Kind::Gauge => to.register_gauge(key, &METADATA).set(value),
                    Kind::Histogram => to.register_histogram(key, &METADATA).record(value),
                });
            }

            pub(crate) fn describe() {
                for metric in Metric::ALL {
                    let (name, help) = (metric.name().into(), metric.help().into());
                    with_recorder(|to| match metric.kind() {
                        Kind::Counter => to.describe_counter(name, None, help),
                        Kind::Gauge => to.describe_gauge(name, None, help),
                        Kind::Histogram => to.describe_histogram(name, None, help),
                    });
                }
            }
        }
    };
}

#[cfg(feature = "metrics")]
pub(super) mod v025 {
    backend!(metrics);
}

#[cfg(feature = "metrics-024")]
pub(super) mod v024 {
    backend!(metrics_024);
}
