//! The metrics: defined once, in `catalogue`, and told to each backend whose feature is on.
//!
//! A recorder is the application's code, so nothing here may be called under a lock of the engine's,
//! or on the Redis thread.

mod catalogue;
#[cfg(any(feature = "metrics", feature = "metrics-024"))]
mod facade;
#[cfg(feature = "opentelemetry")]
mod meter;
mod timings;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

pub(crate) use catalogue::Metric;
pub(super) use timings::Timings;

/// The label that names a function or an origin.
pub(crate) type Subject<'a> = Option<(&'static str, &'a Arc<str>)>;
/// The labels whose values are the library's own words.
pub(crate) type Labels<'a> = &'a [(&'static str, &'static str)];

static TOOK_SAMPLE: AtomicBool = AtomicBool::new(false);
static ROUND: AtomicU64 = AtomicU64::new(1);

/// Whether what a miss records could reach anyone.
pub(super) fn is_heard() -> bool {
    TOOK_SAMPLE.load(Relaxed) || recorders() > 0
}

/// A provider of OpenTelemetry that has no size cannot show itself, so it is told what costs little.
pub(crate) fn may_be_heard() -> bool {
    cfg!(feature = "opentelemetry") || is_heard()
}

/// Has each function offer a sample again, in case a recorder has come that shows itself only so.
pub(crate) fn next_round() {
    ROUND.fetch_add(1, Relaxed);
}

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

        /// For how many of the backends the application has installed a recorder.
        pub(crate) fn recorders() -> usize {
            let installed: &[bool] = &[$(#[cfg(feature = $feature)] <$backend>::is_installed(),)*];
            installed.iter().filter(|is_installed| **is_installed).count()
        }
    };
}

backends! {
    "metrics" => v025: facade::v025::Key,
    "metrics-024" => v024: facade::v024::Key,
    "opentelemetry" => attributes: meter::Attributes,
}
