//! The spans of a driver's steps.

use tracing::level_filters::LevelFilter;
use tracing::{Id, Span, dispatcher, info_span};

/// The span in which a driver was started. The driver does not enter it, because OpenTelemetry ends
/// a span when it was last left: a call would seem to last as long as the refresh that it started.
#[derive(Clone)]
pub(super) struct Parent(Span);

impl Parent {
    #[inline]
    pub(super) fn current() -> Self {
        match LevelFilter::current() {
            LevelFilter::OFF => Self(Span::none()),
            _ => Self(Span::current()),
        }
    }

    /// Makes a span under this one, with the same subscriber, which may not be this thread's. If that
    /// span is filtered out, it gives this one, so that the body's logs still belong to their request.
    #[inline]
    pub(super) fn child(&self, make: impl Fn(Option<Id>) -> Span) -> Span {
        let child = self.0.with_subscriber(|(id, subscriber)| {
            dispatcher::with_default(subscriber, || make(Some(id.clone())))
        });
        match child {
            Some(child) if child.is_disabled() => self.0.clone(),
            Some(child) => child,
            None => make(None),
        }
    }

    pub(super) fn wait(&self, on: &str) -> Span {
        self.child(|parent| info_span!(parent: parent, "cache.wait", on))
    }
}
