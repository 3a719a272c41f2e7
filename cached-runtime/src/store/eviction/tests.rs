use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use proptest::prelude::*;

use super::{Eviction, Resident, Weight};
use crate::base::policy::{Capacity, CapacityOption};
use crate::model::Usage;

struct Entry {
    key: u64,
    usage: Usage,
}

impl Resident for Rc<Entry> {
    fn usage(&self) -> &Usage {
        &self.usage
    }

    fn size(&self) -> usize {
        1000
    }
}

impl Entry {
    fn slot(&self) -> u32 {
        self.usage.slot.load(Relaxed)
    }
}

fn scramble(n: u64) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(n)
}

/// Drives the policy as the store does.
struct Store {
    policy: Eviction<Rc<Entry>>,
    /// The entry and the weight of each key.
    held: HashMap<u64, (Rc<Entry>, usize)>,
}

impl Store {
    fn new(capacity: impl Into<CapacityOption>) -> Self {
        Self {
            policy: Eviction::new(Capacity::resolve(Some(&capacity.into()), false).unwrap()),
            held: HashMap::new(),
        }
    }

    fn entry(&self, key: u64) -> Option<&Rc<Entry>> {
        self.policy.get(self.held.get(&key)?.0.slot())
    }

    fn read(&self, key: u64) -> bool {
        self.entry(key)
            .inspect(|entry| entry.usage.touch(self.policy.now()))
            .is_some()
    }

    fn write(&mut self, key: u64, weight: usize) {
        let usage = Usage::default();
        let entry = Rc::new(Entry { key, usage });
        let old = self.held.insert(key, (entry.clone(), weight));
        let weight = Weight {
            units: weight,
            bytes: 0,
        };
        match old {
            Some((old, _)) => assert_eq!(self.policy.replace(old.slot(), entry, weight).key, key),
            None => self.policy.insert(entry, scramble(key), weight),
        }
        while let Some((victim, _)) = self.policy.evict(|entry| scramble(entry.key)) {
            assert!(self.held.remove(&victim.key).is_some());
        }
    }

    fn remove(&mut self, key: u64) {
        if let Some((entry, _)) = self.held.remove(&key) {
            assert_eq!(self.policy.remove(entry.slot(), scramble(key)).key, key);
        }
    }

    fn weight(&self) -> usize {
        self.held.values().map(|&(_, weight)| weight).sum()
    }

    /// Requests each key, storing it on a miss, and returns the hit ratio.
    fn replay(&mut self, keys: impl Iterator<Item = u64>) -> f64 {
        let (mut hits, mut requests) = (0, 0);
        for key in keys {
            requests += 1;
            if self.read(key) {
                hits += 1;
            } else {
                self.write(key, 1);
            }
        }
        f64::from(hits) / f64::from(requests)
    }
}

#[test]
fn a_scan_leaves_the_working_set_in_place() {
    let mut store = Store::new(1_000);
    store.replay((0..900).cycle().take(2_700));
    store.replay(10_000..60_000);
    // The history mistakes about one key in 30,000 for one that it has seen.
    let ratio = store.replay(0..900);
    assert!(ratio > 0.99, "{ratio}");
}

#[test]
fn a_loop_of_twice_the_capacity_hits_nearly_half_the_time() {
    let mut store = Store::new(500);
    store.replay(0..1_000);
    let ratio = store.replay((0..1_000).cycle().take(30_000));
    assert!(ratio > 0.47, "{ratio}");
}

#[test]
fn a_loop_that_reads_each_key_twice_is_kept_in_part_too() {
    let mut store = Store::new(500);
    let ratio = store.replay((0..60_000).map(|n| n / 2 % 1_000));
    assert!(ratio > 0.65, "{ratio}");
}

#[test]
fn a_new_working_set_displaces_a_popular_old_one() {
    let mut store = Store::new(500);
    let working_set = |first| (0..10_000).map(move |n| first + scramble(n) % 450);
    store.replay(working_set(0));
    store.replay(working_set(1_000));
    let ratio = store.replay(1_000..1_450);
    assert!(ratio > 0.97, "{ratio}");
}

