use std::hash::BuildHasher;
use std::ptr;
use std::sync::{Arc, OnceLock};

use foldhash::fast::RandomState;
use hashbrown::hash_table::{Entry, HashTable};
use smallvec::SmallVec;

use super::old_value::OldValue;
use super::{Flight, Shared};
use crate::base::clock::Time;
use crate::base::key::Key;
use crate::base::sync::{AtomicBool, Mutex, this_thread};
use crate::model::tokens::{Moment, Tags};
use crate::model::{self, Cause};

/// The running flights of some keys.
#[derive(Default)]
pub(crate) struct FlightTable {
    /// Each key's attached flights, oldest first.
    attached: HashTable<SmallVec<[Arc<Flight>; 1]>>,
    detached: HashTable<Arc<Flight>>,
    hasher: RandomState,
}

/// What a flight is opened with. [`Flight`] describes the fields.
pub(crate) struct Opening {
    pub(in crate::engine) cause: Cause,
    pub(in crate::engine) tags: Tags,
    pub(in crate::engine) old: Option<model::Entry>,
    pub(in crate::engine) opened: Time,
    pub(in crate::engine) most_flights: usize,
    pub(in crate::engine) slow_flight: Option<Arc<Flight>>,
}

impl FlightTable {
    #[inline]
    pub(in crate::engine) fn of(&self, key: &Key) -> &[Arc<Flight>] {
        if self.attached.is_empty() {
            return &[];
        }
        let flights = (self.attached).find(self.hasher.hash_one(key), |it| it[0].key == *key);
        flights.map_or(&[], |flights| flights)
    }

    /// The flight that a new caller joins: the newest, but a slow flight rather than its extra load,
    /// which may be replaced.
    #[inline]
    pub(in crate::engine) fn joinable(&mut self, key: &Key) -> Option<Arc<Flight>> {
        let mut flight = self.of(key).last()?;
        while let Some(slow) = flight
            .slow_flight
            .as_ref()
            .filter(|it| self.is_attached(it))
        {
            flight = slow;
        }
        let flight = flight.clone();
        if flight.tags.are_valid() {
            return Some(flight);
        }
        self.detach_one(&flight);
        self.joinable(key)
    }

    pub(in crate::engine) fn open(&mut self, key: &Key, opening: Opening) -> Arc<Flight> {
        let hash = self.hasher.hash_one(key);
        let flight = Arc::new(Flight {
            key: key.clone(),
            hash,
            thread: this_thread(),
            cause: opening.cause,
            tags: opening.tags,
            opened: opening.opened,
            moment: Moment::now(),
            most_flights: opening.most_flights,
            slow_flight: opening.slow_flight,
            has_begun: AtomicBool::new(false),
            ending: OnceLock::new(),
            shared: Mutex::new(Shared {
                old: OldValue::new(opening.old),
                ..Shared::default()
            }),
        });
        match (self.attached).entry(hash, |it| it[0].key == *key, |it| it[0].hash) {
            Entry::Occupied(flights) => flights.into_mut().push(flight.clone()),
            Entry::Vacant(place) => drop(place.insert([flight.clone()].into())),
        }
        flight
    }

    /// Forgets a flight that is ending. If it was attached, gives how many older ones still are.
    #[inline]
    pub(in crate::engine) fn close(&mut self, flight: &Flight) -> Option<usize> {
        let older = self.remove_attached(flight);
        if older.is_none()
            && let Ok(place) = (self.detached).find_entry(flight.hash, |it| ptr::eq(&**it, flight))
        {
            place.remove();
        }
        older
    }

    fn remove_attached(&mut self, flight: &Flight) -> Option<usize> {
        let is_it = |it: &Arc<Flight>| ptr::eq(&**it, flight);
        let flights = self
            .attached
            .find_entry(flight.hash, |it| it.iter().any(is_it));
        let mut flights = flights.ok()?;
        let place = flights.get().iter().position(is_it)?;
        match flights.get().len() {
            1 => drop(flights.remove()),
            _ => drop(flights.get_mut().remove(place)),
        }
        Some(place)
    }

    fn is_attached(&self, flight: &Arc<Flight>) -> bool {
        (self.of(&flight.key).iter()).any(|it| Arc::ptr_eq(it, flight))
    }

    pub(in crate::engine) fn detach_one(&mut self, flight: &Arc<Flight>) {
        if self.remove_attached(flight).is_some() {
            (self.detached).insert_unique(flight.hash, flight.clone(), |it| it.hash);
        }
        flight.revoke_old(None);
    }

    pub(in crate::engine) fn detach(&mut self, key: &Key) {
        while let Some(flight) = self.of(key).last().cloned() {
            self.detach_one(&flight);
        }
    }

    pub(in crate::engine) fn detach_all(&mut self) {
        for flight in Vec::from_iter(self.attached.iter().flatten().cloned()) {
            self.detach_one(&flight);
        }
    }

    /// When the newest of a key's detached flights was opened.
    pub(in crate::engine) fn last_detached(&self, key: &Key) -> Option<Time> {
        let flights = self.detached.iter_hash(self.hasher.hash_one(key));
        flights
            .filter(|it| it.key == *key)
            .map(|it| it.opened)
            .max()
    }

    /// Detached ones too.
    pub(in crate::engine) fn running(&self) -> impl Iterator<Item = &Arc<Flight>> {
        self.attached.iter().flatten().chain(&self.detached)
    }

    /// Gives back the memory of a past burst.
    pub(in crate::engine) fn shrink(&mut self) {
        self.attached.shrink_to_fit(|flights| flights[0].hash);
        self.detached.shrink_to_fit(|flight| flight.hash);
    }
}
