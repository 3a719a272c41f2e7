//! Takes flights through the steps that [`decide`](super::decide::decide) names: one flight for a
//! plain call, and many for a batch. A task polls it, or else the inline caller.

use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all, select_all};
use tracing::{Instrument, Span, info_span};

use super::Warming;
use super::attempt::{Attempt, Attempts, Outcome, Question};
use super::decide::{Event, Step};
use super::front::{RunBody, Runner};
use super::merge::Receipt;
use super::run::Run;
use super::spans::Parent;
use super::watch::{Counted, Watch, highest_demand, priority};
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::base::policy::OnTimeout;
use crate::base::sync::{sleep, spawn_chore, unless};
use crate::engine::EngineRef;
use crate::engine::flight::{BodyKind, Demand, RunningBody};
use crate::engine::limits::{ExtraLoad, Permit, Priority};
use crate::model::Cause;
use crate::tier::{Claim, Commit};

/// The most keys of a batch that are sent to Redis at once, so that all are answered in time.
const PAGE: usize = 256;

/// What sets a driver apart from the usual one.
#[derive(Default)]
pub(super) struct Role {
    /// It runs the function's one extra load.
    pub(super) extra_load: Option<ExtraLoad>,
    /// It skips Redis, because the lease may be held by a flight that is waiting for this caller.
    pub(super) avoids_redis: bool,
    pub(super) warming: Option<Arc<Warming>>,
    /// Under `merge`, the key of the call's other arguments. Drivers with the same key may be merged.
    pub(super) group: Option<Key>,
}

pub(super) struct Driver {
    phase: Phase,
    /// The attempts that `phase` does not hold at present.
    attempts: Attempts,
    engine: EngineRef,
    permit: Option<Permit>,
    counted: Counted,
    watch: Option<Box<Watch>>,
    role: Option<Box<Role>>,
    is_inline: bool,
    blocks: bool,
    /// The next run has ids of other calls.
    is_merged: bool,
    /// The next run has already waited for a warm-up's rate limit.
    is_paced: bool,
    parent: Parent,
}

