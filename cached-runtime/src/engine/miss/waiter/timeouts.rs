//! What a caller does when it has waited too long.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::{Registration, Served, Waiter};
use crate::base::clock::{self, Time};
use crate::base::policy::OnTimeout;
use crate::base::sync::sleep;
use crate::base::{Error, Source};
use crate::engine::flight::{Failure, Flight};
use crate::engine::miss::Mode;
use crate::engine::miss::driver::Role;
use crate::engine::miss::launch::Launch;
use crate::engine::miss::loader::{Front, InlineDriver};

impl Waiter {
    /// Ready when a timeout has been acted on.
    pub(super) fn poll_timeouts(
        &mut self,
        cx: &mut Context<'_>,
        front: &mut dyn Front,
    ) -> Poll<()> {
        let alarm = if self.has_use_for_alarm() {
            self.alarm
        } else {
            Time::NEVER
        };
        let due = alarm.min(self.deadline());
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
        if now >= alarm {
            self.time_out(front);
        }
        if now >= self.deadline() {
            self.fail_the_rest();
        }
        Poll::Ready(())
    }

    /// An inline caller looks before it polls its drivers, or it could start a load only to drop it.
    pub(super) fn check_deadline(&mut self) {
        if self.timer.is_some() && clock::now() >= self.deadline() {
            self.fail_the_rest();
        }
    }

    fn fail_the_rest(&mut self) {
        self.answer_early(
            |waiter,
             Registration {
                 item,
                 flight,
                 driver,
                 ..
             }| {
                waiter.failed(*item, &Failure::Timeout, flight.old(), driver.is_some())
            },
        );
        self.unanswered.append(&mut self.deferred);
        for (item, _) in std::mem::take(&mut self.unanswered) {
            self.serve(item, self.timeout(Error::LoadTimeout, Source::Joined));
        }
    }

    /// Whether [`Self::time_out`] could do anything. For most callers it could not: they await their
    /// own load, and have nothing to take in its place. One that runs the body is not waiting.
    fn has_use_for_alarm(&self) -> bool {
        let policy = &self.engine.spec.policy;
        let has_choice = policy.on_timeout == OnTimeout::Error
            || !policy.grace().is_zero()
            || self.has_joined
            // The runtime may have shut down, and then the timer's panic ends the retries.
            || !self.unanswered.is_empty();
        has_choice && !self.drivers.iter().any(InlineDriver::is_in_body)
    }

    /// When the call fails, however long the queue is, unless a load of its function succeeds first.
    fn deadline(&self) -> Time {
        let policy = &self.engine.spec.policy;
        match policy.load_timeout {
            Some(load_timeout)
                if matches!(self.mode, Mode::Get) && policy.on_timeout != OnTimeout::Wait =>
            {
                self.since.max(self.engine.limits.last_success())
                    + policy.wait_timeout
                    + load_timeout
            }
            _ => Time::NEVER,
        }
    }

    /// The caller has waited for `wait_timeout`.
    fn time_out(&mut self, front: &mut dyn Front) {
        let engine = self.engine.clone();
        let policy = &engine.spec.policy;
        // Also when a stand-in serves this caller, so that the next ones need not wait.
        self.hedge(front, Duration::ZERO);
        self.take_stand_ins(|_| true);
        if policy.on_timeout == OnTimeout::Error {
            // A warm-up may be waiting for its own pace.
            let is_warm = matches!(self.mode, Mode::Warm(_));
            self.answer_early(|waiter, registration| {
                let source = registration
                    .driver
                    .map_or(Source::Joined, |_| Source::Loaded);
                let is_late = !is_warm || registration.flight.has_stalled_for(policy.wait_timeout);
                is_late.then(|| waiter.timeout(Error::WaitTimeout, source))
            });
        }
        // The function's one extra load may be taken, so ask again well within another timeout.
        self.alarm = clock::now() + (policy.wait_timeout / 4).max(Duration::from_millis(1));
    }

    /// The loads that are left this way go on in the background.
    pub(super) fn take_stand_ins(&mut self, is_overdue: impl Fn(&Flight) -> bool) {
        if matches!(self.mode, Mode::Get) {
            self.answer_early(|waiter, Registration { flight, .. }| {
                let old = waiter
                    .engine
                    .stand_in(flight.old())
                    .filter(|_| is_overdue(flight))?;
                flight.keep();
                Some(Served::old(old))
            });
        }
    }

    /// Leaves the flights for which `answer` has something.
    fn answer_early(&mut self, answer: impl Fn(&Self, &Registration) -> Option<Served>) {
        for index in 0..self.registrations.len() {
            if let Some(served) = self.registrations[index]
                .as_ref()
                .and_then(|r| answer(self, r))
                && let Some(registration) = self.unregister(index)
            {
                self.serve(registration.item, served);
            }
        }
    }

    /// Starts the function's one extra load for the flights that this caller joined, and whose
    /// load has run for `at_least`.
    pub(super) fn hedge(&mut self, front: &mut dyn Front, at_least: Duration) {
        let policy = &self.engine.spec.policy;
        if policy.on_timeout != OnTimeout::Load {
            return;
        }
        let overdue = |since: Time| since.elapsed() >= at_least;
        let is_stuck = |r: &&mut Registration| {
            r.driver.is_none() && r.flight.loading_since().is_some_and(overdue)
        };
        // Before the look at their bodies, which may end at any moment.
        let mut joined = self.registrations.iter().flatten();
        let came_late = joined.any(|r| r.flight.may_have_fallen_by(self.moment));
        let stuck = self.registrations.iter_mut().flatten().filter(is_stuck);
        let stuck: Vec<_> = stuck.take(policy.merge.unwrap_or(usize::MAX)).collect();
        if stuck.is_empty() || !front.can_load() {
            return;
        }
        let Some(mut permit) = self.engine.limits.hedge().try_take(policy.wait_timeout) else {
            return;
        };
        permit.must_finish = came_late;
        let engine = self.engine.clone();
        let mut launch = Launch::new(&engine);
        for Registration {
            item,
            flight,
            place,
            driver,
            ..
        } in stuck
        {
            *driver = launch.add_if(flight, *item, |signal| flight.enlist_extra(signal, *place));
        }
        let mut permit = Some(permit);
        self.start(launch, front, || {
            permit.take().map_or(Role::First, Role::Hedge)
        });
    }
}
