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
    /// A copy of a key's value, if memory may serve it. Only this much is compiled for each type.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hit<V: Clone + 'static>(&self, key: &Key) -> Option<(V, Hit)> {
        let now = clock::coarse_now();
        let is_fast = self.is_fast(now);
        if !is_fast && self.must_catch_up(now) {
            return None;
        }
        // A body dates what it reads, and the moment must come before the entry.
        let since = (tracker() != 0).then(Moment::now);
        let hash = self.store.hash(key);
        let hot = self.store.read_hot(hash, key);
        let found;
        let entry = match hot.as_deref() {
            Some(Some(entry)) => entry,
            _ => {
                found = self.store.read_shard(hash, key)?;
                &found
            }
        };
        let meta = entry.meta();
        let is_plain_hit = is_fast
            && meta.is_surely_fresh(now)
            && (since.is_none() || self.is_tracked(meta, hash))
            && LevelFilter::current() < LevelFilter::DEBUG;
        let hit = match is_plain_hit {
            true => Hit::fresh(meta),
            false => self.other_hit(meta, hash, since)?,
        };
        self.store.count_hit(meta, hit.source == Source::Stale);
        Some((entry.value::<V>().clone(), hit))
    }

    /// Whether the call has to wait for the log, because the process has been paused.
    #[cold]
    fn must_catch_up(&self, coarse_now: Time) -> bool {
        self.renew_fast_path(coarse_now);
        self.catch_up().is_some()
    }

    /// A hit that needs a decision, a note in its body's recording, or a log line.
    #[cold]
    #[inline(never)]
    fn other_hit(&self, meta: &Meta, hash: u64, since: Option<Moment>) -> Option<Hit> {
        let now = clock::coarse_now();
        if since.is_some() && super::bypass::is_active() {
            return None;
        }
        let hit = match meta.is_surely_fresh(now) && self.is_fast(now) {
            true => Hit::fresh(meta),
            false => self.slow_hit(meta)?,
        };
        if let Some(since) = since.filter(|_| !self.is_tracked(meta, hash)) {
            self.track_hit(meta, hash, since);
        }
        tracing::debug!(function = &*self.spec.name, source = ?hit.source, "cache hit");
        Some(hit)
    }

    #[cold]
    fn slow_hit(&self, meta: &Meta) -> Option<Hit> {
        let mut hit = self.judge(meta).or_else(|| self.judge_invalidated(meta))?;
        if hit.source == Source::Memory && hit.refresh.is_none() && self.wants_to_verify(meta) {
            hit.refresh = Some(Cause::Verify);
        }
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
