use super::flight::tracker;
use super::{Engine, State};
use crate::base::Source;
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::base::policy::Freshness;
use crate::model::tokens::Moment;
use crate::model::{Cause, Meta};
use crate::store::{self, Missed};

/// How a value in memory is served.
#[derive(Clone, Copy)]
pub(crate) struct Hit {
    pub(crate) source: Source,
    pub(crate) born: Time,
    /// This read must start a background refresh.
    pub(crate) refresh: Option<Cause>,
}

impl Hit {
    #[inline(always)]
    pub(crate) fn quiet(meta: &Meta) -> Self {
        Self {
            source: Source::Memory,
            born: meta.born(),
            refresh: None,
        }
    }
}

pub(crate) type Reading<'a> = store::Reading<'a, State>;

impl Engine {
    /// The commonest hit: a short key, and a quiet value that the calling body has noted already.
    /// It is compiled into each call, and leaves all else to [`Self::hit`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn quick_hit(&self, key: &Key) -> Result<Reading<'_>, Missed> {
        let reading = self.store.glance(key)?;
        let now = clock::coarse_now();
        if !(reading.meta().is_quiet(now) && self.is_fast(now) && self.is_tracked(&reading)) {
            return Err(Missed::Unsure);
        }
        reading.count_as_hit(false);
        Ok(reading)
    }

    /// Serves a key from memory, without the lock.
    #[inline(never)]
    pub(crate) fn hit(&self, key: &Key) -> Option<(Reading<'_>, Hit)> {
        let now = clock::coarse_now();
        if !self.is_fast(now) {
            self.renew_fast_path(now);
            if self.catch_up().is_some() {
                return None;
            }
        }
        let since = (tracker() != 0).then(Moment::now);
        let reading = self.store.read(key)?;
        let hit = match reading.meta().is_quiet(now) && self.is_fast(now) {
            true => Hit::quiet(reading.meta()),
            false => self.judge(reading.meta())?,
        };
        if let Some(since) = since.filter(|_| !self.is_tracked(&reading)) {
            self.track_hit(&reading, since);
        }
        reading.count_as_hit(hit.source == Source::Stale);
        Some((reading, hit))
    }

    /// Decides about a value that may be near its end, by the precise clock.
    #[cold]
    pub(super) fn judge(&self, meta: &Meta) -> Option<Hit> {
        if !(meta.tags_hold() && self.allows(meta.life())) {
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
        Some(Hit {
            source,
            born: life.born,
            refresh: refresh.filter(|_| may_refresh),
        })
    }
}
