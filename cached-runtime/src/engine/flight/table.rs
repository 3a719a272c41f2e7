use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use slab::Slab;
use smallvec::SmallVec;

use super::{Crew, Flight};
use crate::base::clock::Time;
use crate::base::key::Key;
use crate::base::sync::Mutex;
use crate::model::tokens::{Moment, Tags};
use crate::model::{Cause, Entry};

/// The running flights of one function.
#[derive(Default)]
pub(crate) struct FlightTable {
    /// The only attached flight of its key. It spares a function with one load at a time the map.
    lone: Option<Arc<Flight>>,
    /// Each other key's attached flights, oldest first.
    attached: HashMap<Key, SmallVec<[Arc<Flight>; 1]>>,
    /// When each flight started, detached ones too.
    running: Slab<Time>,
}

impl FlightTable {
    #[inline]
    pub(crate) fn of(&self, key: &Key) -> &[Arc<Flight>] {
        match &self.lone {
            Some(lone) if lone.key == *key => std::slice::from_ref(lone),
            _ => self.attached.get(key).map_or(&[], |flights| flights),
        }
    }

    /// The flight that a new caller joins.
    #[inline]
    pub(crate) fn newest(&mut self, key: &Key) -> Option<Arc<Flight>> {
        let newest = self.of(key).last()?.clone();
        if newest.tags.hold() {
            return Some(newest);
        }
        self.detach(key);
        None
    }

    pub(crate) fn open(
        &mut self,
        key: &Key,
        cause: Cause,
        tags: Tags,
        old: Option<Entry>,
        opened: Time,
        crew: Option<Crew<'_>>,
    ) -> Arc<Flight> {
        // Many caches only ever have one.
        self.running
            .reserve_exact(usize::from(self.running.capacity() == 0));
        let mut flight = Arc::new(Flight {
            key: key.clone(),
            cause,
            tags,
            opened,
            moment: Moment::now(),
            place: self.running.insert(opened),
            ending: OnceLock::new(),
            state: Mutex::default(),
        });
        let state = &mut Arc::get_mut(&mut flight).expect("it is new").state;
        state.get_mut().ready(old, cause, crew);
        if self.lone.is_none() && !self.attached.contains_key(key) {
            self.lone = Some(flight.clone());
        } else {
            let flights = self.attached.entry(key.clone()).or_default();
            flights.extend(self.lone.take_if(|lone| lone.key == *key));
            flights.push(flight.clone());
        }
        flight
    }

    /// Forgets a flight that is ending, and says whether it was still attached. If it `overtakes`,
    /// the flights that started before it are detached.
    #[inline]
    pub(crate) fn close(&mut self, flight: &Flight, overtakes: bool) -> bool {
        self.running.remove(flight.place);
        if (self.lone.take_if(|lone| std::ptr::eq(&**lone, flight))).is_some() {
            return true;
        }
        let Some((key, mut flights)) = self.attached.remove_entry(&flight.key) else {
            return false;
        };
        if matches!(&flights[..], [only] if std::ptr::eq(&**only, flight)) {
            return true;
        }
        let place = flights.iter().position(|f| std::ptr::eq(&**f, flight));
        if let Some(place) = place {
            flights.remove(place);
            let older = flights.drain(..if overtakes { place } else { 0 });
            older.for_each(|older| older.revoke_old(None));
        }
        if !flights.is_empty() {
            self.attached.insert(key, flights);
        }
        place.is_some()
    }

    pub(crate) fn is_attached(&self, flight: &Flight) -> bool {
        self.of(&flight.key)
            .iter()
            .any(|f| std::ptr::eq(&**f, flight))
    }

    pub(crate) fn detach(&mut self, key: &Key) {
        let flights = self.attached.remove(key).into_iter().flatten();
        let flights = flights.chain(self.lone.take_if(|lone| lone.key == *key));
        flights.for_each(|flight| flight.revoke_old(None));
    }

    pub(crate) fn detach_all(&mut self) {
        let flights = self.attached.drain().flat_map(|(_, flights)| flights);
        let flights = flights.chain(self.lone.take());
        flights.for_each(|flight| flight.revoke_old(None));
    }

    pub(crate) fn running(&self) -> usize {
        self.running.len()
    }

    pub(crate) fn oldest(&self) -> Option<Time> {
        self.running.iter().map(|(_, started)| *started).min()
    }

    /// Gives back the memory of a past burst.
    pub(crate) fn shrink(&mut self) {
        self.attached.shrink_to(64);
        self.running.shrink_to_fit();
    }
}
