//! What a caller does when its flight is slow.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::{State, Wait, Waiter};
use crate::base::clock::{self, Time};
use crate::base::policy::OnTimeout;
use crate::base::sync::{blocks_rayon_worker, sleep};
use crate::base::{Error, Source};
use crate::engine::flight::{Failure, Flight};
use crate::engine::miss::Mode;
use crate::engine::miss::decide::{Event, Fit, Step};
use crate::engine::miss::driver::{Driver, DriverOptions};
use crate::engine::miss::front::Front;

/// How long a rayon worker waits for another thread's load. That load may be waiting for a job that
/// lies further down this worker's stack, which nothing here can see.
const RAYON_PATIENCE: Duration = Duration::from_millis(200);

impl Waiter {
    /// Ready when a timeout has been acted on.
    pub(super) fn poll_overdue(&mut self, front: &mut dyn Front, cx: &mut Context<'_>) -> Poll<()> {
        let alarm = match self.has_use_for_alarm() {
            true => self.alarm,
            false => Time::NEVER,
        };
        let rayon =
            match self.joined.is_some() && blocks_rayon_worker() && self.joined_waits().count() > 0
            {
                true => self.since + RAYON_PATIENCE,
                false => Time::NEVER,
            };
        let due = alarm.min(rayon).min(self.deadline());
        if due == Time::NEVER {
            return Poll::Pending;
        }
        // A timer that fires too early does no harm, so one is replaced only by an earlier one.
        self.timer.take_if(|(fires, _)| due < *fires);
        let start = || (due, Box::pin(sleep(due - clock::now())));
        let (fired, timer) = self.timer.get_or_insert_with(start);
        ready!(timer.as_mut().poll(cx));
        let now = clock::now().max(*fired);
        self.timer = None;

        if now >= rayon {
            self.engine.note_rayon_stall();
            let joined = self.joined_waits().map(|(place, _)| place).collect();
            self.load_without_redis(joined, front);
        } else if now >= alarm {
            self.start_extra_load(front, Duration::ZERO);
            self.leave_overdue_flights(true, |_| true);
            // The function's one extra load may be taken, so ask again well within another timeout.
            let pause = self.engine.spec.policy.wait_timeout / 4;
            self.alarm = clock::now() + pause.max(Duration::from_millis(1));
        }
        if now >= self.deadline() {
            self.fail_the_rest();
        }
        Poll::Ready(())
    }

    /// Whether `wait_timeout` could change anything. For most callers it could not: they await their
    /// own load, and have nothing to take in its place. One that runs the body is not waiting.
    fn has_use_for_alarm(&self) -> bool {
        let policy = &self.engine.spec.policy;
        let has_choice = policy.on_timeout == OnTimeout::Error
            || !policy.grace().is_zero()
            || self.joined.is_some()
            // If the runtime has shut down, the timer panics, which stops it from asking for ever.
            || self.unasked > 0;
        has_choice && !self.drivers.iter().any(Driver::is_in_body)
    }

    /// The waits on flights that others opened, with their places.
    fn joined_waits(&self) -> impl Iterator<Item = (usize, &Wait)> {
        let slots = self.slots.iter().enumerate();
        slots.filter_map(|(place, slot)| Some((place, slot.wait().filter(|it| !it.is_opener)?)))
    }

    /// Lets a caller who has just joined act at once on a flight that is already slow. Otherwise, if every
    /// caller gave up before its own timer fired, a hung load would never be replaced.
    pub(super) fn look_for_overdue_flights(&mut self, front: &mut dyn Front) {
        let wait_timeout = self.engine.spec.policy.wait_timeout;
        self.start_extra_load(front, wait_timeout);
        if !self.engine.spec.policy.grace().is_zero() {
            let is_overdue = |it: &Flight| it.is_overdue() || it.has_stalled_for(wait_timeout);
            self.leave_overdue_flights(false, is_overdue);
        }
    }

    /// Starts the function's one extra load, for the flights that this caller joined and whose load
    /// has run for `at_least`.
    fn start_extra_load(&mut self, front: &mut dyn Front, at_least: Duration) {
        let (policy, can_load) = (&self.engine.spec.policy, front.can_load());
        let is_stuck = |(_, wait): &(usize, &Wait)| {
            let since = wait.on.flight.loading_since();
            let event = Event::Overdue {
                may_start_extra_load: can_load && since.is_some_and(|it| it.elapsed() >= at_least),
                has_old_value: false,
                has_waited: false,
            };
            self.decide(event) == Step::StartExtraLoad
        };
        let stuck = self.joined_waits().filter(is_stuck).map(|(place, _)| place);
        let stuck: Vec<_> = stuck.take(policy.merge.unwrap_or(usize::MAX)).collect();
        if !stuck.is_empty()
            && let Some(extra_load) = self.engine.limits.extra_load(policy.wait_timeout)
        {
            let options = DriverOptions {
                extra_load: Some(extra_load),
                ..DriverOptions::default()
            };
            self.move_to_new_flights(stuck, options, front);
        }
    }

    /// Leaves each overdue flight for which the caller has something else to take.
    pub(super) fn leave_overdue_flights(
        &mut self,
        has_waited: bool,
        is_overdue: impl Fn(&Flight) -> bool,
    ) {
        let wait_timeout = self.engine.spec.policy.wait_timeout;
        for place in 0..self.slots.len() {
            let Some(wait) = self.slots[place].wait() else {
                continue;
            };
            let flights = || {
                wait.slow
                    .as_deref()
                    .into_iter()
                    .chain([&wait.on])
                    .map(|it| &it.flight)
            };
            if !flights().any(|flight| is_overdue(flight)) {
                continue;
            }
            let old = self.engine.usable_old(wait.on.flight.old());
            // A warm-up may be waiting for its own pace.
            let is_paced =
                self.mode.warming().is_some() && !wait.on.flight.has_stalled_for(wait_timeout);
            let step = self.decide(Event::Overdue {
                may_start_extra_load: false,
                has_old_value: old.is_some(),
                has_waited: has_waited && !is_paced,
            });
            if step == Step::TakeOldValue {
                flights().for_each(|flight| flight.mark_overdue());
            }
            let source = if wait.is_opener {
                Source::Loaded
            } else {
                Source::Joined
            };
            if let Ok(served) = self.substitute(step, old, Error::WaitTimeout, source) {
                self.serve(place, served);
            }
        }
    }

    /// When the call times out, even if it is still queued. Each successful load of its function moves this.
    fn deadline(&self) -> Time {
        let policy = &self.engine.spec.policy;
        match policy.load_timeout {
            Some(load_timeout)
                if matches!(self.mode, Mode::Get) && policy.on_timeout != OnTimeout::Wait =>
            {
                let since = self.since.max(self.engine.limits.last_success());
                since + policy.wait_timeout + load_timeout
            }
            _ => Time::NEVER,
        }
    }

    pub(super) fn check_deadline(&mut self) {
        if self.timer.is_some() && clock::now() >= self.deadline() {
            self.fail_the_rest();
        }
    }

    fn fail_the_rest(&mut self) {
        self.unasked = 0;
        for place in 0..self.slots.len() {
            let (old, is_own) = match &self.slots[place].state {
                State::Waiting(wait) => (wait.on.flight.old(), wait.is_opener),
                State::Unasked { .. } => (None, false),
                State::Served(_) | State::Taken => continue,
            };
            let served = self.failed(place, &Failure::Timeout, old, Fit::Fits, is_own);
            self.serve(place, served.expect("`load_timeout` has a result to give"));
        }
    }
}