#[test]
fn keys_that_were_hot_yield_to_new_ones_by_the_third_pass() {
    for (capacity, new_keys) in [
        (100, 30),
        (1_000, 100),
        (1_000, 300),
        (1_000, 600),
        (10_000, 3_000),
    ] {
        // While some old keys are still read, it takes more misses to be sure than 30 keys give.
        for still_read in [0, capacity / 1_000 * 50] {
            let mut store = Store::new(capacity as usize);
            store.replay((0..5).flat_map(|_| 0..capacity));
            let mut pass = || {
                store.replay(0..still_read);
                store.replay(capacity..capacity + new_keys)
            };
            let ratios = [pass(), pass(), pass()];
            assert!(ratios[2] >= 0.9, "{new_keys} of {capacity}: {ratios:?}");
        }
    }
}

#[test]
fn a_loop_just_over_the_capacity_is_not_taken_for_a_shift() {
    for keys in [520, 550, 600, 750] {
        let mut store = Store::new(500);
        store.replay(0..keys);
        let ratio = store.replay((0..30).flat_map(|_| 0..keys));
        assert!(ratio > 460.0 / keys as f64, "{keys} keys: {ratio}");
    }
}

#[test]
fn the_window_grows_when_keys_come_back_once_and_soon() {
    let mut store = Store::new(500);
    let twice = (1_000..21_000).flat_map(|key| [key, key - scramble(key) % 200]);
    let ratio = store.replay(twice);
    assert!(ratio > 0.45, "{ratio}");
}

#[test]
fn a_bound_on_bytes_keeps_as_much_of_a_loop_and_of_a_working_set_as_one_on_entries() {
    let mut store = Store::new("500kB");
    store.replay(0..1_000);
    assert_eq!((store.policy.len(), store.policy.bytes()), (500, 500_000));
    let ratio = store.replay((0..1_000).cycle().take(30_000));
    assert!(ratio > 0.47, "{ratio}");
    let mut store = Store::new("1MB");
    store.replay((0..900).cycle().take(2_700));
    store.replay(10_000..60_000);
    assert!(store.replay(0..900) > 0.99);
}

#[test]
fn a_reload_keeps_the_use_count() {
    let mut store = Store::new(10);
    store.replay([7, 7, 7].into_iter());
    store.write(7, 1);
    assert_eq!(store.entry(7).unwrap().usage.uses(), 2);
}

#[test]
fn the_largest_weights_do_not_overflow() {
    let mut store = Store::new(usize::MAX);
    for key in [1, 2, 1, 2] {
        store.write(key, usize::MAX);
        assert_eq!(store.held.keys().collect::<Vec<_>>(), [&key]);
    }
}

#[test]
fn an_entry_heavier_than_the_store_is_not_kept() {
    let mut store = Store::new(10);
    store.write(1, 11);
    assert_eq!(store.policy.len(), 0);
}

proptest! {
    #[test]
    fn any_operations_keep_the_bound_the_slots_and_the_entry_just_written(
        capacity in 1..200_usize,
        heaviest in 1..200_usize,
        operations in prop::collection::vec((0..5, 0..60_u64, 0..200_usize), 0..200),
    ) {
        let mut store = Store::new(capacity);
        for (operation, key, weight) in operations {
            match operation {
                0 => store.remove(key),
                1 | 2 => _ = store.read(key),
                _ => {
                    let weight = 1 + weight % heaviest.min(capacity);
                    let old = store.held.get(&key).map_or(0, |&(_, weight)| weight);
                    let wanted = store.weight() - old + weight;
                    store.write(key, weight);
                    prop_assert!(store.entry(key).is_some());
                    prop_assert_eq!(store.weight() == wanted, wanted <= capacity);
                }
            }
            prop_assert!(store.weight() <= capacity);
            prop_assert_eq!(store.policy.len(), store.held.len());
            let scanned: Vec<_> = (0..store.policy.len() as u32)
                .filter_map(|slot| Some((slot, store.policy.get(slot)?.key)))
                .collect();
            prop_assert_eq!(scanned.len(), store.held.len());
            for (slot, key) in scanned {
                prop_assert_eq!(store.held[&key].0.slot(), slot);
            }
        }
    }
}
