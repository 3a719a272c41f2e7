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
use crate::store::Found;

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
    /// A copy of a key's value, if memory may serve it. Only a plain hit on a hot key is compiled into
    /// the caller.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hit<V: Clone + 'static>(&self, key: &Key) -> Option<(V, Hit)> {
        let hash = self.store.hash(key);
        let now = clock::coarse_now();
        if let Some(shortcut) = self.store.shortcut(hash)
            && let Some(entry) = &*shortcut
            && let meta = entry.meta()
            && meta.key == *key
            && self.is_plain_hit(meta, hash, now)
        {
            self.store.count_hit(meta, false);
            return Some((entry.value::<V>().clone(), Hit::fresh(meta)));
        }
        let (found, hit) = self.find(key, hash, now)?;
        Some((found.entry().value::<V>().clone(), hit))
    }

    /// Whether a value needs no decision, no note in a body's recording and no log line.
    #[inline(always)]
    fn is_plain_hit(&self, meta: &Meta, hash: u64, coarse_now: Time) -> bool {
        self.is_fast(coarse_now)
            && meta.is_surely_fresh(coarse_now)
            && self.is_tracked(meta, hash)
            && LevelFilter::current() < LevelFilter::DEBUG
    }

    /// A key's entry, and how it is served, if it may be.
    #[inline(never)]
    fn find(&self, key: &Key, hash: u64, coarse_now: Time) -> Option<(Found, Hit)> {
        if !self.is_fast(coarse_now) && self.must_catch_up(coarse_now) {
            return None;
        }
        // A body dates what it reads, and the moment must come before the entry.
        let since = Moment::now();
        let found = self.store.find(hash, key)?;
        let meta = found.entry().meta();
        let hit = match self.is_plain_hit(meta, hash, coarse_now) {
            true => Hit::fresh(meta),
            false => self.other_hit(meta, hash, (coarse_now, since))?,
        };
        self.store.count_hit(meta, hit.source == Source::Stale);
        Some((found, hit))
    }

    /// Whether the call has to wait for the log, because the process has been paused.
    #[cold]
    fn must_catch_up(&self, coarse_now: Time) -> bool {
        self.renew_fast_path(coarse_now);
        self.catch_up().is_some()
    }

    #[cold]
    fn other_hit(&self, meta: &Meta, hash: u64, (now, since): (Time, Moment)) -> Option<Hit> {
        if tracker() != 0 && super::bypass::is_active() {
            return None;
        }
        let mut hit = Hit::fresh(meta);
        if !(meta.is_surely_fresh(now) && self.is_fast(now)) {
            hit = self.judge(meta).or_else(|| self.judge_invalidated(meta))?;
            if hit.source == Source::Memory && hit.refresh.is_none() && self.wants_to_verify(meta) {
                hit.refresh = Some(Cause::Verify);
            }
        }
        if !self.is_tracked(meta, hash) {
            self.track_hit(meta, hash, since);
        }
        tracing::debug!(function = &*self.spec.name, source = ?hit.source, "cache hit");
        Some(hit)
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
