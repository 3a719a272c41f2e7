//! Monotonic time as one word. The wall clock is never read.

use std::ops::{Add, Sub};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub(crate) use source::{coarse_now, now};

/// How far [`coarse_now`] is allowed to trail [`now`]: ten ticks of the slowest kernel timer.
pub(crate) const COARSE_LAG: Duration = Duration::from_millis(100);

/// A moment, in nanoseconds from an arbitrary start. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(u64);

impl Time {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const NEVER: Self = Self(u64::MAX);
    /// Where clocks start, so that a value from Redis can be older than this machine's uptime.
    const START: u64 = 1 << 61;

    #[inline(always)]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    /// Whole steps of 67 ms since the clocks' start. They fit 31 bits for over four years of uptime.
    #[inline(always)]
    pub(crate) fn steps(self) -> Option<u64> {
        Some(self.0.checked_sub(Self::START)? >> 26)
    }

    #[inline]
    pub(crate) fn elapsed(self) -> Duration {
        now() - self
    }
}

#[inline]
fn nanos(span: Duration) -> u64 {
    span.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(nanos(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    #[inline]
    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(span)))
    }
}

impl Sub for Time {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A [`Time`] that readers see without a lock. It orders nothing else.
#[derive(Default)]
pub(crate) struct SharedTime(AtomicU64);

impl SharedTime {
    pub(crate) fn new(time: Time) -> Self {
        Self(AtomicU64::new(time.0))
    }

    #[inline]
    pub(crate) fn get(&self) -> Time {
        Time(self.0.load(Relaxed))
    }

    pub(crate) fn set(&self, time: Time) {
        self.0.store(time.0, Relaxed);
    }

    pub(crate) fn raise_to(&self, time: Time) {
        self.0.fetch_max(time.0, Relaxed);
    }

    pub(crate) fn lower_to(&self, time: Time) {
        self.0.fetch_min(time.0, Relaxed);
    }
}

/// The kernel's own coarse clock costs a few loads, and unlike a ticking thread of ours it is
/// right the moment a stopped process continues.
#[cfg(all(target_os = "linux", not(feature = "testing"), not(shuttle)))]
mod source {
    use rustix::time::{ClockId, clock_gettime};

    use super::Time;

    #[inline]
    fn read(clock: ClockId) -> Time {
        let time = clock_gettime(clock);
        Time(Time::START + time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
    }

    #[inline]
    pub(crate) fn now() -> Time {
        read(ClockId::Monotonic)
    }

    #[inline]
    pub(crate) fn coarse_now() -> Time {
        read(ClockId::MonotonicCoarse)
    }
}

#[cfg(all(any(not(target_os = "linux"), feature = "testing"), not(shuttle)))]
mod source {
    use std::sync::LazyLock;
    use std::time::Instant;

    use tokio::runtime::Handle;

    use super::Time;

    /// Tests may pause tokio's clock. It panics on a thread that is dropping its locals.
    fn read() -> Instant {
        let is_ending = || Handle::try_current().is_err_and(|it| it.is_thread_local_destroyed());
        match cfg!(feature = "testing") && !is_ending() {
            true => tokio::time::Instant::now().into_std(),
            false => Instant::now(),
        }
    }

    pub(crate) fn now() -> Time {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(read);
        let (origin, now) = (*ORIGIN, read());
        // A paused runtime may stand before the origin.
        Time(Time::START) + now.duration_since(origin) - origin.duration_since(now)
    }

    pub(crate) use now as coarse_now;
}

#[cfg(shuttle)]
mod source {
    use super::Time;

    pub(crate) fn now() -> Time {
        Time(Time::START) + crate::base::sync::elapsed()
    }

    pub(crate) use now as coarse_now;
}
