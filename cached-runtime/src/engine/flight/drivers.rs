//! How drivers come to a flight, and leave it to others.

use std::sync::Arc;

use super::waiters::raise;
use super::{Ending, Flight, Seat, State};
use crate::base::Signal;
use crate::model::{Cause, Entry};

/// The first caller and the first driver of a flight, by their signals, where they come with it.
pub(crate) struct Crew<'a> {
    pub(crate) caller: &'a Arc<Signal>,
    pub(crate) driver: &'a Arc<Signal>,
}

impl Crew<'_> {
    /// The caller's place.
    pub(crate) const PLACE: usize = 0;
    /// The driver's number.
    pub(crate) const DRIVER: u32 = 1;
}

impl State {
    /// For a flight that nobody else has yet.
    #[inline]
    pub(super) fn ready(&mut self, old: Option<Entry>, cause: Cause, crew: Option<Crew<'_>>) {
        (self.old, self.waiters.is_background) = (old, cause != Cause::Miss);
        if let Some(Crew { caller, driver }) = crew {
            let driver = self.enlist(driver, None);
            let place = (self.waiters).insert(Seat::new(caller.clone(), 0, true, Some(driver)));
            debug_assert_eq!((place, driver), (Crew::PLACE, Crew::DRIVER));
        }
    }

    #[inline]
    fn enlist(&mut self, signal: &Arc<Signal>, place: Option<usize>) -> u32 {
        self.drivers_ever += 1;
        self.drivers.push((self.drivers_ever, signal.clone()));
        if let Some(place) = place {
            self.waiters.assign(place, self.drivers_ever);
        }
        self.drivers_ever
    }

    /// Removes a driver, unless it is the last.
    fn step_down(&mut self, driver: u32) -> bool {
        let has_others = self.drivers.iter().any(|(number, _)| *number != driver);
        if has_others {
            self.drivers.retain(|(number, _)| *number != driver);
        }
        has_others
    }
}

impl Flight {
    /// Adds a driver, of the waiter at `place` if any, and gives its number. `signal` is raised when
    /// the demand changes.
    pub(in crate::engine) fn enlist(&self, signal: &Arc<Signal>, place: Option<usize>) -> u32 {
        let mut state = self.state.lock();
        state.enlist(signal, place.filter(|_| self.ending().is_none()))
    }

    /// Adds an extra driver, unless its caller would get another's answer and could not ask again.
    pub(in crate::engine) fn enlist_extra(
        &self,
        signal: &Arc<Signal>,
        place: Option<usize>,
    ) -> Option<u32> {
        let mut state = self.state.lock();
        (self.ending().is_none() && !state.is_ending).then(|| state.enlist(signal, place))
    }

    /// Takes one of the retries that a failure allowed. The driver must be enlisted under the same
    /// lock, or the flight would seem deserted in between.
    pub(in crate::engine) fn take_retry(&self, place: usize, signal: &Arc<Signal>) -> Option<u32> {
        let mut state = self.state.lock();
        let may = self.ending().is_none() && !state.is_ending && state.waiters.take_retry(place);
        may.then(|| state.enlist(signal, Some(place)))
    }

    /// Hands a driver's part to the driver that has this signal.
    pub(in crate::engine) fn reassign(&self, driver: u32, signal: &Arc<Signal>) {
        let drivers = &mut self.state.lock().drivers;
        let own = drivers.iter_mut().filter(|(number, _)| *number == driver);
        own.for_each(|(_, its)| *its = signal.clone());
    }

    /// Gives an ending to the caller of one driver alone, and lets `retries` other waiters start
    /// drivers. Gives it back if the flight has no other waiter.
    pub(in crate::engine) fn resign(
        &self,
        driver: u32,
        ending: Ending,
        retries: usize,
    ) -> Result<(), Ending> {
        let mut state = self.state.lock();
        if self.ending().is_some() || !state.waiters.has_others_than(driver) {
            return Err(ending);
        }
        let (signals, _unclaimed) = state.waiters.answer_one(driver, ending, retries);
        drop(state);
        raise(signals);
        Ok(())
    }

    /// What the driver of this number left for its caller when it resigned.
    pub(in crate::engine) fn take_answer(&self, driver: u32) -> Option<Ending> {
        self.state.lock().waiters.take_answer(driver)
    }

    /// Leaves the flight to its other drivers, if it has any.
    pub(in crate::engine) fn step_down(&self, driver: u32) -> bool {
        self.state.lock().step_down(driver)
    }

    /// The same, and gives an ending to its caller alone. If the ending comes back, the driver must end
    /// the flight with it.
    pub(in crate::engine) fn step_down_with(
        &self,
        driver: u32,
        ending: Ending,
    ) -> Result<(), Ending> {
        let mut state = self.state.lock();
        let is_needed = self.ending().is_none() && state.waiters.has_others_than(driver);
        if !(is_needed && state.step_down(driver)) {
            state.is_ending = true;
            return Err(ending);
        }
        let (signals, _unclaimed) = state.waiters.answer_one(driver, ending, 0);
        drop(state);
        raise(signals);
        Ok(())
    }

    /// Removes a driver, and says whether the flight is deserted, and so must be ended.
    pub(in crate::engine) fn dismiss(&self, driver: u32) -> bool {
        let mut state = self.state.lock();
        state.drivers.retain(|(number, _)| *number != driver);
        state.is_deserted()
    }

    pub(in crate::engine) fn has_several_drivers(&self) -> bool {
        self.state.lock().drivers.len() > 1
    }
}
