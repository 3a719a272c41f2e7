//! The metrics: defined once, in `catalogue`, and told to each backend whose feature is on.
//!
//! A recorder is the application's code, so nothing here may be called under a lock of the engine's,
//! or on the Redis thread.

mod catalogue;
#[cfg(any(feature = "metrics", feature = "metrics-024"))]
mod facade;
#[cfg(feature = "opentelemetry")]
mod meter;

use std::sync::Arc;

pub(crate) use catalogue::Metric;

/// The label that names a function or an origin.
pub(crate) type Subject<'a> = Option<(&'static str, &'a Arc<str>)>;
/// The labels whose values are the library's own words.
pub(crate) type Labels<'a> = &'a [(&'static str, &'static str)];

macro_rules! backends {
    ($($feature:literal => $field:ident: $backend:ty,)*) => {
        /// A metric with its labels, in the form that each backend takes.
        pub(crate) struct Series {
            metric: Metric,
            $(#[cfg(feature = $feature)] $field: $backend,)*
        }

        impl Series {
            pub(crate) fn new(metric: Metric, subject: Subject<'_>, labels: Labels<'_>) -> Self {
                Self {
                    metric,
                    $(#[cfg(feature = $feature)] $field: <$backend>::new(metric, subject, labels),)*
                }
            }

            /// Adds to a counter, sets a gauge, or gives a histogram a sample.
            pub(crate) fn record(&self, value: f64) {
                $(#[cfg(feature = $feature)] self.$field.record(self.metric, value);)*
            }
        }

        /// Gives the recorders each metric's help.
        pub(crate) fn describe() {
            $(#[cfg(feature = $feature)] <$backend>::describe();)*
        }
    };
}

backends! {
    "metrics" => v025: facade::v025::Key,
    "metrics-024" => v024: facade::v024::Key,
    "opentelemetry" => attributes: meter::Attributes,
}
