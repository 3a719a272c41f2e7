//! Takes flights through the steps that [`decide`](super::decide::decide) names: one flight for a
//! plain call, and many for a batch. A task polls it, or else the inline caller.

mod fleet;
mod queue;

use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tracing::Span;

use super::Warming;
use super::attempt::Attempt;
use super::decide::{Event, Step};
use super::front::{RunBody, Runner};
use super::run::Run;
use super::spans::Parent;
use super::watch::{Counted, Watch, highest_demand, priority};
use crate::base::key::Key;
use crate::base::sync::spawn_chore;
use crate::engine::EngineRef;
use crate::engine::flight::{BodyKind, Demand, RunningBody};
use crate::engine::limits::{ExtraLoad, Permit};
use crate::model::Cause;
use crate::tier::Commit;

/// What sets a driver apart from the usual one.
#[derive(Default)]
pub(super) struct DriverOptions {
    /// It runs the function's one extra load.
    pub(super) extra_load: Option<ExtraLoad>,
    /// It skips Redis, because the lease may be held by a flight that is waiting for this caller.
    pub(super) avoids_redis: bool,
    /// See [`BodyKind::repeats`].
    pub(super) repeats: u8,
    pub(super) warming: Option<Arc<Warming>>,
    /// Under `merge`, the key of the call's other arguments. Drivers with the same key may be merged.
    pub(super) group: Option<Key>,
    /// The `cache.wait` spans of the calls that have been merged into its run.
    pub(super) merged_waits: Vec<Span>,
}

pub(super) struct Driver {
    phase: Phase,
    /// The running body's attempts; between runs, those that have not moved into `phase`.
    attempts: Vec<Attempt>,
    /// The rest of a batch, while the body runs.
    set_aside: Vec<Attempt>,
    engine: EngineRef,
    permit: Option<Permit>,
    counted: Counted,
    watch: Option<Box<Watch>>,
    options: Option<Box<DriverOptions>>,
    runner: Runner,
    /// It has taken ids of other calls.
    is_merged: bool,
    /// The next run has already waited for a warm-up's rate limit.
    is_paced: bool,
    parent: Parent,
}

