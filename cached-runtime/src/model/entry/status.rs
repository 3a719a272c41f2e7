//! One word that tells a hit whether its value needs any thought.

use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use crate::base::clock::Time;

/// An invalidation of the value may have been missed. As the sign, it ends the quiet at once.
const DOUBTED: i32 = i32::MIN;
/// A flight is running that will replace the value.
const REFRESHING: i32 = 1;
const FLAGS: i32 = DOUBTED | REFRESHING;

/// The flags, and between them the [`Time::steps`] until which the value is quiet, rounded down.
#[derive(Default)]
pub(super) struct Status(AtomicI32);

impl Status {
    #[inline]
    pub(super) fn set_quiet_until(&mut self, time: Time) {
        let steps = time.steps().unwrap_or(0).try_into().unwrap_or(i32::MAX);
        *self.0.get_mut() = *self.0.get_mut() & FLAGS | steps & !FLAGS;
    }

    #[inline(always)]
    pub(super) fn is_quiet(&self, now: Time) -> bool {
        let word = i64::from(self.0.load(Relaxed));
        (now.steps()).is_some_and(|now| (now as i64 | i64::from(REFRESHING)) < word)
    }

    pub(super) fn doubt(&self) {
        self.0.fetch_or(DOUBTED, Relaxed);
    }

    #[inline(always)]
    pub(super) fn is_doubted(&self) -> bool {
        self.0.load(Relaxed) & DOUBTED != 0
    }

    pub(super) fn set_refreshing(&self, is_refreshing: bool) {
        match is_refreshing {
            true => self.0.fetch_or(REFRESHING, Relaxed),
            false => self.0.fetch_and(!REFRESHING, Relaxed),
        };
    }

    pub(super) fn is_refreshing(&self) -> bool {
        self.0.load(Relaxed) & REFRESHING != 0
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use std::time::Duration;

    use super::Status;
    use crate::base::clock::{self, Time};

    #[test]
    fn the_quiet_never_ends_late_and_hardly_early_whether_or_not_a_refresh_runs() {
        let (ms, start) = (Duration::from_millis, clock::now() + Duration::from_secs(9));
        for (until, is_refreshing) in (0..300).map(|n| (start + ms(n), n % 2 == 0)) {
            let mut status = Status::default();
            status.set_quiet_until(until);
            status.set_refreshing(is_refreshing);
            assert!(status.is_quiet(until - ms(135)));
            assert!((0..300).all(|n| !status.is_quiet(until + ms(n))));
            assert_eq!(status.is_refreshing(), is_refreshing);
        }
    }

    #[test]
    fn times_beyond_its_range_and_doubt_leave_the_decision_to_the_precise_clock() {
        let (mut status, now) = (Status::default(), clock::now() + Duration::from_secs(9));
        status.set_quiet_until(Time::ZERO);
        assert!(!status.is_quiet(now));
        status.set_quiet_until(Time::NEVER);
        assert!(status.is_quiet(now) && !status.is_doubted() && !status.is_refreshing());
        assert!(!status.is_quiet(now + Duration::from_secs(5 * 365 * 86_400)));
        status.doubt();
        status.set_quiet_until(Time::NEVER);
        assert!(!status.is_quiet(now) && status.is_doubted());
    }
}
