//! One run of the body, for one flight or for a batch's many.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use smallvec::SmallVec;
use tracing::info_span;

use super::attempt::{Attempt, Attempts, Outcome};
use super::front::{Item, Loaded, RunBody};
use super::spans::Parent;
use crate::base::clock::{self, Time};
use crate::base::sync::{Sleep, sleep};
use crate::engine::flight::{BodyKind, Failure, Flight, RunningBody, SharedError};
use crate::engine::limits::{ExtraLoad, Permit, Report};
use crate::engine::{Engine, bypass};
use crate::model::tokens::Dependencies;
use crate::model::{Cause, LoadResult};

pub(super) type Outcomes = SmallVec<[Outcome; 1]>;

pub(super) struct Run {
    /// Holds the permit. It is declared before `attempts`, so the permit is freed before the flights end.
    body: Option<Arc<RunningBody>>,
    pub(super) attempts: Attempts,
    items: SmallVec<[Item; 1]>,
    cause: Cause,
    /// `load_timeout`.
    timeout: Option<Pin<Box<Sleep>>>,
    pub(super) extra_load: Option<ExtraLoad>,
}

impl Run {
    #[inline]
    pub(super) fn start(
        engine: &Engine,
        attempts: Attempts,
        permit: Option<Permit>,
        extra_load: Option<ExtraLoad>,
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
        let mut items = SmallVec::with_capacity(attempts.len());
        for attempt in &attempts {
            attempt.flight.set_body(&body);
            items.push(attempt.item.clone());
        }
        engine.counters.count_load(attempts.len());
        Self {
            body: Some(body),
            attempts,
            items,
            cause,
            timeout: (engine.spec.policy.load_timeout).map(|span| Box::pin(sleep(span))),
            extra_load,
        }
    }

    #[inline]
    pub(super) fn poll(
        &mut self,
        engine: &Engine,
        (holder, run): (&mut dyn RunBody, usize),
        cx: &mut Context<'_>,
    ) -> Poll<Result<Loaded, Failure>> {
        let body = self.body.as_ref().expect("the run has not ended");
        let poll = || body.poll(cx, |cx| holder.poll_body(run, &self.items, cx));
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

    /// Reports the load, and gives the outcome for each attempt. A panic in one of the user's
    /// functions, such as `ttl_for`, fails the load.
    pub(super) fn end(&mut self, engine: &Engine, loaded: Result<Loaded, Failure>) -> Outcomes {
        let body = self.body.take().expect("a run ends once");
        let mut record = engine.counters.time_load(self.cause, body.started);
        let took = record.stop();
        match loaded.and_then(|loaded| self.measure(engine, &body, took, loaded)) {
            Ok(outcomes) => {
                engine.limits.report(Report::Answered);
                record.finish(LoadResult::Ok);
                outcomes
            }
            Err(failure) => {
                if let Some(report) = self.report_of(engine, &failure) {
                    engine.limits.report(report);
                }
                record.finish(failure.result());
                let failed = |_| Outcome::Failed(failure.clone());
                self.attempts.iter().map(failed).collect()
            }
        }
    }

    /// What a failure says of the origin. Without `transient`, an error for a key that never had a
    /// value may well be "not found", and says nothing.
    fn report_of(&self, engine: &Engine, failure: &Failure) -> Option<Report> {
        let had_value = || self.attempts.iter().any(|it| it.flight.old().is_some());
        Some(match failure {
            Failure::Panic(_) => return None,
            _ if !failure.is_transient() => Report::Answered,
            Failure::Error(_) if engine.spec.hooks.transient.is_none() && !had_value() => {
                Report::Unclear
            }
            _ => Report::Failed,
        })
    }

    fn measure(
        &self,
        engine: &Engine,
        body: &RunningBody,
        took: Duration,
        loaded: Loaded,
    ) -> Result<Outcomes, Failure> {
        let dependencies = dependencies(engine, &self.attempts, body);
        Failure::catch(|| {
            let shared = |error| SharedError::new(error, dependencies.clone(), &engine.spec);
            let output = loaded.map_err(|error| Failure::Error(Arc::new(shared(error))))?;
            if output.has_extra_ids {
                engine.warn_of_extra_ids();
            }
            let lag_end = engine.end_by_dependencies(&dependencies, body.started);
            let mut outcomes = Outcomes::with_capacity(self.attempts.len());
            for (mut entry, attempt) in output.values.into_iter().zip(&self.attempts) {
                let Flight { key, moment, .. } = &*attempt.flight;
                let dependencies = engine.with_own_names(&dependencies, key, *moment);
                entry.meta_mut().set_dependencies(dependencies);
                let (entry, born) = (attempt.label(entry), body.started + took);
                let value = engine.measure(entry, attempt.item.ttl, born, took);
                let own_end = engine.end_by_own_names(&attempt.flight, body.started);
                value.0.meta().end_by(lag_end.min(own_end));
                let is_absent = |is_none: fn(_) -> bool| is_none(value.0.erased());
                outcomes.push(match engine.spec.hooks.is_none {
                    Some(is_none) if output.has_extra_ids && is_absent(is_none) => {
                        Outcome::LeftOut((!body.kind.is_merged).then_some(value.0))
                    }
                    _ => Outcome::Value(value),
                });
            }
            Ok(outcomes)
        })?
    }
}

impl Drop for Run {
    /// Reports a load that did not end.
    fn drop(&mut self) {
        if let (Some(body), Some(attempt)) = (&self.body, self.attempts.first()) {
            drop(attempt.engine.counters.time_load(self.cause, body.started));
        }
    }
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
