//! Notes each cached value that a body uses, so that the body's value is invalidated with it.

use std::cell::Cell;

use super::Engine;
use super::flight::{Read, Recording, RunningBody, tracker};
use crate::base::key::Key;
use crate::base::sync::thread_local;
use crate::model::Meta;
use crate::model::tokens::{Dependencies, Moment, Tags, TokenRegistry, cover_of};

const REMEMBERED: usize = 256;

thread_local! {
    /// The fingerprints of hits that have been noted, each mixed with its body's tracker.
    static NOTED: [Cell<u64>; REMEMBERED] = const { [const { Cell::new(0) }; REMEMBERED] };
}

/// Its address alone could pass to another entry while a body runs.
#[inline(always)]
fn fingerprint(meta: &Meta, hash: u64) -> u64 {
    std::ptr::from_ref(meta).addr() as u64 ^ hash << 32 ^ meta.born().bits().rotate_left(17)
}

#[inline(always)]
fn with_place<T>(fingerprint: u64, act: impl FnOnce(&Cell<u64>) -> T) -> T {
    NOTED.with(|noted| act(&noted[(fingerprint >> 7) as usize % REMEMBERED]))
}

#[inline(always)]
fn is_noted(fingerprint: u64, tracker: u64) -> bool {
    with_place(fingerprint, |place| place.get() == fingerprint ^ tracker)
}

fn remember(fingerprint: u64, tracker: u64) {
    with_place(fingerprint, |place| place.set(fingerprint ^ tracker));
}

/// Changes the recording of the body that this thread is polling, unless the call is untracked.
#[inline]
fn record(change: impl FnOnce(&mut Recording)) {
    if tracker() != 0 {
        RunningBody::with_current(|body| change(&mut body.recording.lock()));
    }
}

/// Adds a tag to the running load, as if it had had it from its start.
pub(crate) fn depend_on(tag: &str, registry: &TokenRegistry) {
    for tag in [tag].into_iter().chain(cover_of(tag)) {
        record(|recording| recording.add_tag(tag, registry));
    }
}

impl Engine {
    /// Whether a hit needs no note: it is outside a body, or repeats, or a wide name covers it.
    #[inline(always)]
    pub(super) fn needs_no_recording(&self, meta: &Meta, hash: u64) -> bool {
        let tracker = tracker();
        tracker == 0
            || is_noted(fingerprint(meta, hash), tracker)
            || (meta.is_plain() && is_noted(self.address() as u64, tracker))
    }

    /// `since` was read before the entry.
    #[cold]
    pub(super) fn track_hit(&self, meta: &Meta, hash: u64, since: Moment) {
        let fingerprint = fingerprint(meta, hash);
        record(|recording| {
            recording.marks.end_by(meta.early_end());
            let (key, tags) = (meta.key.to_key(), meta.tags());
            let read = || self.read_of(key, since, tags, meta.dependencies().clone());
            if !recording.has_seen(fingerprint) && recording.add(read(), &self.env.tags) {
                remember(self.address() as u64, tracker());
            }
            remember(fingerprint, tracker());
        });
    }

    fn read_of(&self, key: Key, since: Moment, tags: Tags, dependencies: Dependencies) -> Read {
        Read {
            spec: self.spec.clone(),
            key,
            since,
            tags,
            dependencies,
        }
    }

    /// Comes before a key is looked up, and holds whatever that finds: an error too, or nothing.
    #[inline]
    pub(super) fn track_key(&self, key: &Key, tags: &Tags) {
        record(|recording| {
            let read = self.read_of(
                key.clone(),
                Moment::now(),
                tags.clone(),
                Dependencies::default(),
            );
            recording.add(read, &self.env.tags);
        });
    }

    /// Follows [`Self::track_key`], for the value that was found.
    pub(super) fn track_value(&self, meta: &Meta) {
        record(|recording| {
            recording.marks.end_by(meta.early_end());
            // They are this call's too, unless they read an argument that is not in the key.
            recording.add_tokens(meta.tags().tokens(), &self.env.tags);
            recording.inherit(meta.dependencies(), &self.env.tags);
        });
    }

    pub(super) fn track_dependencies(&self, dependencies: &Dependencies) {
        record(|recording| recording.inherit(dependencies, &self.env.tags));
    }

    pub(super) fn count_widening(&self) {
        if self.counters.widened.add_one() {
            tracing::warn!(
                function = &*self.spec.name,
                "a load has over 10,000 dependencies, or is over 1,000 cached calls deep, so its value \
                 depends on a whole function or on every tag, and unrelated invalidations reload it; \
                 load less at once, or mark calls `.untracked()` and give one tag for them all"
            );
        }
    }

    /// The call gave a fallback, or an old value after a failure.
    pub(super) fn track_substitute(&self) {
        record(|recording| recording.marks.provisional = 1);
    }
}
