//! `stale_if_invalidated`: an invalidated value stays in memory, and is served while one load runs.
//!
//! Such a value is marked with a time at which it was still current. The mark is set once, so further
//! invalidations extend nothing. To all other code, a marked value is as invalid as one whose tag
//! has been invalidated.

use std::time::Duration;

use super::flight::{Flight, RunningBody};
use super::{Engine, Hit, Locked, bypass};
use crate::base::Source;
use crate::base::clock::{self, Time};
use crate::model::{Cause, Entry, Meta, Removal};
use crate::store::Weight;

impl Engine {
    #[inline]
    pub(super) fn keeps_invalidated(&self) -> bool {
        !self.spec.policy.stale_if_invalidated.is_zero()
    }

    /// Marks a value, unless it has its mark. `cause` and `at` count only if nothing else has ended it.
    pub(super) fn mark_invalidated(&self, meta: &Meta, cause: Removal, at: Time) {
        if !meta.is_marked() {
            let cause = self.why_ended(meta).unwrap_or(cause);
            let is_first = meta.mark(meta.invalidated_at().map_or(at, |it| it.min(at)));
            self.counters.count_removed(cause, is_first.into());
            self.schedule_sweep(meta);
        }
    }

    /// Until when the option serves a value. An early end counts as an invalidation.
    pub(super) fn stale_if_invalidated_until(&self, meta: &Meta) -> Time {
        let (policy, life) = (&self.spec.policy, meta.life());
        let current_until = life.end.min(meta.invalidated_at().unwrap_or(Time::NEVER));
        (current_until + policy.stale_if_invalidated).min(life.expires + policy.stale)
    }

    /// Serves, under `stale_if_invalidated`, a value that [`Self::judge`] has refused. Never to a body,
    /// whose result would be made from old data and yet be stored as fresh.
    #[cold]
    pub(super) fn judge_invalidated(&self, meta: &Meta) -> Option<Hit> {
        let is_in_body = || RunningBody::with_current(|_| ()).is_some() || bypass::is_active();
        if !self.keeps_invalidated() || is_in_body() {
            return None;
        }
        let now = clock::now();
        if !meta.is_valid() {
            self.mark_invalidated(meta, Removal::Key, now);
        }
        let is_served = now < self.stale_if_invalidated_until(meta)
            && self.allows(meta.life())
            && !self.is_idle(meta);
        is_served.then(|| self.note_read(meta, now))?;
        Some(Hit {
            source: Source::Stale,
            born: meta.born(),
            refresh: (now >= meta.refresh_after()).then_some(Cause::Stale),
        })
    }

    /// Puts the value of a load that an invalidation has overruled in the place of an older one. It
    /// was current when its flight opened, and when its load began.
    pub(super) fn keep_overruled(
        &self,
        locked: &mut Locked<'_>,
        flight: &Flight,
        entry: &Entry,
        weight: Weight,
    ) {
        let life = entry.meta().life();
        let began = life.born - Duration::from_secs_f32(life.load_time);
        entry.meta().mark(flight.opened.max(began));
        let until = |meta| self.stale_if_invalidated_until(meta);
        let held = locked.get(&flight.key).map(|held| held.meta());
        if held.is_none_or(|held| !held.is_fresh() && until(held) <= until(entry.meta())) {
            self.keep(locked, &flight.key, entry, weight, flight.moment);
        }
    }
}
