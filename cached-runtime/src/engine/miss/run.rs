//! The two ends of one run of a body.

use std::sync::Arc;
use std::time::Duration;

use super::attempt::Attempt;
use super::loader::Loaded;
use crate::base::clock::Time;
use crate::engine::Engine;
use crate::engine::flight::{BodyKind, Failure, Flight, RunningBody, SharedError};
use crate::engine::limits::Permit;
use crate::engine::values::Measured;
use crate::model::tokens::Dependencies;
use crate::model::{Cause, LoadRecord, LoadResult};

/// Why a body runs, and since when.
pub(super) struct Start {
    pub(super) cause: Cause,
    pub(super) at: Time,
    pub(super) permit: Option<Permit>,
    pub(super) is_merged: bool,
}

/// Makes the body known to the flights that it runs for.
pub(super) fn begin(engine: &Engine, attempts: &[Attempt], start: Start) -> Arc<RunningBody> {
    let cause = start.cause;
    let span = tracing::debug_span!("cache.load", function = &*engine.spec.name, ?cause);
    let kind = BodyKind {
        function: engine.address(),
        blocks: engine.spec.policy.blocks,
        is_merged: start.is_merged,
    };
    let running = RunningBody::new(start.at, start.permit, kind, span);
    attempts.iter().for_each(|a| a.flight.add_body(&running));
    running
}

/// Readies the body's values for the store, gives each to `keep`, and reports the
/// load. A panic in one of the user's functions fails it.
pub(super) fn end(
    engine: &Engine,
    attempts: &[Attempt],
    running: &RunningBody,
    mut record: LoadRecord<'_>,
    loaded: Result<Loaded, Failure>,
    keep: impl FnMut(Measured),
) -> Result<(), Failure> {
    let took = record.stop();
    let result = loaded.and_then(|loaded| measure(engine, attempts, running, took, loaded, keep));
    match &result {
        Ok(()) => engine.limits.report(true),
        Err(Failure::Panic(_)) => {}
        Err(failure) => engine.limits.report(!failure.is_transient()),
    }
    record.finish(
        result
            .as_ref()
            .map_or_else(Failure::result, |()| LoadResult::Ok),
    );
    result
}

fn measure(
    engine: &Engine,
    attempts: &[Attempt],
    running: &RunningBody,
    took: Duration,
    loaded: Loaded,
    mut keep: impl FnMut(Measured),
) -> Result<(), Failure> {
    let dependencies = dependencies(engine, attempts, running);
    Failure::catch(|| {
        let shared = |error| SharedError::new(error, dependencies.clone(), &engine.spec.hooks);
        let values = loaded.map_err(|error| Failure::Error(Arc::new(shared(error))))?;
        for (mut entry, attempt) in values.into_iter().zip(attempts) {
            let Flight { key, moment, .. } = &*attempt.flight;
            let dependencies = engine.with_own_names(&dependencies, key, *moment);
            entry.meta_mut().set_dependencies(dependencies);
            let (entry, born) = (attempt.label(entry), running.started + took);
            keep(engine.measure(entry, attempt.item.ttl, born, took));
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
