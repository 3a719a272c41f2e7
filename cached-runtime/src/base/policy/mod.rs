//! The options of one cached function, and the arithmetic on them. Time and randomness are passed
//! in.

mod capacity;
mod options;

use std::ffi::OsString;
use std::sync::LazyLock;
use std::time::Duration;

pub(crate) use capacity::Capacity;
pub use capacity::CapacityOption;
pub use options::Options;

use crate::base::clock::{COARSE_LAG, Time};

/// What a caller does once it has waited for `wait_timeout`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnTimeout {
    Load,
    Error,
    Wait,
}

/// What an `Origin` was made with, and what tells it from others of its name.
#[derive(Clone, Copy, Debug)]
pub struct OriginId {
    pub(crate) number: u64,
    pub(crate) name: &'static str,
    pub(crate) max_loads: usize,
}

/// Validated [`Options`]. A strategy has dissolved into `beta`, `stale` and `distributed`.
#[derive(Debug)]
#[cfg_attr(not(feature = "redis"), allow(dead_code))]
pub(crate) struct Policy {
    /// [`Duration::MAX`] for "forever", and where each call brings its own.
    pub(crate) ttl: Duration,
    pub(crate) none_ttl: Option<Duration>,
    pub(crate) jitter: f64,
    /// Zero turns early refreshes off.
    pub(crate) beta: f64,
    pub(crate) stale: Duration,
    pub(crate) stale_if_error: Duration,
    pub(crate) stale_if_invalidated: Duration,
    pub(crate) error_ttl: Duration,
    /// `None` takes the process's.
    pub(crate) replica_lag: Option<Duration>,
    pub(crate) distributed: bool,
    pub(crate) lease: Duration,
    pub(crate) wait_timeout: Duration,
    pub(crate) on_timeout: OnTimeout,
    pub(crate) load_timeout: Option<Duration>,
    pub(crate) capacity: Capacity,
    pub(crate) idle: Option<Duration>,
    pub(crate) max_loads: Option<usize>,
    /// The most ids in one run of the body.
    pub(crate) merge: Option<usize>,
    pub(crate) origin: Option<OriginId>,
    pub(crate) version: u64,
    pub(crate) has_fallback: bool,
}

/// When a value was made, and for how long it holds.
#[derive(Clone, Copy)]
pub(crate) struct Life {
    /// The end of its load.
    pub(crate) born: Time,
    /// The end of its ttl.
    pub(crate) expires: Time,
    /// Its early end, or [`Time::NEVER`]. A value that may be out of date through no fault of its ttl
    /// has one. `stale` does not reach past it, while `stale_if_error` and `stale_if_invalidated` do.
    pub(crate) end: Time,
    /// How long its load took, in seconds. An entry keeps it only for early refreshes and for Redis.
    pub(crate) load_time: f32,
}

impl Life {
    #[inline]
    pub(crate) fn fresh_until(self) -> Time {
        self.expires.min(self.end)
    }
}

/// What a read makes of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    Fresh,
    /// Fresh, and this read is to start an early refresh.
    RefreshEarly,
    Stale,
    Expired,
}

/// `-ln(U)` for the smallest `U` that a 53-bit draw gives, rounded up.
const LONGEST_DRAW: f64 = 37.0;

/// The longest that a value is fresh if it was made from a fallback, or from an old value after a failure.
pub(crate) const LONGEST_PROVISIONAL: Duration = Duration::from_secs(10);

/// How long such a value is fresh, when it is the last of so many in a row.
#[inline]
pub(crate) fn provisional_ttl(in_a_row: u8) -> Option<Duration> {
    let doubled = Duration::from_secs(1 << in_a_row.checked_sub(1)?.min(4));
    Some(doubled.min(LONGEST_PROVISIONAL))
}

/// The default of `replica_lag`.
pub(crate) static REPLICA_LAG: LazyLock<Duration> = LazyLock::new(|| {
    let lag = replica_lag_from_env().inspect_err(|fix| tracing::warn!("{fix}"));
    lag.ok().flatten().unwrap_or(Duration::from_secs(5))
});

pub(crate) fn replica_lag_from_env() -> Result<Option<Duration>, String> {
    let text = std::env::var_os("STAMPEDE_REPLICA_LAG").filter(|text| !text.is_empty());
    let parse = |text: OsString| {
        humantime::parse_duration(text.to_string_lossy().trim()).map_err(|_| {
            let fix = "give a duration with its unit, such as 2s or 500ms, or 0 to turn it off";
            format!("STAMPEDE_REPLICA_LAG is {text:?}; {fix}")
        })
    };
    text.map(parse).transpose()
}