/// The step that is under way.
enum Phase {
    New,
    Between,
    Queued(Box<Queued>),
    /// It asks Redis, or waits for a warm-up's rate limit.
    Busy(BoxFuture<'static, Attempts>),
    WaitingForPeers(BoxFuture<'static, Attempts>),
    Running(Run),
    Committing(BoxFuture<'static, ()>),
    Done,
}

struct Queued {
    since: Time,
    pace: Option<BoxFuture<'static, ()>>,
    /// Under `merge`, the attempts wait in the function's queue, where another driver may take them.
    receipt: Option<Receipt>,
    _span: Span,
}

impl Driver {
    #[inline]
    pub(super) fn new(attempts: Attempts, role: Option<Box<Role>>, runner: Runner) -> Self {
        let engine = attempts[0].engine.clone();
        // It counts as awaited from now, since its callers may leave before it starts.
        let mut counted = Counted::No;
        if attempts[0].flight.cause == Cause::Miss {
            counted.change(Counted::Awaited, &engine);
        }
        Self {
            phase: Phase::New,
            attempts,
            engine,
            permit: None,
            counted,
            watch: None,
            role,
            is_inline: runner != Runner::Task,
            blocks: runner == Runner::Blocking,
            is_merged: false,
            is_paced: false,
            parent: Parent::current(),
        }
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
                    let uses_redis = self.role.as_ref().is_none_or(|role| !role.avoids_redis);
                    self.attempts.iter_mut().for_each(|it| it.begin(uses_redis));
                    self.phase = Phase::Between;
                }
                Phase::Between => self.start_next_step(),
                Phase::Queued(_) => ready!(self.poll_queue(cx)),
                Phase::Busy(work) => {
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
        self.attempts.retain(|attempt| !attempt.is_done());
        match self.attempts.iter().map(|attempt| attempt.next).min() {
            None => {
                // An inline caller keeps its drivers while it awaits others, who may need the permit.
                self.permit.take().iter_mut().for_each(Permit::release);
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
    fn take(&mut self, step: Step) -> Attempts {
        let mut taken = mem::take(&mut self.attempts);
        if taken.len() > 1 {
            (taken, self.attempts) = taken.into_iter().partition(|it| it.next == step);
        }
        taken
    }

    fn wait_span(&self, on: &str) -> Span {
        (self.parent).child(|parent| info_span!(parent: parent, "cache.wait", on))
    }

    fn redis_span(&self, op: &str) -> Span {
        (self.parent).child(|parent| info_span!(parent: parent, "cache.redis", op))
    }

    fn warming(&self) -> Option<&Arc<Warming>> {
        self.role.as_ref()?.warming.as_ref()
    }

    /// Takes a permit, if that needs no wait.
    fn admit(&mut self) {
        let engine = &self.engine;
        (self.permit, self.is_merged, self.is_paced) = (engine.limits.permit(), false, false);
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
        self.tell_of_admission(Step::Admit, is_granted);
    }

    fn tell_of_admission(&mut self, step: Step, is_granted: bool) {
        for attempt in self.attempts.iter_mut().filter(|it| it.next == step) {
            attempt.next = attempt.decide(Event::Admission {
                is_granted,
                has_redis: attempt.session.is_some(),
            });
        }
    }

    /// Takes the attempts that must wait at this step. An inline caller's background refreshes are
    /// postponed instead, so that it does not wait for them.
    fn take_waiting(&mut self, step: Step) -> Attempts {
        let is_inline_call = self.is_inline && self.warming().is_none();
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
        watch.follow(attempts.iter().map(|attempt| &attempt.flight));
        attempts
    }

    fn queue(&mut self) {
        let attempts = self.take_waiting(Step::Queue);
        if attempts.is_empty() {
            return;
        }
        let group = self.role.as_ref().and_then(|role| role.group.as_ref());
        let group = group.filter(|_| !self.engine.merging.is_recursive());
        let receipt = match group.zip(self.watch.as_ref()) {
            Some((group, watch)) => Some(Receipt::deposit(
                &self.engine,
                group,
                attempts,
                &watch.signal,
            )),
            None => {
                self.attempts.extend(attempts);
                None
            }
        };
        let pace = self.warming().cloned().map(|warming| async move {
            if let Some(pace) = &warming.admissions {
                pace.take().await;
            }
        });
        self.permit = self.engine.limits.permit();
        self.phase = Phase::Queued(Box::new(Queued {
            since: clock::now(),
            pace: pace.map(FutureExt::boxed),
            receipt,
            _span: self.wait_span("permit"),
        }));
    }

    /// Waits for a warm-up's pace and for a permit. A caller who joins moves the load up.
    fn poll_queue(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let stop = self.poll_stop(cx);
        let (Phase::Queued(queued), Some(watch)) = (&mut self.phase, &mut self.watch) else {
            unreachable!("it is queued")
        };
        let engine = &self.engine;
        let stop = match stop {
            _ if queued.receipt.as_ref().is_some_and(Receipt::is_emptied) => Some(Step::Stop),
            Poll::Ready(stop) => Some(stop),
            Poll::Pending => None,
        };
        if stop.is_none() {
            let priority = priority(engine, watch.demand(), watch.flights.iter());
            (queued.pace)
                .take_if(|pace| priority < Priority::Warm || pace.poll_unpin(cx).is_ready());
            let acquire = |permit: &mut Permit| permit.acquire(priority, Some(&watch.signal));
            if queued.pace.is_some() || !self.permit.as_mut().is_none_or(acquire) {
                return Poll::Pending;
            }
        }
        if self.permit.is_some() {
            engine.counters.record_queue_wait(queued.since.elapsed());
        }
        if let Some(stop) = stop {
            self.stop(stop);
            return Poll::Ready(());
        }
        if let Some((receipt, most)) = queued.receipt.take().zip(engine.spec.policy.merge) {
            // Leave room for the ids that are waiting for another process, which may join this run.
            let room = most.saturating_sub(self.attempts.len());
            let (run, is_merged) = receipt.gather(room, engine.limits.is_newest_first());
            self.attempts.extend(run);
            self.is_merged = is_merged;
        }
        // Of a batch whose caller has left, only the ids that others have joined are loaded.
        (self.attempts).retain(|attempt| attempt.flight.demand() > Demand::Abandoned);
        self.tell_of_admission(Step::Queue, true);
        self.phase = Phase::Between;
        Poll::Ready(())
    }

    fn look(&mut self, step: Step) {
        let is_extra_load = (self.role.as_ref()).is_some_and(|role| role.extra_load.is_some());
        let question = Question {
            claim: match step {
                Step::Look => Claim::Watch,
                Step::ForceLease => Claim::Force,
                _ if is_extra_load => Claim::Extra,
                _ => Claim::IfFree,
            },
            older_than: self.warming().map_or(Duration::MAX, |it| it.older_than),
            may_refresh: !self.is_inline,
        };
        let mut attempts = self.take(step);
        let looks = async move {
            let mut refreshes = Vec::new();
            for page in attempts.chunks_mut(PAGE) {
                match page {
                    [one] => refreshes.extend(one.look(question).await),
                    many => {
                        let looks = join_all(many.iter_mut().map(|it| it.look(question)));
                        refreshes.extend(looks.await.into_iter().flatten());
                    }
                }
            }
            attempts.extend(refreshes);
            attempts
        };
        self.phase = Phase::Busy(looks.instrument(self.redis_span("look")).boxed());
    }

    /// Waits for news of the loads that other processes are running, or until those are overdue.
    fn wait_for_peers(&mut self) {
        self.permit = None;
        if let Some(role) = &mut self.role {
            role.extra_load = None;
        }
        let mut attempts = self.take_waiting(Step::WaitForPeer);
        let Some(first) = attempts.first() else {
            return;
        };
        let left = first.flight.opened + self.engine.spec.policy.wait_timeout - clock::now();
        let wait = async move {
            let sessions = attempts.iter_mut().filter_map(|it| it.session.as_mut());
            let news = select_all(sessions.map(|it| it.changed())).map(|(_, place, _)| place);
            let first = match left.is_zero() {
                true => Some(news.await),
                false => unless(sleep(left), news).await,
            };
            for (place, attempt) in attempts.iter_mut().enumerate() {
                let session = attempt.session.as_mut();
                if first == Some(place)
                    || session.and_then(|it| it.changed().now_or_never()).is_some()
                {
                    attempt.next = Step::Admit;
                }
            }
            attempts
        };
        let span = self.wait_span("process");
        self.phase = Phase::WaitingForPeers(wait.instrument(span).boxed());
    }

    /// If another process's load is overdue, goes on as the function's extra load.
    fn after_peers(&mut self, mut attempts: Attempts) {
        let policy = &self.engine.spec.policy;
        let is_wanted = self.warming().is_some() || attempts.iter().any(|it| it.flight.is_urgent());
        if policy.on_timeout == OnTimeout::Load
            && is_wanted
            && attempts[0].flight.opened.elapsed() >= policy.wait_timeout
            && let Some(extra_load) = self.engine.limits.extra_load(policy.wait_timeout)
        {
            self.role.get_or_insert_default().extra_load = Some(extra_load);
            attempts.iter_mut().for_each(|it| it.next = Step::Admit);
        }
        self.attempts.extend(attempts);
        self.phase = Phase::Between;
    }

    fn run(&mut self) {
        if let Some(warming) = self.warming().filter(|it| it.starts.is_some()).cloned()
            && !mem::replace(&mut self.is_paced, true)
            && !self.attempts.iter().any(|it| it.flight.is_urgent())
        {
            self.phase = Phase::Busy(Box::pin(async move {
                if let Some(pace) = &warming.starts {
                    pace.take().await;
                }
                Attempts::new()
            }));
            return;
        }
        let attempts = self.take(Step::Run);
        if let Some(watch) = &mut self.watch {
            watch.follow(attempts.iter().map(|attempt| &attempt.flight));
        }
        let kind = BodyKind {
            function: self.engine.address(),
            blocks: self.blocks,
            is_inline: self.is_inline,
            is_merged: self.is_merged,
            is_just_invalidated: false,
        };
        let extra_load = self.role.as_mut().and_then(|role| role.extra_load.take());
        let permit = self.permit.take();
        self.phase = Phase::Running(Run::start(
            &self.engine,
            attempts,
            permit,
            extra_load,
            kind,
            &self.parent,
        ));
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
        let Poll::Ready(loaded) = run.poll(&self.engine, (body, number), cx) else {
            let stop = match gives_way(run, cx) {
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
        let outcomes = run.end(&self.engine, loaded);
        let mut commits = Vec::new();
        for (attempt, outcome) in run.attempts.drain(..).zip(outcomes) {
            match attempt.must_commit() {
                true => commits.push((attempt, outcome)),
                false => attempt.publish_outcome(outcome, Commit::Local),
            }
        }
        self.phase = match commits.is_empty() {
            true => Phase::Between,
            false => Phase::Committing(commit(commits, self.redis_span("commit"))),
        };
        Poll::Ready(())
    }

    fn poll_stop(&mut self, cx: &mut Context<'_>) -> Poll<Step> {
        let watch = self.watch.get_or_insert_with(|| {
            let mut watch = Box::<Watch>::default();
            if let Phase::Running(run) = &self.phase {
                watch.follow(run.attempts.iter().map(|attempt| &attempt.flight));
            }
            watch
        });
        let is_queued = matches!(self.phase, Phase::Queued(_));
        watch.poll_stop(&self.engine, &mut self.counted, is_queued, cx)
    }

    /// Ends the present step early, and after [`Step::Shed`] all others too.
    fn stop(&mut self, stop: Step) {
        if stop == Step::Shed {
            self.engine.counters.dropped_loads.add(1);
            // Dropping a queued permit tells the queue that its callers are giving up.
            self.permit = None;
            self.attempts.clear();
        } else if let Some(mut permit) = self.permit.take() {
            permit.release();
        }
        self.phase = Phase::Between;
    }
}

/// Whether to drop an extra load that was itself slow, and that a newer one has replaced. Its caller's
/// arguments were moved into it, so it is dropped only if the slow flight is sure to answer that caller.
fn gives_way(run: &mut Run, cx: &mut Context<'_>) -> bool {
    let is_covered = |Attempt { engine, flight, .. }: &Attempt| {
        flight.overdue.as_ref().is_some_and(|slow| {
            engine.spec.copies_errors()
                && slow.overdue.is_none()
                && !engine.env.tags.has_invalidated_since(slow.moment)
                && slow.body().is_some_and(|body| !body.kind.is_inline)
        })
    };
    let is_replaced = run.extra_load.take_if(|it| it.poll_replaced(cx).is_ready());
    is_replaced.is_some() && run.attempts.iter().all(is_covered)
}

fn commit(mut commits: Vec<(Attempt, Outcome)>, span: Span) -> BoxFuture<'static, ()> {
    let commits = async move {
        if commits.len() == 1 {
            let (attempt, outcome) = commits.remove(0);
            return attempt.commit(outcome).await;
        }
        let mut commits = commits.into_iter();
        while commits.len() > 0 {
            let page = commits.by_ref().take(PAGE);
            let page: Vec<_> = page
                .map(|(attempt, outcome)| attempt.commit(outcome))
                .collect();
            join_all(page).await;
        }
    };
    commits.instrument(span).boxed()
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.counted.change(Counted::No, &self.engine);
        // A task finishes the commit of an inline caller who leaves, or its value would be loaded again.
        if self.is_inline
            && matches!(self.phase, Phase::Committing(_))
            && let Phase::Committing(commits) = mem::replace(&mut self.phase, Phase::Done)
        {
            spawn_chore(commits);
        }
    }
}
