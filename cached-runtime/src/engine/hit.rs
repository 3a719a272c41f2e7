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
use crate::store::Reading;

/// How a value in memory is served.
#[derive(Clone, Copy)]
pub(crate) struct Hit {
    pub(crate) source: Source,
    pub(crate) born: Time,
    /// This read must start a background refresh, or a check against the origin.
    pub(crate) refresh: Option<Cause>,
}

impl Engine {
    /// A copy of a key's value, if memory may serve it. Only this much is compiled for each type.
    #[inline]
    pub(crate) fn hit<V: Clone + 'static>(&self, key: &Key) -> Option<(V, Hit)> {
        let (reading, hit) = self.find_servable(key)?;
        Some((reading.entry().value::<V>().clone(), hit))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn find_servable(&self, key: &Key) -> Option<(Reading, Hit)> {
        let now = clock::coarse_now();
        if !self.is_fast(now) && self.must_catch_up(now) {
            return None;
        }
        let since = (tracker() != 0).then(Moment::now);
        if since.is_some() && super::bypass::is_active() {
            return None;
        }
        let reading = self.store.read(key)?;
        let (entry, meta) = (reading.entry(), reading.entry().meta());
        let hit = match meta.is_surely_fresh(now) && self.is_fast(now) {
            true => Hit {
                source: Source::Memory,
                born: meta.born(),
                refresh: None,
            },
            false => self.slow_hit(meta)?,
        };
        if let Some(since) = since.filter(|_| !self.is_tracked(meta, reading.hash)) {
            self.track_hit(meta, reading.hash, since);
        }
        self.store.count_hit(entry, hit.source == Source::Stale);
        if LevelFilter::current() >= LevelFilter::DEBUG {
            self.trace_hit(hit.source);
        }
        Some((reading, hit))
    }

    /// Whether the call has to wait for the log, because the process has been paused.
    #[cold]
    fn must_catch_up(&self, coarse_now: Time) -> bool {
        self.renew_fast_path(coarse_now);
        self.catch_up().is_some()
    }

    #[cold]
    fn slow_hit(&self, meta: &Meta) -> Option<Hit> {
        let mut hit = self.judge(meta).or_else(|| self.judge_invalidated(meta))?;
        if hit.source == Source::Memory && hit.refresh.is_none() && self.wants_to_verify(meta) {
            hit.refresh = Some(Cause::Verify);
        }
        Some(hit)
    }

    #[cold]
    fn trace_hit(&self, source: Source) {
        tracing::debug!(function = &*self.spec.name, ?source, "cache hit");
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
