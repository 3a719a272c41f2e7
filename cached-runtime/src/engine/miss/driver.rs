//! What finds the values of some flights: one for a plain call, many for a batch. It is a task of
//! its own, unless the call is inline.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join_all, select_all};
use smallvec::SmallVec;

use super::admit::{Admission, Admitted, Stop};
use super::attempt::{Attempt, Attempts, Stage};
use super::loader::Loader;
use super::merge::Receipt;
use super::run::{self, Start};
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::base::policy::OnTimeout;
use crate::base::sync::sleep;
use crate::engine::Engine;
use crate::engine::flight::{Demand, Failure, RunningBody};
use crate::engine::limits::HedgePermit;
use crate::engine::values::Measured;
use crate::model::Cause;
use crate::tier::Claim;

/// The most keys of a batch that are sent to Redis at once, so that all are answered in time.
const PIPELINE: usize = 256;

/// Why a driver runs.
pub(super) enum Role {
    /// It is the first of its flights.
    First,
    /// It is the function's one extra load, for flights whose load is overdue.
    Hedge(HedgePermit),
    /// A load of its flights failed with an error that cannot be shared. It waits for no lease.
    Retry,
    /// The key's other flight awaits its caller, and may hold the lease. It does without Redis.
    Apart,
}

pub(super) struct Driver {
    pub(super) engine: Arc<Engine>,
    pub(super) loader: Loader,
    pub(super) attempts: Attempts,
    pub(super) admission: Admission,
    pub(super) role: Role,
    /// Whether it gives way when its hedge permit is taken over, which only a driver does whose
    /// caller is sure to get another's answer.
    pub(super) is_replaceable: bool,
    /// The rest of its keys, if it may be merged with others that have the same.
    pub(super) group: Option<Key>,
}

impl Driver {
    pub(super) async fn drive(mut self) {
        for attempt in &mut self.attempts {
            attempt.connect();
            attempt
                .session
                .take_if(|_| matches!(self.role, Role::Apart));
        }
        let overdue = self.attempts[0].flight.opened + self.engine.spec.policy.wait_timeout;
        loop {
            self.attempts.retain(|attempt| !attempt.is_done());
            if self.attempts.is_empty() {
                return;
            }
            if self.round(overdue).await == Err(Stop::Shed) {
                return self.engine.counters.dropped_loads.add(1);
            }
        }
    }

    /// Takes the due attempts through the phases, or waits until some are due.
    async fn round(&mut self, overdue: Time) -> Result<(), Stop> {
        // By stage alone: another driver may end an attempt's flight at any moment.
        if self.attempts.iter().all(|a| a.stage == Stage::Held) {
            return Box::pin(self.await_peers(overdue)).await;
        }
        self.admission
            .follow(self.attempts.iter().map(|a| &a.flight));
        // While the origin is failing, Redis may hold a stand-in, and then the load is a reload.
        let looks_first =
            self.attempts.iter().any(|a| a.session.is_some()) && self.engine.is_failing();
        let at_once = (!looks_first).then(|| self.admission.try_admit());
        let (admitted, is_merged) = match at_once.flatten() {
            Some(admitted) => (admitted, false),
            None => Box::pin(self.admit()).await?,
        };
        if self.attempts.iter().any(|a| a.session.is_some()) {
            Box::pin(self.look_for_leases()).await;
        }
        let is_mine =
            |a: &mut Attempt| (a.stage == Stage::Mine || a.session.is_none()) && !a.is_done();
        let mut mine: Attempts = self.attempts.drain_filter(is_mine).collect();
        if !mine.is_empty() {
            let result = self.run(&mut mine, admitted, is_merged).await?;
            commit(&mut mine, result).await;
        }
        Ok(())
    }

