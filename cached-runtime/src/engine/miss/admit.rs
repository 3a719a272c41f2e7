//! The one place that decides whether a load may start, and whether it goes on.
//!
//! | the demand for its flights | while it is queued | once it has begun |
//! |---|---|---|
//! | A caller waits | It goes before background work. | It goes on. |
//! | Background work | It goes last. | It goes on, for five minutes if nobody waits. |
//! | Its callers have left | It is dropped. | The same, but it is shed if there are too many such. |
//! | Its one caller was shed | It is dropped. | It is shed. |

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use smallvec::SmallVec;

use super::Warming;
use crate::base::Signal;
use crate::base::clock;
use crate::base::policy::OnTimeout;
use crate::base::sync::{Sleep, sleep};
use crate::engine::Engine;
use crate::engine::flight::{Demand, Flight};
use crate::engine::limits::{Permit, Priority, Rank};
use crate::model::Cause;

/// A load that nobody awaits is dropped after this long.
const IDLE_LIMIT: Duration = Duration::from_secs(5 * 60);

/// One driver's standing with the limits and with its waiters.
pub(super) struct Admission {
    engine: Arc<Engine>,
    /// Raised when a permit is granted, when the load is shed, and when a flight's demand changes.
    pub(super) signal: Arc<Signal>,
    pub(super) warming: Option<Arc<Warming>>,
    /// The flights of the present phase.
    flights: SmallVec<[Arc<Flight>; 1]>,
    /// The highest among them. `None` if it must be found again.
    demand: Option<Demand>,
    standing: Standing,
    /// Runs while no caller waits.
    idle: Option<Pin<Box<Sleep>>>,
}

/// How the function's `AbandonedLoads` counts a load.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Uncounted,
    Awaited,
    Abandoned(Rank),
}

/// The load may start. It has a permit if its function needs one.
pub(super) struct Admitted(pub(super) Option<Permit>);

/// Why a load does not go on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    /// Another driver has ended its flights, or taken them over.
    Superseded,
    Shed,
}

impl Admission {
    /// A load that `is_awaited` counts as that from now, since its callers may leave before it starts.
    #[inline]
    pub(super) fn new(
        engine: Arc<Engine>,
        signal: Arc<Signal>,
        warming: Option<Arc<Warming>>,
        is_awaited: bool,
    ) -> Self {
        let mut admission = Self {
            engine,
            signal,
            warming,
            flights: SmallVec::new(),
            demand: None,
            standing: Standing::Uncounted,
            idle: None,
        };
        if is_awaited {
            admission.stand(Standing::Awaited);
        }
        admission
    }

