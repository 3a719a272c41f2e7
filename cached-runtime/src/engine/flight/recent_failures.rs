//! The failures that `error_ttl` keeps.

use foldhash::HashMap;
use slab::Slab;

use super::failure::Failure;
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::model::tokens::Tags;

/// Most functions never have one.
#[derive(Default)]
pub(crate) struct RecentFailures(Option<Box<Table>>);

#[derive(Default)]
struct Table {
    places: HashMap<Key, usize>,
    kept: Slab<Kept>,
    /// A user's error must not be dropped under the engine's lock, so it waits here.
    forgotten: Vec<Kept>,
}

pub(crate) struct Kept {
    pub(crate) key: Key,
    pub(crate) failure: Failure,
    pub(crate) until: Time,
    pub(crate) tags: Tags,
}

impl RecentFailures {
    #[inline]
    pub(crate) fn get(&self, key: &Key) -> Option<&Kept> {
        self.0.as_ref()?.get(key)
    }

    /// `draw` gives a number in `[0, 1)`.
    pub(crate) fn insert(&mut self, kept: Kept, capacity: usize, draw: impl FnOnce() -> f64) {
        self.0.get_or_insert_default().insert(kept, capacity, draw);
    }

    #[inline]
    pub(crate) fn remove(&mut self, key: &Key) {
        self.0.iter_mut().for_each(|table| table.remove(key));
    }

    pub(crate) fn clear(&mut self) {
        if let Some(table) = &mut self.0 {
            table.places.clear();
            table.forgotten.extend(table.kept.drain());
        }
    }

    /// Forgets those that have run out, and says when the next one does.
    pub(crate) fn expire(&mut self, now: Time) -> Time {
        (self.0.as_mut()).map_or(Time::NEVER, |table| table.expire(now))
    }

    #[inline]
    pub(crate) fn take_forgotten(&mut self) -> Option<Vec<Kept>> {
        Some(std::mem::take(&mut self.0.as_mut()?.forgotten))
    }
}

impl Table {
    fn get(&self, key: &Key) -> Option<&Kept> {
        let kept = &self.kept[*self.places.get(key)?];
        (clock::now() < kept.until && kept.tags.hold() && kept.failure.dependencies().hold())
            .then_some(kept)
    }

    /// When there are too many, a random one is forgotten. Forgetting the oldest would keep none of
    /// a loop over slightly more keys.
    fn insert(&mut self, kept: Kept, capacity: usize, draw: impl FnOnce() -> f64) {
        self.remove(&kept.key);
        // A function that keeps no values may still have many keys.
        let room = if capacity == 0 {
            10_000
        } else {
            capacity.clamp(128, 100_000)
        };
        if self.kept.len() >= room {
            // The slab has never been fuller, so it has no gaps.
            let victim = (draw() * self.kept.len() as f64) as usize;
            let victim = self.kept[victim].key.clone();
            self.remove(&victim);
        }
        self.places.insert(kept.key.clone(), self.kept.insert(kept));
    }

    fn remove(&mut self, key: &Key) {
        if !self.places.is_empty() {
            let place = self.places.remove(key);
            self.forgotten
                .extend(place.map(|place| self.kept.remove(place)));
        }
    }

    fn expire(&mut self, now: Time) -> Time {
        let expired: Vec<_> = self
            .places
            .extract_if(|_, place| self.kept[*place].until <= now)
            .collect();
        self.forgotten.extend(
            expired
                .into_iter()
                .map(|(_, place)| self.kept.remove(place)),
        );
        self.places.shrink_to_fit();
        self.kept.shrink_to_fit();
        let ends = self.kept.iter().map(|(_, kept)| kept.until);
        ends.min().unwrap_or(Time::NEVER)
    }
}