    /// Queues, and says whether other calls' attempts were merged into this driver's.
    async fn admit(&mut self) -> Result<(Admitted, bool), Stop> {
        // A value that is already in Redis need not queue. A `refresh` takes no such value.
        if self.attempts[0].flight.cause != Cause::Refresh {
            self.look(Claim::Watch).await;
        }
        self.spare_inline_caller(Stage::Due);
        if !self.attempts.iter().any(Attempt::is_due) {
            return Err(Stop::Superseded);
        }
        let due = self.attempts.iter().filter(|attempt| attempt.is_due());
        self.admission.follow(due.map(|attempt| &attempt.flight));
        let (engine, signal) = (&self.engine, self.admission.signal.clone());
        let group = self
            .group
            .as_ref()
            .filter(|_| !engine.merging.is_recursive());
        let receipt = group.map(|group| {
            let due = self.attempts.drain_filter(|attempt| attempt.is_due());
            engine.merging.deposit(group, due.collect(), &signal)
        });
        let is_emptied = || receipt.as_ref().is_some_and(Receipt::is_emptied);
        let admitted = self.admission.queue(is_emptied).await?;
        let mut is_merged = false;
        if let Some((receipt, most)) = receipt.zip(engine.spec.policy.merge) {
            // Those that another process holds may come due together with these.
            let kept = self.attempts.iter().filter(|a| !a.is_done()).count();
            let run;
            (run, is_merged) =
                receipt.gather(most.saturating_sub(kept), engine.limits.is_newest_first());
            run.iter()
                .for_each(|a| a.flight.reassign(a.driver, &signal));
            self.attempts.extend(run);
        }
        // Of a batch whose caller has left, only the ids that others have joined are loaded.
        self.attempts
            .retain(|attempt| attempt.flight.demand() > Demand::Abandoned);
        Ok((admitted, is_merged))
    }

    /// An inline caller who only drew a refresh has a value, and does not wait for a permit or a peer.
    fn spare_inline_caller(&mut self, stage: Stage) {
        if matches!(self.loader, Loader::Inline(_)) && self.admission.warming.is_none() {
            let spared =
                |a: &&mut Attempt| a.stage == stage && !a.is_done() && !a.flight.is_urgent();
            self.attempts
                .iter_mut()
                .filter(spared)
                .for_each(Attempt::put_off);
        }
    }

    async fn look_for_leases(&mut self) {
        let is_hedge = matches!(self.role, Role::Hedge(_));
        self.look(if is_hedge {
            Claim::Extra
        } else {
            Claim::IfFree
        })
        .await;
        if matches!(self.role, Role::Retry) {
            let held = self.attempts.iter_mut().filter(|a| a.stage == Stage::Held);
            held.for_each(|attempt| attempt.stage = Stage::Due);
            self.look(Claim::Force).await;
        }
        self.spare_inline_caller(Stage::Held);
    }

    /// Asks Redis for the value of each due attempt, or else for its lease.
    async fn look(&mut self, claim: Claim) {
        if self.attempts.iter().all(|a| a.session.is_none()) {
            return;
        }
        let Admission {
            warming, signal, ..
        } = &self.admission;
        let older_than = warming.as_ref().map_or(Duration::MAX, |w| w.older_than);
        // An inline caller leaves with its answer.
        let signal = Some(signal).filter(|_| !matches!(self.loader, Loader::Inline(_)));
        let mut behind = Vec::new();
        for attempts in self.attempts.chunks_mut(PIPELINE) {
            match attempts {
                [one] if one.is_due() => behind.extend(one.look(claim, older_than, signal).await),
                many => {
                    let due = many.iter_mut().filter(|attempt| attempt.is_due());
                    let looks =
                        join_all(due.map(|attempt| attempt.look(claim, older_than, signal)));
                    behind.extend(looks.await.into_iter().flatten());
                }
            }
        }
        self.attempts.extend(behind);
    }

    /// Waits for news of the loads that other processes are running.
    async fn await_peers(&mut self, overdue: Time) -> Result<(), Stop> {
        self.role = Role::First;
        self.admission
            .follow(self.attempts.iter().map(|a| &a.flight));
        let sessions = self.attempts.iter_mut().filter_map(|a| a.session.as_mut());
        let news = select_all(sessions.map(|session| session.changed()));
        let left = overdue - clock::now();
        let first = tokio::select! { biased;
            (_, first, _) = news => Some(first),
            () = sleep(left), if !left.is_zero() => None,
            stop = poll_fn(|cx| self.admission.poll_stop(cx)) => return Err(stop),
        };

        let policy = &self.engine.spec.policy;
        if policy.on_timeout == OnTimeout::Load
            && clock::now() >= overdue
            && (self.admission.warming.is_some() || self.admission.is_urgent())
        {
            let permit = self.engine.limits.hedge().try_take(policy.wait_timeout);
            self.role = permit.map_or(Role::First, Role::Hedge);
        }
        for (place, attempt) in self.attempts.iter_mut().enumerate() {
            let changed = attempt
                .session
                .as_mut()
                .and_then(|s| s.changed().now_or_never());
            if matches!(self.role, Role::Hedge(_)) || first == Some(place) || changed.is_some() {
                attempt.stage = Stage::Due;
            }
        }
        Ok(())
    }