pub(crate) const FIRST_BACKOFF: Duration = Duration::from_millis(100);
pub(crate) const LONGEST_BACKOFF: Duration = Duration::from_secs(10);

impl Policy {
    /// A value's ttl, given its call's own ttl, if any, and a draw from `[0, 1)`.
    #[inline]
    pub(crate) fn draw_ttl(
        &self,
        own: Option<Duration>,
        is_none: bool,
        draw: impl FnOnce() -> f64,
    ) -> Duration {
        let ttl = self
            .none_ttl
            .filter(|_| is_none)
            .or(own)
            .unwrap_or(self.ttl);
        if self.jitter == 0.0 || ttl == Duration::MAX {
            return ttl;
        }
        seconds(ttl.as_secs_f64() * (1.0 + self.jitter * (2.0 * draw() - 1.0)))
    }

    /// Judges a value, given a draw from `[0, 1)`.
    pub(crate) fn freshness(&self, life: Life, now: Time, draw: impl FnOnce() -> f64) -> Freshness {
        if now >= self.served_until(life) {
            Freshness::Expired
        } else if now >= life.expires {
            Freshness::Stale
        } else if self.refreshes_early(life)
            && now + self.lead(life, -(1.0 - draw()).ln()) >= life.expires
        {
            Freshness::RefreshEarly
        } else {
            Freshness::Fresh
        }
    }

    /// Not ahead of an early end: a load before that might get the same old data, and Redis may
    /// hold a value that makes it needless.
    #[inline]
    fn refreshes_early(&self, life: Life) -> bool {
        self.beta > 0.0 && (life.expires < life.end || life.end == Time::NEVER)
    }

    fn lead(&self, life: Life, factor: f64) -> Duration {
        seconds(f64::from(life.load_time) * self.beta * factor)
    }

    /// Until the coarse clock shows this time, the value is fresh whatever is drawn.
    #[inline]
    pub(crate) fn hit_deadline(&self, life: Life) -> Time {
        // Under `idle`, every read has to note its time.
        if self.idle.is_some() {
            return Time::ZERO;
        }
        let lead = (self.beta > 0.0).then(|| self.lead(life, LONGEST_DRAW));
        life.end.min(life.expires - lead.unwrap_or_default()) - COARSE_LAG
    }

    /// Under `idle`, a read is noted only if it comes this long after the last one that was, so that
    /// the readers of a hot value seldom write to it.
    pub(crate) fn idle_precision(&self) -> Duration {
        self.idle.map_or(Duration::MAX, |idle| idle / 16)
    }

    /// When a value is sure to have been idle, if no read is noted after `last_read`.
    #[inline]
    pub(crate) fn idle_until(&self, last_read: impl FnOnce() -> Time) -> Time {
        (self.idle).map_or(Time::NEVER, |idle| {
            last_read() + idle + self.idle_precision()
        })
    }

    /// Until when a call gets the value without waiting for a load.
    #[inline]
    pub(crate) fn served_until(&self, life: Life) -> Time {
        life.end.min(life.expires + self.stale)
    }

    /// Until when the value is of any use.
    #[inline]
    pub(crate) fn useful_until(&self, life: Life) -> Time {
        (self.served_until(life)).max(life.fresh_until() + self.stale_if_error)
    }

    /// Whether the value may be served for a load that fails or is overdue.
    pub(crate) fn is_usable(&self, life: Life, now: Time) -> bool {
        now < self.useful_until(life)
    }

    /// How long past expiry a value is of any use.
    #[inline]
    pub(crate) fn grace(&self) -> Duration {
        self.stale.max(self.stale_if_error)
    }

    /// The pause in background refreshes after `earlier` failures and one more.
    pub(crate) fn backoff(&self, earlier: u8) -> Duration {
        let doubled = FIRST_BACKOFF * (1 << earlier.min(16));
        doubled.min(LONGEST_BACKOFF).max(self.error_ttl)
    }
}

/// It stops at 584 years, as [`Time`] does.
#[inline]
fn seconds(seconds: f64) -> Duration {
    Duration::from_nanos((seconds * 1e9 + 0.5) as u64)
}
