//! Serves a value from memory.

use std::cell::OnceCell;

use tracing::level_filters::LevelFilter;

use super::Engine;
use super::flight::tracker;
use crate::base::Source;
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::base::policy::Freshness;
use crate::model::tokens::Moment;
use crate::model::{Cause, Entry, Meta};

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
    /// A copy of a key's value, if memory may serve it. Only this much is compiled for each type.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hit<V: Clone + 'static>(&self, key: &Key) -> Option<(V, Hit)> {
        let hash = self.store.hash(key);
        let now = clock::coarse_now();
        if let Some(shortcut) = self.store.shortcut(hash)
            && let Some(entry) = &*shortcut
            && let meta = entry.meta()
            && meta.key == *key
        {
            if self.count_if_plain(meta, hash, now) {
                return Some((entry.value::<V>().clone(), Hit::fresh(meta)));
            }
        } else {
            let entry = self.store.find(hash, key)?;
            let meta = entry.meta();
            if self.count_if_plain(meta, hash, now) {
                return Some((entry.value::<V>().clone(), Hit::fresh(meta)));
            }
        }
        let mut value = None;
        let mut copy = |entry: &Entry| value = Some(entry.value::<V>().clone());
        let hit = self.other_hit(key, hash, now, &mut copy)?;
        Some((value?, hit))
    }

    /// Counts a hit if it needs no decision, no note in a body's recording and no log line.
    #[inline(always)]
    fn count_if_plain(&self, meta: &Meta, hash: u64, coarse_now: Time) -> bool {
        let is_plain = self.is_fast(coarse_now)
            && meta.is_surely_fresh(coarse_now)
            && self.is_tracked(meta, hash)
            && LevelFilter::current() < LevelFilter::DEBUG;
        if is_plain {
            self.store.count_hit(meta, false);
        }
        is_plain
    }

    /// Any other hit. It finds the entry again, because a body dates what it reads, and that moment must
    /// come before the entry.
    #[cold]
    fn other_hit(
        &self,
        key: &Key,
        hash: u64,
        now: Time,
        copy: &mut dyn FnMut(&Entry),
    ) -> Option<Hit> {
        let is_bypassed = tracker() != 0 && super::bypass::is_active();
        if is_bypassed || (!self.is_fast(now) && self.must_catch_up(now)) {
            return None;
        }
        let since = Moment::now();
        let (shortcut, in_shard) = (self.store.shortcut(hash), OnceCell::new());
        let entry = (shortcut.as_deref().and_then(Option::as_ref))
            .filter(|entry| entry.meta().key == *key)
            .or_else(|| in_shard.get_or_init(|| self.store.find(hash, key)).as_ref())?;
        let meta = entry.meta();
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
        self.store.count_hit(meta, hit.source == Source::Stale);
        copy(entry);
        Some(hit)
    }

    /// Whether the call has to wait for the log, because the process has been paused.
    fn must_catch_up(&self, coarse_now: Time) -> bool {
        self.renew_fast_path(coarse_now);
        self.catch_up().is_some()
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
