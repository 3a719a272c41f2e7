//! The waiters of a flight, and the demand that they add up to.

use std::sync::Arc;
use std::task::Waker;

use slab::Slab;

use super::{Awaiting, Flight, RunningBody};
use crate::base::Signal;
use crate::model::Cause;

/// Who wants a flight's value, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Demand {
    Ended,
    /// Its only caller was a load that has been shed.
    Orphaned,
    /// Its callers have left.
    Abandoned,
    /// It is background work, or only warm-ups and callers who have an old value wait for it.
    Background,
    Caller,
    Crowd,
}

/// How to wake a waiter: its signal, and the number by which it knows this flight.
type Address = (Arc<Signal>, usize);

/// Most flights have one waiter, and that needs no allocation.
#[derive(Clone, Default)]
struct Addresses {
    first: Option<Address>,
    others: Slab<Address>,
}

impl Addresses {
    /// Gives its place, which is 0 for the first.
    fn insert(&mut self, address: Address) -> usize {
        if self.first.is_some() {
            return 1 + self.others.insert(address);
        }
        self.first = Some(address);
        0
    }

    fn remove(&mut self, place: usize) {
        match place {
            0 => self.first = None,
            _ => drop(self.others.remove(place - 1)),
        }
    }

    fn is_empty(&self) -> bool {
        self.first.is_none() && self.others.is_empty()
    }

    #[inline]
    fn raise(&self) {
        let raise = |(signal, number): &Address| signal.raise(*number);
        self.first.iter().for_each(raise);
        self.others.iter().for_each(|(_, address)| raise(address));
    }
}

#[derive(Default)]
pub(super) struct Waiters {
    all: Addresses,
    /// How many of `all` need the value now. Warm-ups, and callers who only refresh a hit, do not count.
    callers: usize,
    callers_ever: usize,
    is_orphaned: bool,
    /// A caller has left with an old value, so the load goes on as background work.
    is_overdue: bool,
}

impl Waiters {
    fn demand(&self, cause: Cause) -> Demand {
        match self.callers {
            2.. => Demand::Crowd,
            1 => Demand::Caller,
            0 if cause != Cause::Miss || self.is_overdue || !self.all.is_empty() => {
                Demand::Background
            }
            0 if self.is_orphaned => Demand::Orphaned,
            0 => Demand::Abandoned,
        }
    }
}

/// A waiter's place on a flight. Dropping it leaves the flight.
pub(crate) struct Membership {
    pub(in crate::engine) flight: Arc<Flight>,
    /// `None` if the flight had already ended.
    place: Option<usize>,
    is_caller: bool,
    _awaiting: Option<Awaiting>,
}

impl Drop for Membership {
    fn drop(&mut self) {
        if let Some(place) = self.place.filter(|_| self.flight.ending().is_none()) {
            self.flight.change_waiters(|waiters| {
                waiters.all.remove(place);
                waiters.callers -= usize::from(self.is_caller);
                waiters.is_orphaned = RunningBody::is_shedding() && waiters.callers_ever <= 1;
            });
        }
    }
}

impl Flight {
    /// Changes the waiters, and tells the driver if that changes the demand. `None` once ended.
    fn change_waiters<T>(&self, change: impl FnOnce(&mut Waiters) -> T) -> Option<T> {
        let mut shared = self.shared.lock();
        if self.ending().is_some() {
            return None;
        }
        let before = shared.waiters.demand(self.cause);
        let result = change(&mut shared.waiters);
        let has_changed = shared.waiters.demand(self.cause) != before;
        if let Some(driver) = shared.driver.as_ref().filter(|_| has_changed).cloned() {
            drop(shared);
            driver.wake();
        }
        Some(result)
    }

    /// Adds a waiter, whose `signal` is raised with `number` when the flight has news.
    pub(in crate::engine) fn join(
        self: Arc<Self>,
        signal: &Arc<Signal>,
        number: usize,
        is_caller: bool,
    ) -> Membership {
        let place = self.change_waiters(|waiters| {
            waiters.callers += usize::from(is_caller);
            waiters.callers_ever += usize::from(is_caller);
            waiters.all.insert((signal.clone(), number))
        });
        if place.is_none() {
            signal.raise(number);
        }
        Membership {
            _awaiting: Awaiting::new(&self),
            flight: self,
            place,
            is_caller,
        }
    }

    /// Gives the demand, and has `driver` woken whenever that changes.
    #[inline]
    pub(in crate::engine) fn watch_demand(&self, driver: &Waker) -> Demand {
        let mut shared = self.shared.lock();
        let _replaced = shared.driver.take_if(|it| !it.will_wake(driver));
        shared.driver.get_or_insert_with(|| driver.clone());
        let demand = (self.ending()).map_or(shared.waiters.demand(self.cause), |_| Demand::Ended);
        drop(shared);
        demand
    }

    /// Tells the waiters of the ending, and also the driver if the ending is another flight's.
    pub(in crate::engine) fn wake(&self, wakes_driver: bool) {
        let mut shared = self.shared.lock();
        let (waiters, driver) = (
            std::mem::take(&mut shared.waiters.all),
            shared.driver.take(),
        );
        drop(shared);
        waiters.raise();
        if let Some(driver) = driver.filter(|_| wakes_driver) {
            driver.wake();
        }
    }

    /// Has the waiters look at the flight again.
    pub(in crate::engine) fn nudge_waiters(&self) {
        let waiters = self.shared.lock().waiters.all.clone();
        waiters.raise();
    }

    /// Notes that a caller is leaving with an old value. The load goes on as background work.
    pub(in crate::engine) fn mark_overdue(&self) {
        self.change_waiters(|waiters| waiters.is_overdue = true);
    }

    pub(in crate::engine) fn is_overdue(&self) -> bool {
        self.shared.lock().waiters.is_overdue
    }

    pub(in crate::engine) fn demand(&self) -> Demand {
        match self.ending() {
            Some(_) => Demand::Ended,
            None => self.shared.lock().waiters.demand(self.cause),
        }
    }

    pub(in crate::engine) fn has_waiters(&self) -> bool {
        !self.shared.lock().waiters.all.is_empty()
    }

    pub(in crate::engine) fn had_several_callers(&self) -> bool {
        self.shared.lock().waiters.callers_ever > 1
    }

    /// Whether its load is for a caller, and not background work.
    pub(in crate::engine) fn is_urgent(&self) -> bool {
        self.cause == Cause::Refresh || self.demand() != Demand::Background
    }
}