/// The step that is under way.
enum Phase {
    New,
    Between,
    Queued(Box<queue::Queued>),
    /// It asks Redis, or waits for a warm-up's rate limit.
    LookingOrPaced(BoxFuture<'static, Vec<Attempt>>),
    WaitingForPeers(BoxFuture<'static, Vec<Attempt>>),
    Running(Run),
    Committing(BoxFuture<'static, ()>),
    Done,
}

impl Driver {
    #[inline]
    pub(super) fn new(
        attempts: Vec<Attempt>,
        options: Option<Box<DriverOptions>>,
        runner: Runner,
    ) -> Self {
        let engine = attempts[0].engine.clone();
        // It counts as awaited from now, since its callers may leave before it starts.
        let mut counted = Counted::No;
        if attempts[0].flight.cause == Cause::Miss {
            counted.change(Counted::Awaited, &engine);
        }
        Self {
            phase: Phase::New,
            attempts,
            set_aside: Vec::new(),
            engine,
            permit: None,
            counted,
            watch: None,
            options,
            runner,
            is_merged: false,
            is_paced: false,
            parent: Parent::current(),
        }
    }

    fn is_inline(&self) -> bool {
        self.runner != Runner::Task
    }

    pub(super) fn is_in_body(&self) -> bool {
        matches!(self.phase, Phase::Running(_))
    }

    /// Ready when it has nothing left to do. `body` holds the body, and knows this driver as `run`.
    pub(super) fn poll(
        &mut self,
        body: &mut dyn RunBody,
        run: usize,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        loop {
            match &mut self.phase {
                Phase::New => {
                    let uses_redis = self
                        .options
                        .as_ref()
                        .is_none_or(|options| !options.avoids_redis);
                    self.attempts.iter_mut().for_each(|it| it.begin(uses_redis));
                    self.phase = Phase::Between;
                    self.admit();
                }
                Phase::Between => self.start_next_step(),
                Phase::Queued(_) => ready!(self.poll_queue(cx)),
                Phase::LookingOrPaced(work) => {
                    self.attempts.extend(ready!(work.poll_unpin(cx)));
                    self.phase = Phase::Between;
                }
                Phase::WaitingForPeers(wait) => match wait.poll_unpin(cx) {
                    Poll::Ready(attempts) => self.after_peers(attempts),
                    Poll::Pending => {
                        let stop = ready!(self.poll_stop(cx));
                        self.stop(stop);
                    }
                },
                Phase::Running(_) => ready!(self.poll_run(body, run, cx)),
                Phase::Committing(commits) => {
                    ready!(commits.poll_unpin(cx));
                    self.phase = Phase::Between;
                }
                Phase::Done => return Poll::Ready(()),
            }
        }
    }

    /// Starts the earliest step that any attempt has next, for all that have it.
    fn start_next_step(&mut self) {
        if !self.set_aside.is_empty() {
            self.attempts.append(&mut self.set_aside);
        }
        if self.attempts.iter().any(Attempt::is_done) {
            self.attempts.retain(|attempt| !attempt.is_done());
        }
        match self.attempts.iter().map(|attempt| attempt.next).min() {
            None => {
                // An inline caller keeps its drivers while it awaits others, who may need the permit.
                self.permit.iter_mut().for_each(Permit::release);
                self.phase = Phase::Done;
            }
            Some(Step::Admit) => self.admit(),
            Some(Step::Queue) => self.queue(),
            Some(Step::WaitForPeer) => self.wait_for_peers(),
            Some(Step::Run) => self.run(),
            Some(look) => self.look(look),
        }
    }

    /// Takes the attempts that have this step next.
    fn take(&mut self, step: Step) -> Vec<Attempt> {
        let mut taken = mem::take(&mut self.attempts);
        if taken.len() > 1 {
            (taken, self.attempts) = taken.into_iter().partition(|it| it.next == step);
        }
        taken
    }

    fn warming(&self) -> Option<&Arc<Warming>> {
        self.options.as_ref()?.warming.as_ref()
    }

    /// Takes a permit, if that needs no wait.
    fn admit(&mut self) {
        let engine = &self.engine;
        (self.permit, self.is_paced) = (engine.limits.permit(), false);
        let is_paced = self.warming().is_some_and(|it| it.admissions.is_some());
        // While the origin is failing, Redis may hold an old value, and then the load is a reload.
        let looks_first =
            self.attempts.iter().any(|it| it.session.is_some()) && engine.is_failing();
        let due = self.attempts.iter().filter(|it| it.next == Step::Admit);
        let flights = due.map(|attempt| &attempt.flight);
        let acquire = |permit: &mut Permit| {
            let priority = priority(engine, highest_demand(flights.clone()), flights.clone());
            permit.acquire(priority, None)
        };
        let is_granted = !is_paced && !looks_first && self.permit.as_mut().is_none_or(acquire);
        self.apply_admission(Step::Admit, is_granted);
    }

    fn apply_admission(&mut self, step: Step, is_granted: bool) {
        for attempt in self.attempts.iter_mut().filter(|it| it.next == step) {
            attempt.next = attempt.decide(Event::Admission {
                is_granted,
                has_redis: attempt.session.is_some(),
            });
        }
    }

    /// Takes the attempts that must wait at this step. An inline caller's background refreshes are
    /// postponed instead, so that it does not wait for them.
    fn take_waiting(&mut self, step: Step) -> Vec<Attempt> {
        let is_inline_call = self.is_inline() && self.warming().is_none();
        let mut attempts = self.take(step);
        attempts.retain(|attempt| {
            let delays_inline_refresh = is_inline_call && !attempt.flight.is_urgent();
            let step = attempt.decide(Event::MustWait {
                delays_inline_refresh,
            });
            if step == Step::Postpone {
                attempt.put_off();
            }
            step != Step::Postpone
        });
        let watch = self.watch.get_or_insert_default();
        watch.follow(&attempts);
        attempts
    }

    fn run(&mut self) {
        if let Some(warming) = self.warming().filter(|it| it.starts.is_some()).cloned()
            && !mem::replace(&mut self.is_paced, true)
            && !self.attempts.iter().any(|it| it.flight.is_urgent())
        {
            self.phase = Phase::LookingOrPaced(Box::pin(async move {
                if let Some(pace) = &warming.starts {
                    pace.take().await;
                }
                Vec::new()
            }));
            return;
        }
        if self.attempts.len() > 1 {
            let due = self.take(Step::Run);
            self.set_aside = mem::replace(&mut self.attempts, due);
        }
        if let Some(watch) = &mut self.watch {
            watch.follow(&self.attempts);
        }
        let kind = BodyKind {
            function: self.engine.address(),
            blocks: self.runner == Runner::Blocking,
            is_inline: self.is_inline(),
            is_merged: self.is_merged,
            keys: self.attempts.len().try_into().unwrap_or(u32::MAX),
            repeats: self.options.as_ref().map_or(0, |options| options.repeats),
            is_just_invalidated: false,
        };
        let extra_load = self
            .options
            .as_mut()
            .and_then(|options| options.extra_load.take());
        let rights = (self.permit.take(), extra_load);
        let run = Run::start(&self.engine, &self.attempts, rights, kind, &self.parent);
        self.phase = Phase::Running(run);
    }

    fn poll_run(
        &mut self,
        body: &mut dyn RunBody,
        number: usize,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let Phase::Running(run) = &mut self.phase else {
            unreachable!("it is running")
        };
        let poll_body = |cx: &mut Context<'_>| {
            body.poll_body(number, &mut self.attempts.iter().map(|it| &it.item), cx)
        };
        let Poll::Ready(loaded) = run.poll(&self.engine, poll_body, cx) else {
            let stop = match run.is_superseded(&self.attempts, cx) {
                true => Step::Stop,
                false => ready!(self.poll_stop(cx)),
            };
            RunningBody::drop_body(stop == Step::Shed, || body.drop_body(number));
            self.stop(stop);
            return Poll::Ready(());
        };
        body.drop_body(number);
        if matches!(self.counted, Counted::Abandoned(_)) {
            self.engine.abandoned.report(matches!(loaded, Ok(Ok(_))));
        }
        run.end(&self.engine, &mut self.attempts, loaded);
        let mut must_commit = false;
        for attempt in &mut self.attempts {
            match attempt.must_commit() {
                true => must_commit = true,
                false => attempt.publish_outcome(Commit::Local),
            }
        }
        self.phase = Phase::Between;
        match must_commit {
            true => self.commit(),
            false => self.attempts.clear(),
        }
        Poll::Ready(())
    }

    fn poll_stop(&mut self, cx: &mut Context<'_>) -> Poll<Step> {
        // If the first flight has a caller, the load goes on, so no `Watch` is needed yet.
        if self.watch.is_none()
            && self.counted == Counted::Awaited
            && self.attempts[0].flight.watch_demand(cx.waker()) >= Demand::Caller
        {
            return Poll::Pending;
        }
        let watch = self.watch.get_or_insert_with(|| {
            let mut watch = Box::<Watch>::default();
            watch.follow(&self.attempts);
            watch
        });
        let is_queued = matches!(self.phase, Phase::Queued(_));
        watch.poll_stop(&self.engine, &mut self.counted, is_queued, cx)
    }

    /// Ends the present step early, and after [`Step::Shed`] all others too.
    fn stop(&mut self, stop: Step) {
        self.cancel_run();
        if stop == Step::Shed {
            self.engine.counters.dropped_loads.add(1);
            // Dropping a queued permit tells the queue that its callers are giving up.
            self.permit = None;
            self.attempts.clear();
            self.set_aside.clear();
        } else if let Some(mut permit) = self.permit.take() {
            permit.release();
        }
        self.phase = Phase::Between;
    }

    /// Reports a load that did not end, and gives up its permit and then its flights.
    fn cancel_run(&mut self) {
        if let Phase::Running(run) = &mut self.phase {
            run.report_unfinished(&self.engine);
            self.phase = Phase::Between;
            self.attempts.clear();
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.counted.change(Counted::No, &self.engine);
        self.cancel_run();
        // A task finishes the commit of an inline caller who leaves, or its value would be loaded again.
        if self.is_inline()
            && matches!(self.phase, Phase::Committing(_))
            && let Phase::Committing(commits) = mem::replace(&mut self.phase, Phase::Done)
        {
            spawn_chore(commits);
        }
    }
}
