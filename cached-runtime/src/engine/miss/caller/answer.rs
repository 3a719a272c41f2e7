//! What a flight's ending means for one caller.

use tracing::Span;

use super::{Served, State, Waiter};
use crate::base::{Error, Source, clock};
use crate::engine::flight::{Ending, Failure};
use crate::engine::miss::Mode;
use crate::engine::miss::decide::{Event, Fit, Kind, Step, decide};
use crate::engine::miss::front::Front;
use crate::model::Entry;

impl Waiter {
    #[inline]
    pub(super) fn decide(&self, event: Event<'_>) -> Step {
        decide(event, self.mode.cause(), &self.engine.spec.policy)
    }

    /// Acts on the ending of the flight of one wait. `false` if that has not ended.
    pub(super) fn take_ending(&mut self, place: usize, front: &mut dyn Front) -> bool {
        let State::Waiting(wait) = &mut self.slots[place].state else {
            return true;
        };
        // Its extra load has been replaced.
        if matches!(wait.on.flight.ending(), Some(Ending::Deserted))
            && let Some(slow) = wait.slow.take()
        {
            (wait.on, wait.is_opener) = (*slow, false);
        }
        if wait.on.flight.ending().is_none() {
            return false;
        }
        let most_flights = wait.on.flight.most_flights;
        match self.answer(place, front) {
            Ok(served) => self.serve(place, served),
            Err(step) => {
                let most_flights =
                    most_flights.saturating_mul(1 + usize::from(step == Step::Retry));
                self.slots[place].state = State::Unasked {
                    most_flights,
                    hit: None,
                };
                self.unasked += 1;
            }
        }
        true
    }

    /// The answer, or else [`Step::AskAgain`] or [`Step::Retry`].
    fn answer(&self, place: usize, front: &mut dyn Front) -> Result<Served, Step> {
        let wait = self.slots[place].wait().expect("it has waited");
        let (policy, flight) = (&self.engine.spec.policy, &wait.on.flight);
        let take =
            |fit, entry: Option<&Entry>, source| match (self.decide(Event::GotValue(fit)), entry) {
                (Step::TakeValue, Some(entry)) => Ok(Served::Value(entry.clone(), source)),
                (step, _) => Err(step),
            };
        match flight.ending().expect("the flight has ended") {
            Ending::Value(entry, source) if wait.is_opener => take(Fit::Fits, Some(entry), *source),
            Ending::Value(entry, source) => {
                // It can have expired before the caller came if the process was paused, or Redis slow.
                // One that ended early, while it was loading, still answers those who waited.
                let life = entry.meta().life();
                let is_too_old = self.since > policy.served_until(life).max(life.born)
                    || entry.meta().dependencies().were_invalidated_by(self.moment);
                let fit = if is_too_old { Fit::TooOld } else { Fit::Fits };
                let is_loaded = *source == Source::Loaded;
                take(
                    fit,
                    Some(entry),
                    if is_loaded { Source::Joined } else { *source },
                )
            }
            Ending::LeftOut(entry) => {
                let fits = wait.is_opener && entry.is_some();
                let fit = if fits { Fit::Fits } else { Fit::Unshared };
                take(fit, entry.as_ref(), Source::Loaded)
            }
            Ending::Failed(failure, source) => {
                // An inexact copy is better than a load for each caller while the origin is down.
                let mut takes_any_copy =
                    || !front.can_load() || self.since.elapsed() >= policy.wait_timeout;
                let fit = match wait.is_opener {
                    true => Fit::Fits,
                    false if failure.dependencies().were_invalidated_by(self.moment) => Fit::TooOld,
                    false if failure.is_shared() => Fit::Fits,
                    false if self.engine.spec.copies_errors() && takes_any_copy() => Fit::Fits,
                    false => Fit::Unshared,
                };
                let is_own = wait.is_opener && *source == Source::Loaded;
                self.failed(place, failure, flight.old(), fit, is_own)
            }
            ending @ (Ending::Postponed(_) | Ending::Deserted) => {
                let old = match ending {
                    Ending::Postponed(old) => old.clone(),
                    _ => None,
                };
                let event = Event::GotNothing {
                    was_postponed: matches!(ending, Ending::Postponed(_)),
                    has_old_value: old.is_some(),
                };
                self.substitute(self.decide(event), old, Error::WaitTimeout, Source::Joined)
            }
        }
    }

