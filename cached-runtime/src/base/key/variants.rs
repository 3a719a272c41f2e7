//! Finds the keys that have one name, since an invalidation gives only the name.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::RandomState;
use parking_lot::Mutex;

use super::Key;
use super::name::{Boxed, Name};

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
    pub(super) name: Name,
    variants: Arc<Variants>,
    place: Place,
}

impl Listing {
    /// With its reference counts, and its share of a tree that is about half full.
    pub(super) const BYTES: usize = size_of::<(Self, [usize; 2], [(Place, u32); 2])>();
}

impl Variants {
    /// An equal key that stays listed while it or a clone of it lives, and whether its name is listed
    /// with another witness too.
    pub(crate) fn list(self: &Arc<Self>, key: &Key) -> (Key, bool) {
        let place = (self.hasher.hash_one(&key.name), key.witness);
        let mut listings = self.listings.lock();
        *listings.entry(place).or_default() += 1;
        let clashes = witnesses(&listings, place.0).nth(1).is_some();
        drop(listings);
        let listing = Listing {
            name: key.name.clone(),
            variants: self.clone(),
            place,
        };
        let name = Name::Boxed(Boxed::Listed(Arc::new(listing)));
        (Key { name, ..*key }, clashes)
    }

    /// The name of `key` with no witness, and with each one that is listed.
    pub(crate) fn of<'a>(&self, key: &'a Key) -> impl Iterator<Item = Key> + use<'a> {
        let hash = self.hasher.hash_one(&key.name);
        let listed: Vec<_> = witnesses(&self.listings.lock(), hash).collect();
        let all = [Key::NO_WITNESS].into_iter().chain(listed);
        all.map(|witness| Key {
            name: key.name.clone(),
            witness,
        })
    }
}

fn witnesses(listings: &BTreeMap<Place, u32>, hash: u64) -> impl Iterator<Item = u64> {
    let places = listings.range((hash, 0)..=(hash, u64::MAX));
    places.map(|((_, witness), _)| *witness)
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
