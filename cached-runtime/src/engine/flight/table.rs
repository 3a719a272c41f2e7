use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use slab::Slab;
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
    /// How many detached flights are running, by the hash of their key.
    detached: HashMap<u64, usize>,
    hasher: RandomState,
    /// When each flight was opened, detached ones too.
    running: Slab<Time>,
}

/// What a flight is opened with. [`Flight`] describes the fields.
pub(crate) struct Opening {
    pub(in crate::engine) cause: Cause,
    pub(in crate::engine) tags: Tags,
    pub(in crate::engine) old: Option<model::Entry>,
    pub(in crate::engine) opened: Time,
    pub(in crate::engine) width: usize,
    pub(in crate::engine) overdue: Option<Arc<Flight>>,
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
        while let Some(slow) = flight.overdue.as_ref().filter(|it| self.is_attached(it)) {
            flight = slow;
        }
        let flight = flight.clone();
        if flight.tags.hold() {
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
            width: opening.width,
            overdue: opening.overdue,
            place: self.running.insert(opening.opened),
            has_begun: AtomicBool::new(false),
            ending: OnceLock::new(),
            shared: Mutex::new(Shared {
                old: OldValue::new(opening.old),
                ..Shared::default()
            }),
        });
        let flights = (self.attached).entry(hash, |it| it[0].key == *key, |it| it[0].hash);
        flights
            .or_insert_with(SmallVec::new)
            .get_mut()
            .push(flight.clone());
        flight
    }

    /// Forgets a flight that is ending. If it was attached, gives how many older ones still are.
    #[inline]
    pub(in crate::engine) fn close(&mut self, flight: &Flight) -> Option<usize> {
        self.running.remove(flight.place);
        let older = self.remove(flight);
        if older.is_none()
            && let Entry::Occupied(mut count) = self.detached.entry(flight.hash)
        {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        older
    }

    fn remove(&mut self, flight: &Flight) -> Option<usize> {
        let is_it = |it: &Arc<Flight>| std::ptr::eq(&**it, flight);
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

    pub(in crate::engine) fn detach_one(&mut self, flight: &Flight) {
        if self.remove(flight).is_some() {
            *self.detached.entry(flight.hash).or_default() += 1;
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

    pub(in crate::engine) fn has_detached(&self, key: &Key) -> bool {
        self.detached.contains_key(&self.hasher.hash_one(key))
    }

    pub(in crate::engine) fn running(&self) -> usize {
        self.running.len()
    }

    pub(in crate::engine) fn oldest(&self) -> Option<Time> {
        self.running.iter().map(|(_, opened)| *opened).min()
    }

    /// Gives back the memory of a past burst.
    pub(in crate::engine) fn shrink(&mut self) {
        self.attached.shrink_to_fit(|flights| flights[0].hash);
        self.detached.shrink_to_fit();
        self.running.shrink_to_fit();
    }
}