    /// Names the flights that the next phase is for.
    #[inline]
    pub(super) fn follow<'a>(&mut self, flights: impl Iterator<Item = &'a Arc<Flight>>) {
        self.flights.clear();
        flights.for_each(|flight| self.flights.push(flight.clone()));
        self.demand = None;
    }

    pub(super) fn is_urgent(&self) -> bool {
        self.flights.iter().any(|flight| flight.is_urgent())
    }

    fn priority(&self) -> Priority {
        let has = |cause| {
            self.flights
                .first()
                .is_some_and(|flight| flight.cause == cause)
        };
        match self.demand.unwrap_or_else(|| highest_demand(&self.flights)) {
            _ if has(Cause::Refresh) => Priority::Crowd,
            Demand::Caller | Demand::Crowd if self.is_about_to_be_left() => Priority::Reload,
            Demand::Crowd => Priority::Crowd,
            Demand::Background if has(Cause::Warm) => Priority::Warm,
            Demand::Background => Priority::Reload,
            _ => Priority::Caller,
        }
    }

    /// Whether its callers are taking stand-ins that it has just found in Redis.
    fn is_about_to_be_left(&self) -> bool {
        let has_stand_in = |flight: &Arc<Flight>| self.engine.stand_in(flight.old()).is_some();
        self.engine.is_failing() && self.flights.iter().all(has_stand_in)
    }

    /// Admits a load that need not wait.
    pub(super) fn try_admit(&self) -> Option<Admitted> {
        let is_paced = self
            .warming
            .as_ref()
            .is_some_and(|w| w.admissions.is_some());
        let mut permit = self.engine.limits.permit();
        let acquire = |permit: &mut Permit| permit.acquire(self.priority(), None);
        (!is_paced && permit.as_mut().is_none_or(acquire)).then_some(Admitted(permit))
    }

    /// Waits for a warm-up's pace and for a permit. A caller who joins moves the load up.
    pub(super) async fn queue(
        &mut self,
        is_taken_over: impl Fn() -> bool,
    ) -> Result<Admitted, Stop> {
        let warming = self.warming.clone();
        let pace = warming.as_ref().and_then(|w| w.admissions.as_ref());
        let mut pace = pace.map(|pace| Box::pin(pace.take()));
        let (mut permit, since) = (self.engine.limits.permit(), clock::now());
        let admitted = poll_fn(|cx| {
            let demand = self.poll_demand(cx);
            if demand == Demand::Ended || is_taken_over() {
                permit.iter_mut().for_each(Permit::release);
                return Poll::Ready(Err(Stop::Superseded));
            }
            if demand <= Demand::Abandoned || self.poll_idle(demand, cx).is_ready() {
                return Poll::Ready(Err(Stop::Shed));
            }
            let priority = self.priority();
            pace.take_if(|pace| priority < Priority::Warm || pace.poll_unpin(cx).is_ready());
            let acquire = |permit: &mut Permit| permit.acquire(priority, Some(&self.signal));
            match pace.is_none() && permit.as_mut().is_none_or(acquire) {
                true => Poll::Ready(Ok(())),
                false => Poll::Pending,
            }
        });
        let admitted = admitted.await;
        if permit.is_some() {
            self.engine.counters.record_queue_wait(since.elapsed());
        }
        admitted.map(|()| Admitted(permit))
    }

    /// Ready when a load that has begun, or waits for another process's, is to stop.
    pub(super) fn poll_stop(&mut self, cx: &mut Context<'_>) -> Poll<Stop> {
        let may_shed = self.engine.spec.policy.on_timeout != OnTimeout::Wait;
        let demand = self.poll_demand(cx);
        match (demand, self.standing) {
            (Demand::Ended, _) => return Poll::Ready(Stop::Superseded),
            (Demand::Orphaned, _) if may_shed => return Poll::Ready(Stop::Shed),
            (Demand::Abandoned, Standing::Abandoned(rank)) => {
                if self.engine.abandoned.is_shed(rank) {
                    return Poll::Ready(Stop::Shed);
                }
            }
            (Demand::Abandoned, _) if may_shed => {
                let several = self
                    .flights
                    .iter()
                    .any(|flight| flight.had_several_callers());
                let abandoned = &self.engine.abandoned;
                let rank = abandoned.add(several, self.flights[0].opened, &self.signal);
                self.stand(Standing::Abandoned(rank));
            }
            (Demand::Caller | Demand::Crowd, _) => self.stand(Standing::Awaited),
            _ => self.stand(Standing::Uncounted),
        }
        self.poll_idle(demand, cx).map(|()| Stop::Shed)
    }

    /// Notes that the body has ended, with values or without.
    #[inline]
    pub(super) fn note_end(&self, has_values: bool) {
        if matches!(self.standing, Standing::Abandoned(_)) {
            self.engine.abandoned.report(has_values);
        }
    }

    #[inline]
    fn poll_demand(&mut self, cx: &Context<'_>) -> Demand {
        while !self.signal.poll(cx).is_empty() {
            self.demand = None;
        }
        *self
            .demand
            .get_or_insert_with(|| highest_demand(&self.flights))
    }

    fn poll_idle(&mut self, demand: Demand, cx: &mut Context<'_>) -> Poll<()> {
        if demand >= Demand::Caller {
            self.idle = None;
            return Poll::Pending;
        }
        loop {
            let load_timeout = self.engine.spec.policy.load_timeout.unwrap_or_default();
            let start = || Box::pin(sleep(IDLE_LIMIT.saturating_add(load_timeout)));
            std::task::ready!(self.idle.get_or_insert_with(start).poll_unpin(cx));
            if !self.flights.iter().any(|flight| flight.has_waiters()) {
                return Poll::Ready(());
            }
            self.idle = None;
        }
    }

    #[inline]
    fn stand(&mut self, standing: Standing) {
        let abandoned = &self.engine.abandoned;
        match std::mem::replace(&mut self.standing, standing) {
            before if before == standing => return,
            Standing::Uncounted => {}
            Standing::Awaited => abandoned.remove_awaited(),
            Standing::Abandoned(rank) => abandoned.remove(rank),
        }
        if standing == Standing::Awaited {
            abandoned.add_awaited();
        }
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.stand(Standing::Uncounted);
    }
}

/// It stops at the first caller, so a batch counts as a crowd only by its first such flight.
fn highest_demand(flights: &[Arc<Flight>]) -> Demand {
    let mut highest = Demand::Ended;
    for flight in flights {
        highest = highest.max(flight.demand());
        if highest >= Demand::Caller {
            break;
        }
    }
    highest
}
