//! One word that tells a hit whether its value needs any thought.

use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use crate::base::clock::Time;

/// A flight is running that will replace the value.
const REFRESHING: i32 = 1;
/// The value has been invalidated. This is the sign bit, so setting it fails the check of the deadline.
const MARKED: i32 = i32::MIN;

/// The two flags, and between them the [`Time::steps`] until which the value is surely fresh, rounded down.
#[derive(Default)]
pub(super) struct Status(AtomicI32);

#[inline]
fn with_deadline(word: i32, time: Time) -> i32 {
    let steps = time.steps().unwrap_or(0).try_into().unwrap_or(i32::MAX);
    word & REFRESHING | steps & !REFRESHING
}

impl Status {
    #[inline]
    pub(super) fn set_deadline(&mut self, time: Time) {
        *self.0.get_mut() = with_deadline(*self.0.get_mut(), time);
    }

    #[inline(always)]
    pub(super) fn is_surely_fresh(&self, now: Time) -> bool {
        let word = i64::from(self.0.load(Relaxed));
        (now.steps()).is_some_and(|now| (now as i64 | i64::from(REFRESHING)) < word)
    }

    pub(super) fn lower_deadline(&self, time: Time) {
        let lowered = |word| Some(with_deadline(word, time).min(word));
        let _ = self.0.fetch_update(Relaxed, Relaxed, lowered);
    }

    pub(super) fn set_refreshing(&self, is_refreshing: bool) {
        match is_refreshing {
            true => self.0.fetch_or(REFRESHING, Relaxed),
            false => self.0.fetch_and(!REFRESHING, Relaxed),
        };
    }

    /// Says whether this call was the first.
    pub(super) fn mark(&self) -> bool {
        self.0.fetch_or(MARKED, AcqRel) & MARKED == 0
    }

    #[inline]
    pub(super) fn is_marked(&self) -> bool {
        self.0.load(Acquire) & MARKED != 0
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
    fn the_deadline_is_never_late_and_hardly_early_whether_or_not_a_refresh_runs() {
        let (ms, start) = (Duration::from_millis, clock::now() + Duration::from_secs(9));
        for (until, is_refreshing) in (0..300).map(|n| (start + ms(n), n % 2 == 0)) {
            let mut status = Status::default();
            status.set_deadline(until);
            status.set_refreshing(is_refreshing);
            assert!(status.is_surely_fresh(until - ms(135)));
            assert!((0..300).all(|n| !status.is_surely_fresh(until + ms(n))));
            assert_eq!(status.is_refreshing(), is_refreshing);
        }
    }

    #[test]
    fn times_beyond_its_range_leave_the_decision_to_the_precise_clock() {
        let (mut status, now) = (Status::default(), clock::now() + Duration::from_secs(9));
        status.set_deadline(Time::ZERO);
        assert!(!status.is_surely_fresh(now));
        status.set_deadline(Time::NEVER);
        assert!(status.is_surely_fresh(now) && !status.is_refreshing());
        assert!(!status.is_surely_fresh(now + Duration::from_secs(5 * 365 * 86_400)));
    }
}
