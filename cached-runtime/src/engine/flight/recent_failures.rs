//! The failures that `error_ttl` keeps.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use slab::Slab;

use super::failure::Failure;
use crate::base::clock::{self, Time};
use crate::base::key::Key;
use crate::base::policy::Capacity;
use crate::model::tokens::Tags;

/// The recent failures of one shard. Most functions never have any, so the table is made on first use.
#[derive(Default)]
pub(crate) struct RecentFailures(Option<Box<Table>>);

#[derive(Default)]
struct Table {
    places: HashMap<Key, usize>,
    kept: Slab<KeptFailure>,
    /// A user's error must not be dropped under the engine's lock, so it waits here.
    forgotten: Vec<KeptFailure>,
}

pub(crate) struct KeptFailure {
    pub(crate) key: Key,
    pub(crate) failure: Failure,
    pub(crate) until: Time,
    pub(crate) tags: Tags,
}

impl RecentFailures {
    #[inline]
    pub(crate) fn get(&self, key: &Key) -> Option<&KeptFailure> {
        self.0.as_ref()?.get(key)
    }

    /// When the function has too many, a random one of this shard is forgotten. Forgetting the oldest
    /// would keep none of a loop over slightly more keys.
    ///
    /// `total` counts those of all shards, and `draw` gives a number in `[0, 1)`.
    pub(crate) fn insert(
        &mut self,
        kept: KeptFailure,
        total: &AtomicUsize,
        capacity: Capacity,
        draw: impl FnOnce() -> f64,
    ) {
        let room = match capacity.units {
            // A function that keeps no values may still have many keys.
            0 => 10_000,
            units => units.clamp(128, 100_000),
        };
        let table = self.0.get_or_insert_default();
        table.remove(&kept.key);
        if total.fetch_add(1, Relaxed) - table.forgotten.len() >= room {
            let nth = (draw() * table.kept.len() as f64) as usize;
            if let Some(victim) = table.kept.iter().nth(nth).map(|(_, it)| it.key.clone()) {
                table.remove(&victim);
            }
        }
        (table.places).insert(kept.key.clone(), table.kept.insert(kept));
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
    pub(crate) fn take_forgotten(&mut self, total: &AtomicUsize) -> Option<Vec<KeptFailure>> {
        let forgotten = std::mem::take(&mut self.0.as_mut()?.forgotten);
        total.fetch_sub(forgotten.len(), Relaxed);
        Some(forgotten)
    }
}

impl Table {
    fn get(&self, key: &Key) -> Option<&KeptFailure> {
        let kept = &self.kept[*self.places.get(key)?];
        (clock::now() < kept.until
            && kept.tags.are_valid()
            && kept.failure.dependencies().are_valid())
        .then_some(kept)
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
