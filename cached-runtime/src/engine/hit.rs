//! Serves a value from memory.

use tracing::level_filters::LevelFilter;

use super::Engine;
use super::flight::tracker;
use crate::base::Source;
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::base::policy::Freshness;
use crate::model::tokens::Moment;
use crate::model::{Cause, Meta};

/// How a value in memory is served.
#[derive(Clone, Copy)]
pub(crate) struct Hit {
    pub(crate) source: Source,
    pub(crate) born: Time,
    /// This read must start a background refresh, or a check against the origin.
    pub(crate) refresh: Option<Cause>,
}

impl Hit {
    #[inline(always)]
    fn fresh(meta: &Meta) -> Self {
        Self {
            source: Source::Memory,
            born: meta.born(),
            refresh: None,
        }
    }
}

impl Engine {
    /// A copy of a key's value, if memory may serve it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hit<V: Clone + 'static>(&self, key: &Key) -> Option<(V, Hit)> {
        let hash = self.store.hash(key);
        let now = clock::coarse_now();
        // Behind an override or a pause, no value is surely fresh.
        let now = match self.is_fast(now) {
            true => now,
            false if self.must_catch_up(now) => return None,
            false => Time::NEVER,
        };
        // A body dates what it reads, and the moment must come before the entry.
        let since = Moment::now();
        if let Some(shortcut) = self.store.shortcut(hash)
            && let Some(entry) = &*shortcut
            && let meta = entry.meta()
            && meta.key == *key
        {
            let hit = self.use_value(meta, hash, now, since)?;
            return Some((entry.value::<V>().clone(), hit));
        }
        let entry = self.store.find(hash, key)?;
        let hit = self.use_value(entry.meta(), hash, now, since)?;
        Some((entry.value::<V>().clone(), hit))
    }

    /// Says how a value is served, if it may be, and counts that.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn use_value(&self, meta: &Meta, hash: u64, now: Time, since: Moment) -> Option<Hit> {
        if meta.is_surely_fresh(now)
            && self.needs_no_recording(meta, hash)
            && LevelFilter::current() < LevelFilter::DEBUG
        {
            self.store.count_hit(meta, false);
            return Some(Hit::fresh(meta));
        }
        let (source, refresh) = self.slow_hit(meta, hash, now, since)?;
        Some(Hit {
            source,
            refresh,
            ..Hit::fresh(meta)
        })
    }

    /// Whether the call has to wait for the log, because the process has been paused.
    #[cold]
    fn must_catch_up(&self, coarse_now: Time) -> bool {
        self.renew_fast_path(coarse_now);
        self.catch_up().is_some()
    }

    /// A hit that needs a decision, a note in its body's recording, or a log line.
    #[cold]
    fn slow_hit(
        &self,
        meta: &Meta,
        hash: u64,
        now: Time,
        since: Moment,
    ) -> Option<(Source, Option<Cause>)> {
        if tracker() != 0 && super::bypass::is_active() {
            return None;
        }
        let mut hit = Hit::fresh(meta);
        if !meta.is_surely_fresh(now) {
            hit = self.judge(meta).or_else(|| self.judge_invalidated(meta))?;
            if hit.source == Source::Memory && hit.refresh.is_none() && self.wants_to_verify(meta) {
                hit.refresh = Some(Cause::Verify);
            }
        }
        if !self.needs_no_recording(meta, hash) {
            self.track_hit(meta, hash, since);
        }
        tracing::debug!(function = &*self.spec.name, source = ?hit.source, "cache hit");
        self.store.count_hit(meta, hit.source == Source::Stale);
        Some((hit.source, hit.refresh))
    }

    /// Decides about a value that may be near its end, by the precise clock.
    #[cold]
    pub(super) fn judge(&self, meta: &Meta) -> Option<Hit> {
        if !(meta.is_valid() && self.allows(meta.life())) || self.is_idle(meta) {
            return None;
        }
        let (life, now) = (meta.life(), clock::now());
        let may_refresh = now >= meta.refresh_after();
        let (source, refresh) = match self.spec.policy.freshness(life, now, || self.env.draw()) {
            Freshness::Expired => return None,
            Freshness::Stale => (Source::Stale, Some(Cause::Stale)),
            Freshness::RefreshEarly => (Source::Memory, Some(Cause::Early)),
            Freshness::Fresh => (Source::Memory, None),
        };
        self.note_read(meta, now);
        Some(Hit {
            source,
            born: life.born,
            refresh: refresh.filter(|_| may_refresh),
        })
    }
}
