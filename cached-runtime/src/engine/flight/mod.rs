//! A flight is one search for a key's value, shared by everyone who needs it.
//!
//! *Waiters* register on a flight to get its ending, and *drivers* work on it. It has one driver
//! unless a load is overdue, or has failed with an error that cannot be shared. A flight is in one of these states:
//!
//! | state | it is | it leaves by |
//! |---|---|---|
//! | attached | In the [`FlightTable`]. New callers join it, and its value will be stored. | An invalidation, a later flight's value, or its ending. |
//! | detached | Out of the table. It answers the waiters that it has, and stores nothing. | Its ending. |
//! | ended | Answered for good. Other drivers stop. | |
//!
//! Both changes happen under the engine's lock. A flight's own lock may be taken inside that one,
//! and signals are raised outside both.

mod body;
mod drivers;
mod failure;
mod old_value;
mod recent_failures;
mod recording;
mod seats;
mod table;
mod waiters;

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use smallvec::SmallVec;

pub(crate) use body::untracked;
pub(super) use body::{Awaiting, BodyKind, RunningBody, tracker};
pub(super) use drivers::Crew;
pub(super) use failure::{Failure, SharedError};
pub(super) use recent_failures::{Kept, RecentFailures};
pub(super) use recording::{Read, Recording};
pub(super) use table::FlightTable;
pub(super) use waiters::{Demand, Seat};
use waiters::{Waiters, raise};

use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::base::sync::Mutex;
use crate::base::{Signal, Source};
use crate::model::tokens::{Moment, Tags, TokenRegistry};
use crate::model::{Cause, Entry};

/// How a flight ended. `driver` is the number of the driver that ended it.
pub(super) enum Ending {
    /// `source` is what the callers are told, except that `Loaded` is only for the one that started
    /// `driver`.
    Value {
        entry: Entry,
        source: Source,
        driver: u32,
    },
    Failed {
        failure: Failure,
        driver: u32,
    },
    /// The load was put off. Callers take this stand-in, or try again.
    Postponed(Option<Entry>),
    /// Every driver is gone. Callers try again.
    Deserted,
}

pub(super) struct Flight {
    pub(super) key: Key,
    pub(super) cause: Cause,
    /// Taken before the flight could be joined, or read anything.
    pub(super) tags: Tags,
    pub(super) opened: Time,
    /// The same, among the invalidations.
    pub(super) moment: Moment,
    /// Its place in the list of running flights.
    place: usize,
    ending: OnceLock<Ending>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    waiters: Waiters,
    drivers: SmallVec<[(u32, Arc<Signal>); 1]>,
    drivers_ever: u32,
    /// Someone is about to end it, so an extra load would come too late.
    is_ending: bool,
    /// A driver has turned to Redis or the origin.
    begun: bool,
    /// When another process was first found to be loading.
    held_since: Option<Time>,
    bodies: SmallVec<[Weak<RunningBody>; 1]>,
    /// The value that is being replaced.
    old: Option<Entry>,
    old_revoked: bool,
    /// Ids of values that `invalidate_if` removed while a read from Redis may have been under way.
    distrusted: Vec<u64>,
}

impl State {
    fn driver_signals(&self) -> impl Iterator<Item = (Arc<Signal>, usize)> {
        self.drivers.iter().map(|(_, signal)| (signal.clone(), 0))
    }

    /// Whether nobody works on the flight, and nobody is about to. Others may join and leave before
    /// the caller that opened it has enlisted its driver.
    fn is_deserted(&mut self) -> bool {
        let is_deserted =
            self.drivers_ever > 0 && self.drivers.is_empty() && !self.waiters.will_retry();
        self.is_ending |= is_deserted;
        is_deserted
    }
}

impl Flight {
    #[inline]
    pub(super) fn ending(&self) -> Option<&Ending> {
        self.ending.get()
    }

    /// Records the ending. [`Self::wake`] follows, once the engine's lock is released.
    pub(super) fn end(&self, ending: Ending) {
        self.ending.get_or_init(|| ending);
    }

    /// Tells the waiters, and the drivers but the one that ended the flight.
    pub(super) fn wake(&self, ender: u32) {
        let mut state = self.state.lock();
        let own = state
            .drivers
            .iter()
            .position(|(number, _)| *number == ender);
        own.into_iter()
            .for_each(|own| drop(state.drivers.remove(own)));
        let seats = state.waiters.take_seats();
        let others = (!state.drivers.is_empty()).then(|| state.driver_signals().collect());
        drop(state);
        seats.iter().for_each(Seat::raise);
        others.into_iter().for_each(raise);
    }

