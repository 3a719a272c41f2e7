//! A driver's wait for a permit.

use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tracing::Span;

use super::{Driver, Phase};
use crate::base::clock::{self, Time};
use crate::engine::flight::Demand;
use crate::engine::limits::{Permit, Priority};
use crate::engine::miss::decide::Step;
use crate::engine::miss::merge::Receipt;
use crate::engine::miss::watch::priority;

pub(super) struct Queued {
    since: Time,
    pace: Option<BoxFuture<'static, ()>>,
    /// Under `merge`, the attempts wait in the function's queue, where another driver may take them.
    receipt: Option<Receipt>,
    _span: Span,
}

impl Driver {
    pub(super) fn queue(&mut self) {
        let attempts = self.take_waiting(Step::Queue);
        if attempts.is_empty() {
            return;
        }
        let group = self
            .options
            .as_ref()
            .and_then(|options| options.group.as_ref());
        let group = group.filter(|_| !self.engine.merging.is_recursive());
        let receipt = match group.zip(self.watch.as_ref()) {
            Some((group, watch)) => Some(Receipt::deposit(
                &self.engine,
                group,
                attempts,
                &watch.signal,
                &self.parent,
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
            _span: self.parent.wait("permit"),
        }));
    }

    /// Waits for a warm-up's pace and for a permit. A caller who joins moves the load up.
    pub(super) fn poll_queue(&mut self, cx: &mut Context<'_>) -> Poll<()> {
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
            let waits = &mut self.options.get_or_insert_default().merged_waits;
            let (run, is_merged) = receipt.gather(room, engine.limits.is_newest_first(), waits);
            self.attempts.extend(run);
            self.is_merged |= is_merged;
        }
        // Of a batch whose caller has left, only the ids that others have joined are loaded.
        (self.attempts).retain(|attempt| attempt.flight.demand() > Demand::Abandoned);
        self.apply_admission(Step::Queue, true);
        self.phase = Phase::Between;
        Poll::Ready(())
    }
}
