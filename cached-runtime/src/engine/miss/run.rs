//! One run of the body, for one flight or for a batch's many.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use tracing::info_span;

use super::attempt::{Attempt, Outcome};
use super::front::Loaded;
use super::spans::Parent;
use crate::base::clock::{self, Time};
use crate::base::sync::{Sleep, sleep};
use crate::engine::flight::{BodyKind, Failure, Flight, RunningBody, SharedError};
use crate::engine::limits::{ExtraLoad, Permit, Report};
use crate::engine::values::Making;
use crate::engine::{Engine, bypass};
use crate::model::tokens::Dependencies;
use crate::model::{Cause, Entry, LoadResult};

pub(super) struct Run {
    /// Holds the permit. `None` once the run has ended.
    body: Option<Arc<RunningBody>>,
    cause: Cause,
    /// `load_timeout`.
    timeout: Option<Pin<Box<Sleep>>>,
    extra_load: Option<ExtraLoad>,
}

impl Run {
    #[inline]
    pub(super) fn start(
        engine: &Engine,
        attempts: &[Attempt],
        (permit, extra_load): (Option<Permit>, Option<ExtraLoad>),
        mut kind: BodyKind,
        parent: &Parent,
    ) -> Self {
        let cause = match extra_load {
            Some(_) => Cause::Overdue,
            None => attempts[0].flight.cause,
        };
        let function = &*engine.spec.name;
        let span =
            parent.child(|parent| info_span!(parent: parent, "cache.load", function, ?cause));
        let started = clock::now();
        let ends_early = |it: &Attempt| engine.end_by_own_names(&it.flight, started) != Time::NEVER;
        kind.is_just_invalidated = attempts.iter().any(ends_early);
        let body = RunningBody::new(started, permit, kind, span);
        attempts.iter().for_each(|it| it.flight.set_body(&body));
        engine.counters.count_load(attempts.len());
        Self {
            body: Some(body),
            cause,
            timeout: (engine.spec.policy.load_timeout).map(|span| Box::pin(sleep(span))),
            extra_load,
        }
    }

