//! The driver of the commonest miss: one key, no permit, no Redis and no `load_timeout`.
//!
//! That leaves two of a driver's phases, run and publish, so it needs no state machine of its own.
//! Its flight is like any other: callers join it, and may start further drivers.

use std::future::poll_fn;
use std::slice;
use std::sync::Arc;
use std::task::{Context, Poll};

use smallvec::smallvec;
use tracing::Instrument;

use super::admit::{Admission, Stop};
use super::attempt::Attempt;
use super::loader::{Front, Loaded, Loader};
use super::run::{self, Start};
use crate::base::Signal;
use crate::base::clock::{self, Time};
use crate::base::sync::spawn;
use crate::engine::Engine;
use crate::engine::flight::{Failure, RunningBody};
use crate::model::{Cause, LoadRecord};
use crate::tier::Commit;

impl Engine {
    /// Whether a miss on one key may take the direct way.
    pub(super) fn loads_directly(&self) -> bool {
        let policy = &self.spec.policy;
        !(self.limits.needs_permits() || policy.distributed || policy.load_timeout.is_some())
    }
}

fn begin(attempt: &Attempt, at: Time) -> Arc<RunningBody> {
    let start = Start {
        cause: Cause::Miss,
        at,
        permit: None,
        is_merged: false,
    };
    attempt.engine.counters.count_load(1);
    run::begin(&attempt.engine, slice::from_ref(attempt), start)
}

fn record<'a>(engine: &'a Engine, running: &RunningBody) -> LoadRecord<'a> {
    engine.counters.time_load(Cause::Miss, running.started)
}

fn publish(
    attempt: &Attempt,
    running: Arc<RunningBody>,
    record: LoadRecord<'_>,
    loaded: Result<Loaded, Failure>,
) {
    let (engine, attempts, mut value) = (&attempt.engine, slice::from_ref(attempt), None);
    let result = run::end(engine, attempts, &running, record, loaded, |v| {
        value = Some(v)
    });
    drop(running);
    match result {
        Ok(()) => attempt.land(value.expect("a body gives one value"), Commit::Local),
        Err(failure) => attempt.end_in(failure),
    }
}

/// A load in a task of its own. The body is dropped before the flight is given up.
struct Task {
    loader: Loader,
    attempt: Attempt,
    admission: Admission,
}

/// `signal` is the one that the attempt was enlisted with.
pub(super) fn spawn_load(attempt: Attempt, signal: Arc<Signal>, loader: Loader) {
    let admission = Admission::new(attempt.engine.clone(), signal, None, true);
    let mut task = Task {
        loader,
        attempt,
        admission,
    };
    spawn(async move { task.load().await }.in_current_span());
}

impl Task {
    async fn load(&mut self) {
        let (attempt, admission) = (&mut self.attempt, &mut self.admission);
        if attempt.is_done() {
            return;
        }
        admission.follow(std::iter::once(&attempt.flight));
        let running = begin(attempt, clock::now());
        let record = record(&attempt.engine, &running);
        let items = smallvec![attempt.item.clone()];
        let Some(mut body) = self.loader.start(items, running.clone()) else {
            return;
        };
        let loaded = poll_fn(|cx| match body.poll(cx) {
            Poll::Ready(loaded) => Poll::Ready(Ok(loaded)),
            Poll::Pending => admission.poll_stop(cx).map(Err),
        });
        match loaded.await {
            Ok(loaded) => {
                drop(body);
                admission.note_end(matches!(loaded, Ok(Ok(_))));
                publish(attempt, running, record, loaded);
            }
            Err(Stop::Superseded) => {}
            Err(Stop::Shed) => {
                RunningBody::shed(body);
                attempt.engine.counters.dropped_loads.add(1);
            }
        }
    }
}

/// A load that its caller polls. It is never shed, since that caller awaits it.
pub(super) struct InlineLoad {
    attempt: Attempt,
    /// `None` once the body has ended.
    running: Option<Arc<RunningBody>>,
}

impl InlineLoad {
    pub(super) fn new(attempt: Attempt) -> Self {
        let running = Some(begin(&attempt, attempt.flight.opened));
        attempt.engine.note_inline_load();
        attempt.engine.abandoned.add_awaited();
        Self { attempt, running }
    }

    pub(super) fn poll(
        &self,
        front: &mut dyn Front,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Loaded, Failure>> {
        let items = slice::from_ref(&self.attempt.item);
        let running = self.running.as_ref().expect("the body has not ended");
        running.poll(cx, |cx| front.poll_body(0, items, cx))
    }

    pub(super) fn publish(&mut self, loaded: Result<Loaded, Failure>) {
        let running = self.running.take().expect("the body ends once");
        let record = record(&self.attempt.engine, &running);
        publish(&self.attempt, running, record, loaded);
    }
}

impl Drop for InlineLoad {
    fn drop(&mut self) {
        self.attempt.engine.abandoned.remove_awaited();
        if let Some(running) = &self.running {
            drop(record(&self.attempt.engine, running));
        }
    }
}