    /// Changes the waiters, and tells the drivers if that changes the demand. `None` once ended.
    fn change_waiters<T>(&self, change: impl FnOnce(&mut State) -> T) -> Option<T> {
        let mut state = self.state.lock();
        if self.ending().is_some() {
            return None;
        }
        let before = state.waiters.demand();
        let result = change(&mut state);
        if state.begun && state.waiters.demand() != before {
            let signals = state.driver_signals().collect();
            drop(state);
            raise(signals);
        }
        Some(result)
    }

    /// Registers a waiter and gives its place, unless the flight has ended.
    pub(super) fn join(&self, seat: Seat) -> Option<usize> {
        self.change_waiters(|state| state.waiters.insert(seat))
    }

    /// Removes a waiter, and says whether the flight is deserted, and so must be ended.
    pub(super) fn leave(&self, place: usize) -> bool {
        let leave = |state: &mut State| {
            let unread = state.waiters.remove(place, RunningBody::is_shedding());
            (state.is_deserted(), unread)
        };
        self.ending().is_none()
            && self
                .change_waiters(leave)
                .is_some_and(|(deserted, _)| deserted)
    }

    /// Lets the load go on as background work, because a caller has left with a stand-in.
    pub(super) fn keep(&self) {
        self.change_waiters(|state| state.waiters.keep());
    }

    /// Whether a caller has found it too slow, and left with a stand-in.
    pub(super) fn is_overdue(&self) -> bool {
        self.state.lock().waiters.is_overdue
    }

    pub(super) fn demand(&self) -> Demand {
        match self.ending() {
            Some(_) => Demand::Ended,
            None => self.state.lock().waiters.demand(),
        }
    }

    pub(super) fn has_waiters(&self) -> bool {
        !self.state.lock().waiters.is_empty()
    }

    pub(super) fn had_several_callers(&self) -> bool {
        self.state.lock().waiters.had_several_callers()
    }

    /// Whether its load is for a caller, and not background work.
    pub(super) fn is_urgent(&self) -> bool {
        self.cause == Cause::Refresh || self.demand() != Demand::Background
    }

    /// Has the waiters look at the flight again.
    pub(super) fn nudge_waiters(&self) {
        let signals = self.state.lock().waiters.signals();
        raise(signals);
    }

    /// Whether a load of it may prove to have used something that was invalidated by `moment`.
    pub(super) fn may_have_fallen_by(&self, moment: Moment) -> bool {
        moment > self.moment && self.bodies().any(|body| !body.recording.lock().is_empty())
    }

    pub(super) fn begin(&self) {
        self.state.lock().begun = true;
    }

    pub(super) fn has_begun(&self) -> bool {
        self.state.lock().begun
    }

    pub(super) fn add_body(&self, body: &Arc<RunningBody>) {
        let state = &mut *self.state.lock();
        state.begun = true;
        if !state.bodies.is_empty() {
            state.bodies.retain(|body| body.strong_count() > 0);
        }
        state.bodies.push(Arc::downgrade(body));
    }

    fn bodies(&self) -> impl Iterator<Item = Arc<RunningBody>> + use<> {
        let bodies = self.state.lock().bodies.clone();
        bodies.into_iter().filter_map(|body| body.upgrade())
    }

    /// Whether each of its bodies has used something that has been invalidated since.
    pub(super) fn has_fallen(&self, registry: &TokenRegistry) -> bool {
        let mut bodies = (Moment::now() > self.moment)
            .then(|| self.bodies())
            .into_iter()
            .flatten()
            .peekable();
        bodies.peek().is_some() && bodies.all(|body| body.recording.lock().has_fallen(registry))
    }

    pub(super) fn note_held(&self) {
        self.state.lock().held_since.get_or_insert_with(clock::now);
    }

    /// Whether the origin, and not a queue, has kept the flight waiting for this long.
    pub(super) fn has_stalled_for(&self, span: Duration) -> bool {
        let since = self
            .loading_since()
            .or_else(|| self.state.lock().held_since);
        since.is_some_and(|since| since.elapsed() >= span)
    }

    /// When the body first started, if every driver is in it. One that waits for a permit or a lease
    /// would gain nothing from company. One that its runtime has never polled counts as in the body.
    pub(super) fn loading_since(&self) -> Option<Time> {
        let drivers = match &*self.state.lock() {
            State { begun: false, .. } => return Some(self.opened),
            // The waiters that were to retry are not being polled.
            state if state.drivers.is_empty() => return Some(self.opened),
            state => state.drivers.len(),
        };
        let starts: SmallVec<[Time; 2]> = self.bodies().map(|body| body.started).collect();
        starts
            .iter()
            .copied()
            .min()
            .filter(|_| starts.len() == drivers)
    }
}