    #[inline]
    pub(super) fn poll(
        &mut self,
        engine: &Engine,
        poll_body: impl FnOnce(&mut Context<'_>) -> Poll<Loaded>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Loaded, Failure>> {
        let body = self.body.as_ref().expect("the run has not ended");
        let poll = || body.poll(cx, poll_body);
        match (
            bypass::within(engine.bypass.as_ref(), poll),
            &mut self.timeout,
        ) {
            (Poll::Pending, Some(timeout)) => {
                timeout.poll_unpin(cx).map(|()| Err(Failure::Timeout))
            }
            (polled, _) => polled,
        }
    }

    /// Whether to drop an extra load that was itself slow, and that a newer one has replaced. Its caller's
    /// arguments were moved into it, so it is dropped only if the slow flight is sure to answer that caller.
    #[inline]
    pub(super) fn is_superseded(&mut self, attempts: &[Attempt], cx: &mut Context<'_>) -> bool {
        let is_covered = |Attempt { engine, flight, .. }: &Attempt| {
            flight.slow_flight.as_ref().is_some_and(|slow| {
                engine.spec.copies_errors()
                    && slow.slow_flight.is_none()
                    && !engine.env.tags.has_invalidated_since(slow.moment)
                    && slow.body().is_some_and(|body| !body.kind.is_inline)
            })
        };
        let is_replaced = (self.extra_load).take_if(|it| it.poll_replaced(cx).is_ready());
        is_replaced.is_some() && attempts.iter().all(is_covered)
    }

    /// Reports the load, and gives each attempt its outcome. A panic in one of the user's functions,
    /// such as `ttl_for`, fails the load.
    pub(super) fn end(
        &mut self,
        engine: &Engine,
        attempts: &mut [Attempt],
        loaded: Result<Loaded, Failure>,
    ) {
        let body = self.body.take().expect("a run ends once");
        let took = body.started.elapsed();
        let mut result = LoadResult::Ok;
        match loaded.and_then(|loaded| give_values(engine, attempts, &body, took, loaded)) {
            Ok(()) => engine.limits.report(Report::Answered),
            Err(failure) => {
                if let Some(report) = report_of(engine, attempts, &failure) {
                    engine.limits.report(report);
                }
                result = failure.result();
                for attempt in attempts {
                    attempt.outcome = Some(Outcome::Failed(failure.clone()));
                }
            }
        }
        engine.counters.end_load(self.cause, result, took);
    }

    pub(super) fn report_unfinished(&mut self, engine: &Engine) {
        if let Some(body) = self.body.take() {
            (engine.counters).end_load(self.cause, LoadResult::Dropped, body.started.elapsed());
        }
    }
}

/// What a failure says of the origin. Without `transient`, an error for a key that never had a
/// value may well be "not found", and says nothing.
fn report_of(engine: &Engine, attempts: &[Attempt], failure: &Failure) -> Option<Report> {
    let had_value = || attempts.iter().any(|it| it.flight.old().is_some());
    Some(match failure {
        Failure::Panic(_) => return None,
        _ if !failure.is_transient() => Report::Answered,
        Failure::Error(_) if engine.spec.hooks.transient.is_none() && !had_value() => {
            Report::Unclear
        }
        _ => Report::Failed,
    })
}

fn give_values(
    engine: &Engine,
    attempts: &mut [Attempt],
    body: &RunningBody,
    took: Duration,
    loaded: Loaded,
) -> Result<(), Failure> {
    let dependencies = dependencies(engine, attempts, body);
    Failure::catch(|| {
        let lag_end = engine.end_by_dependencies(&dependencies, body.started);
        let own_end = |attempt: &Attempt| engine.end_by_own_names(&attempt.flight, body.started);
        // "Not found" may be what a replica says of a row that has just been added.
        let shared = |error| {
            let mut marks = dependencies.marks();
            // As for a value, the end that an old value has passed on may be over, and is ignored then.
            (marks.end).take_if(|end| marks.provisional > 0 && end.at <= clock::now());
            let lag_end = attempts.iter().map(own_end).fold(lag_end, Time::min);
            marks.end_by(lag_end.into());
            SharedError::new(error, dependencies.with(Vec::new(), marks, 1), &engine.spec)
        };
        let mut output = loaded.map_err(|error| Failure::Error(Arc::new(shared(error))))?;
        if output.has_extra_ids {
            engine.warn_of_extra_ids();
        }
        // A body that respells ids may also have returned one of them as another that was asked for.
        let is_none = engine.spec.hooks.is_none;
        let is_absent = |entry: &Entry| is_none.is_some_and(|is_none| is_none(entry.erased()));
        let may_have_respelt = output.has_extra_ids
            || engine.warned_of_extra_ids.is_completed() && !output.values.iter().all(is_absent);
        for attempt in attempts.iter_mut().rev() {
            let mut entry = output.values.pop().expect("each item has a value");
            let Flight {
                key, tags, moment, ..
            } = &*attempt.flight;
            let making = Making {
                ttl: attempt.item.ttl,
                born: body.started + took,
                load_time: took,
                dependencies: engine.with_own_names(&dependencies, key, *moment),
            };
            let weight = engine.prepare(&mut entry, key, tags, making);
            entry.meta().end_by(lag_end.min(own_end(attempt)).into());
            attempt.outcome = Some(match may_have_respelt && is_absent(&entry) {
                true => Outcome::LeftOut((!body.kind.is_merged).then_some(entry)),
                false => Outcome::Value(entry, weight),
            });
        }
        Ok(())
    })?
}

/// What the body's values were made from.
fn dependencies(engine: &Engine, attempts: &[Attempt], running: &RunningBody) -> Dependencies {
    let mut recording = running.recording.lock();
    if recording.is_empty() {
        return Dependencies::default();
    }
    let mut repeats = 0;
    if recording.marks.provisional > 0 {
        // The flights' locks come before the recording's.
        drop(recording);
        let olds = attempts.iter().filter_map(|a| a.flight.old());
        let in_a_row = olds.map(|old| old.meta().dependencies().marks().provisional);
        repeats = in_a_row.max().unwrap_or(0);
        recording = running.recording.lock();
    }
    let own = || engine.spec.names(&attempts[0].flight.key);
    let dependencies = recording.finish(attempts.len(), own, repeats, &engine.env.tags);
    let has_widened = recording.has_widened();
    drop(recording);
    if has_widened {
        engine.count_widening();
    }
    dependencies
}
