//! Finds the keys that have one name, since an invalidation gives only the name.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::quality::RandomState;
use parking_lot::Mutex;

/// The keys with a witness that one cache holds, in its entries, flights or kept failures.
#[derive(Default)]
pub(crate) struct Variants {
    hasher: RandomState,
    /// How many listings each has. No other lock is taken while this one is held.
    listings: Mutex<BTreeMap<Place, u32>>,
}

/// The hash of a name, and a witness. Should two names have one hash, an invalidation only looks for
/// a key that is not there.
type Place = (u64, u64);

/// What the clones of a listed key share. The last of them takes the key off the list, so nothing
/// that removes an entry or ends a flight need know of variants.
pub(super) struct Listing {
    variants: Arc<Variants>,
    place: Place,
}

impl Variants {
    /// Lists a witness under a name, and says whether that name has another too.
    pub(super) fn list(self: &Arc<Self>, name: &impl Hash, witness: u64) -> (Listing, bool) {
        let (variants, place) = (self.clone(), (self.hasher.hash_one(name), witness));
        let mut listings = self.listings.lock();
        *listings.entry(place).or_default() += 1;
        let clashes = witnesses(&listings, place.0).nth(1).is_some();
        (Listing { variants, place }, clashes)
    }

    pub(super) fn witnesses_of(&self, name: &impl Hash) -> Vec<u64> {
        let hash = self.hasher.hash_one(name);
        witnesses(&self.listings.lock(), hash).collect()
    }
}

fn witnesses(listings: &BTreeMap<Place, u32>, hash: u64) -> impl Iterator<Item = u64> {
    let places = listings.range((hash, 0)..=(hash, u64::MAX));
    places.map(|((_, witness), _)| *witness)
}

impl Listing {
    #[inline]
    pub(super) fn witness(&self) -> u64 {
        self.place.1
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.variants.listings.lock().entry(self.place) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