    /// Runs the body for these attempts.
    async fn run(
        &mut self,
        attempts: &mut Attempts,
        Admitted(permit): Admitted,
        is_merged: bool,
    ) -> Result<Result<Values, Failure>, Stop> {
        let Self {
            engine, admission, ..
        } = self;
        admission.follow(attempts.iter().map(|attempt| &attempt.flight));
        if let Some(pace) = admission.warming.as_ref().and_then(|w| w.starts.as_ref())
            && !admission.is_urgent()
        {
            Box::pin(pace.take()).await;
        }
        let hedge = match std::mem::replace(&mut self.role, Role::First) {
            Role::Hedge(permit) => Some(permit),
            _ => None,
        };
        let policy = &engine.spec.policy;
        let cause = hedge
            .as_ref()
            .map_or(attempts[0].flight.cause, |_| Cause::Overdue);
        let start = Start {
            cause,
            at: clock::now(),
            permit,
            is_merged,
        };
        let running = run::begin(engine, attempts, start);
        let items = attempts.iter().map(|a| a.item.clone());
        let mut body = self
            .loader
            .start(items.collect(), running.clone())
            .ok_or(Stop::Superseded)?;

        engine.counters.count_load(attempts.len());
        let record = engine.counters.time_load(cause, running.started);
        let mut timeout = policy.load_timeout.map(|span| Box::pin(sleep(span)));
        let replaceable = hedge.as_ref().filter(|_| self.is_replaceable);
        let mut replaced = replaceable.map(|hedge| Box::pin(hedge.until_replaced()));
        // The other drivers may have left meanwhile, with values that had fallen.
        let mut gives_way = |cx: &mut std::task::Context<'_>| {
            let is_replaced = replaced.take_if(|it| it.poll_unpin(cx).is_ready());
            is_replaced.is_some()
                && !engine.has_inline_loads.load(Relaxed)
                && attempts.iter_mut().all(|a| a.flight.step_down(a.driver))
        };
        let loaded = poll_fn(|cx| match body.poll(cx) {
            Poll::Ready(loaded) => Poll::Ready(Ok(loaded)),
            _ if has_ended(&mut timeout, cx) => Poll::Ready(Ok(Err(Failure::Timeout))),
            _ if gives_way(cx) => Poll::Ready(Err(Stop::Superseded)),
            _ => admission.poll_stop(cx).map(Err),
        });
        let loaded = match loaded.await {
            Ok(loaded) => loaded,
            Err(Stop::Superseded) => return Err(Stop::Superseded),
            Err(Stop::Shed) => {
                RunningBody::shed(body);
                return Err(Stop::Shed);
            }
        };
        admission.note_end(matches!(loaded, Ok(Ok(_))));
        let mut values = Values::with_capacity(attempts.len());
        let result = run::end(engine, attempts, &running, record, loaded, |v| {
            values.push(v)
        });
        Ok(result.map(|()| values))
    }
}

fn has_ended(future: &mut Option<impl Future + Unpin>, cx: &mut std::task::Context<'_>) -> bool {
    future
        .as_mut()
        .is_some_and(|future| future.poll_unpin(cx).is_ready())
}

type Values = SmallVec<[Measured; 1]>;

/// Commits each result to Redis, and publishes it to its waiters.
async fn commit(attempts: &mut Attempts, result: Result<Values, Failure>) {
    let mut values = result.map(Values::into_iter);
    let mut next = || match &mut values {
        Ok(values) => Ok(values.next().expect("a body gives one value for each item")),
        Err(failure) => Err(failure.clone()),
    };
    let commit_one = async |attempt: &mut Attempt, result| match result {
        Ok(value) => attempt.commit(value).await,
        Err(failure) => attempt.fail(failure).await,
    };
    if let [attempt] = &mut attempts[..] {
        return commit_one(attempt, next()).await;
    }
    for attempts in attempts.chunks_mut(PIPELINE) {
        let commits: Vec<_> = attempts
            .iter_mut()
            .map(|attempt| commit_one(attempt, next()))
            .collect();
        join_all(commits).await;
    }
}
