//! Whether anyone still wants a load.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;

use super::attempt::Attempt;
use super::decide::{Event, Step, decide};
use crate::base::Signal;
use crate::base::sync::{Sleep, sleep};
use crate::engine::Engine;
use crate::engine::flight::{Demand, Flight};
use crate::engine::limits::{Priority, Rank};
use crate::model::Cause;

/// A load that nobody awaits is dropped after this long, plus its `load_timeout`.
const IDLE_LIMIT: Duration = Duration::from_secs(5 * 60);

/// A driver's view of the demand for its flights, while it queues, waits for a peer, runs in the
/// background or has lost its caller.
#[derive(Default)]
pub(super) struct Watch {
    /// Raised when a permit is granted, when the load is shed, and when a flight's demand changes.
    pub(super) signal: Arc<Signal>,
    /// The flights of the present step.
    pub(super) flights: Vec<Arc<Flight>>,
    /// The highest demand among `flights`. `None` if it must be computed again.
    demand: Option<Demand>,
    /// Runs while no caller waits.
    idle: Option<Pin<Box<Sleep>>>,
}

/// How the function's `AbandonedLoads` counts a load.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Counted {
    No,
    Awaited,
    Abandoned(Rank),
}

impl Counted {
    #[inline]
    pub(super) fn change(&mut self, counted: Self, engine: &Engine) {
        match std::mem::replace(self, counted) {
            before if before == counted => return,
            Self::No => {}
            Self::Awaited => engine.abandoned.remove_awaited(),
            Self::Abandoned(rank) => engine.abandoned.remove(rank),
        }
        if counted == Self::Awaited {
            engine.abandoned.add_awaited();
        }
    }
}

impl Watch {
    /// Names the flights that the present step is for.
    pub(super) fn follow(&mut self, attempts: &[Attempt]) {
        let signal = Waker::from(self.signal.clone());
        self.flights = attempts.iter().map(|it| it.flight.clone()).collect();
        for flight in &self.flights {
            flight.watch_demand(&signal);
        }
        self.demand = None;
    }

    /// Gives [`Step::Stop`] or [`Step::Shed`] once the load is not to go on.
    pub(super) fn poll_stop(
        &mut self,
        engine: &Engine,
        counted: &mut Counted,
        is_queued: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Step> {
        while !self.signal.poll(cx).is_empty() {
            self.demand = None;
        }
        let demand = self.demand();
        let event = Event::DemandChanged {
            demand,
            is_queued,
            is_idle: self.poll_idle(engine, demand, cx).is_ready(),
        };
        let first = &self.flights[0];
        match (decide(event, first.cause, &engine.spec.policy), *counted) {
            (Step::Abandon, Counted::Abandoned(rank)) if engine.abandoned.is_shed(rank) => {
                return Poll::Ready(Step::Shed);
            }
            (Step::Abandon, Counted::Abandoned(_)) => {}
            (Step::Abandon, _) => {
                let several = self.flights.iter().any(|it| it.had_several_callers());
                let rank = engine.abandoned.add(several, first.opened, &self.signal);
                counted.change(Counted::Abandoned(rank), engine);
            }
            (Step::GoOn, _) if is_queued => {}
            (Step::GoOn, _) if demand >= Demand::Caller => counted.change(Counted::Awaited, engine),
            (Step::GoOn, _) => counted.change(Counted::No, engine),
            (stop, _) => return Poll::Ready(stop),
        }
        Poll::Pending
    }

    pub(super) fn demand(&mut self) -> Demand {
        *(self.demand).get_or_insert_with(|| highest_demand(self.flights.iter()))
    }

    fn poll_idle(&mut self, engine: &Engine, demand: Demand, cx: &mut Context<'_>) -> Poll<()> {
        if demand >= Demand::Caller || demand == Demand::Ended {
            self.idle = None;
            return Poll::Pending;
        }
        loop {
            let load_timeout = engine.spec.policy.load_timeout.unwrap_or_default();
            let start = || Box::pin(sleep(IDLE_LIMIT.saturating_add(load_timeout)));
            std::task::ready!(self.idle.get_or_insert_with(start).poll_unpin(cx));
            if !self.flights.iter().any(|flight| flight.has_waiters()) {
                return Poll::Ready(());
            }
            self.idle = None;
        }
    }
}

/// Stops at the first flight that has a caller, so a batch is a `Crowd` only if that flight has several.
pub(super) fn highest_demand<'a>(flights: impl Iterator<Item = &'a Arc<Flight>>) -> Demand {
    let mut highest = Demand::Ended;
    for flight in flights {
        highest = highest.max(flight.demand());
        if highest >= Demand::Caller {
            break;
        }
    }
    highest
}

/// The place in the queue for permits of a load for these flights.
pub(super) fn priority<'a>(
    engine: &Engine,
    demand: Demand,
    mut flights: impl Iterator<Item = &'a Arc<Flight>> + Clone,
) -> Priority {
    let cause = flights.clone().next().map(|flight| flight.cause);
    // Its callers are about to leave, with old values that it has just found in Redis.
    let mut is_reload =
        || engine.is_failing() && flights.all(|flight| engine.usable_old(flight.old()).is_some());
    match demand {
        // Within a bypass, only a check takes permits.
        _ if engine.bypass.is_some() => Priority::Check,
        _ if cause == Some(Cause::Refresh) => Priority::Crowd,
        Demand::Caller | Demand::Crowd if is_reload() => Priority::Reload,
        Demand::Crowd => Priority::Crowd,
        Demand::Background if cause == Some(Cause::Warm) => Priority::Warm,
        Demand::Background => Priority::Reload,
        _ => Priority::Caller,
    }
}