    pub(super) fn take_recent_failure(
        &mut self,
        place: usize,
        failure: &Failure,
        old: Option<Entry>,
    ) {
        let served = self.failed(place, failure, old, Fit::Fits, false);
        self.serve(
            place,
            served.expect("`error_ttl` has an error that can be copied"),
        );
    }

    /// `is_own` says that the caller's own load has failed.
    pub(super) fn failed(
        &self,
        place: usize,
        failure: &Failure,
        old: Option<Entry>,
        fit: Fit,
        is_own: bool,
    ) -> Result<Served, Step> {
        // A caller who only refreshes a hit could have left with the old value, so it still may.
        let old = match self.slots[place].was_hit {
            true => old,
            false => self.engine.usable_old(old),
        };
        let event = Event::GotFailure {
            failure: match failure {
                Failure::Panic(_) => Kind::Panic,
                Failure::Timeout => Kind::Timeout,
                Failure::Error(_) if failure.is_transient() => Kind::TransientError,
                Failure::Error(_) => Kind::LastingError,
            },
            fit,
            has_old_value: old.is_some(),
        };
        let step = self.decide(event);
        if !matches!(step, Step::AskAgain | Step::ReportFailure) {
            self.engine.track_dependencies(failure.dependencies());
        }
        let source = if is_own {
            Source::Loaded
        } else {
            Source::Joined
        };
        match (step, failure) {
            (Step::ResumePanic, Failure::Panic(panic)) => panic.resume(is_own),
            (Step::TakeError, Failure::Error(error)) => {
                Ok(Served::Error(error.take(is_own, &self.engine.spec), source))
            }
            (Step::Retry, _) => {
                self.engine.warn_of_unshared_error();
                Err(step)
            }
            _ => self.substitute(step, old, Error::LoadTimeout, source),
        }
    }

    /// What `step` gives in the place of the body's result, if anything.
    pub(super) fn substitute(
        &self,
        step: Step,
        old: Option<Entry>,
        timeout: Error,
        source: Source,
    ) -> Result<Served, Step> {
        Ok(match (step, old, &self.engine.spec.hooks.timeout_error) {
            // After an early refresh, it is still fresh.
            (Step::TakeOldValue, Some(old), _) if old.meta().is_fresh() => {
                Served::Value(old, Source::Memory)
            }
            (Step::TakeOldValue, Some(old), _) => Served::Value(old, Source::Stale),
            (Step::TakeFallback, ..) => Served::Fallback,
            (Step::TakeTimeout, _, Some(from)) => {
                // A check queues behind all callers, so what its body makes of this proves nothing.
                if self.engine.is_in_check() {
                    self.engine.track_substitute();
                }
                Served::Error(from(timeout), source)
            }
            (Step::ReportFailure, ..) => Served::Failed,
            _ => return Err(step),
        })
    }

    /// Counts an item's answer, and tells the body that made this call, if any, what it has used.
    #[inline]
    pub(super) fn serve(&mut self, place: usize, served: Served) {
        let engine = &self.engine;
        if matches!(self.mode, Mode::Get) && !self.slots[place].was_hit {
            engine.counters.count_request(match served {
                Served::Value(_, source) => Some(source),
                _ => None,
            });
        }
        match &served {
            _ if self.mode.warming().is_some() => {}
            Served::Value(entry, source) => {
                engine.track_value(entry.meta());
                if *source == Source::Stale {
                    let now = clock::now();
                    engine.note_read(entry.meta(), now);
                    if now >= engine.spec.policy.served_until(entry.meta().life()) {
                        engine.track_substitute();
                    }
                }
            }
            Served::Fallback => engine.track_substitute(),
            Served::Error(..) | Served::Failed => {}
        }
        self.unanswered -= 1;
        self.has_error |= matches!(served, Served::Error(..));
        if let Some(span) = self
            .span
            .as_ref()
            .filter(|_| self.unanswered == 0 || self.has_error)
        {
            describe(span, &served);
        }
        self.slots[place].state = State::Served(served);
    }
}

/// Says in a call's span what it got. A batch shows its last answer, which is the one that it waited for.
fn describe(span: &Span, served: &Served) {
    let (result, source) = match served {
        Served::Value(_, source) => ("value", *source),
        Served::Error(_, source) => ("error", *source),
        Served::Fallback => ("value", Source::Fallback),
        Served::Failed => ("error", Source::Loaded),
    };
    span.record("result", result);
    span.record("source", tracing::field::debug(source));
}
