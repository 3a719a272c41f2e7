//! A *clash* is two keys with one name: arguments that serialise alike, and differ.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::spec::Spec;
use super::tokens::{Kind, Name, TokenRegistry};
use crate::base::clock::Time;

/// Whether a function has had one in this process.
#[derive(Default)]
pub(crate) struct Clashes(AtomicBool);

impl Clashes {
    pub(crate) fn has_had_one(&self) -> bool {
        self.0.load(SeqCst)
    }

    pub(crate) fn note(&self, spec: &Spec, registry: &TokenRegistry) {
        if self.has_had_one() || self.0.swap(true, SeqCst) {
            return;
        }
        // As of long ago, or `stale_if_invalidated` would go on serving those values.
        registry.invalidate(Self::none_yet(spec), Time::ZERO);
        tracing::warn!(
            function = &*spec.name,
            "two calls' arguments serialise alike, but differ by their `Hash` or in a map's order, so \
             each has its own value and loads; if what differs should not count, such as a \
             `#[serde(skip)]` request id, leave it out with `key = ..`"
        );
    }

    /// What the first clash invalidates. A value that an earlier release wrote to Redis depends on
    /// it, since nothing says which of the variants that value was loaded for.
    pub(crate) fn none_yet(spec: &Spec) -> Name {
        Name::new(Kind::Tag, &["stampede:no-clash:", &spec.label])
    }
}
