//! The kinds of key, and the orders in which they are requested.

use std::hash::Hash;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

/// Distinct keys in the hit workloads.
pub const KEYS: u64 = 100_000;

/// A key as a cached function takes it: `u64` or `str`.
pub trait Key:
    Hash + Eq + Send + Sync + ToOwned<Owned: Hash + Eq + Clone + Send + Sync> + 'static
{
    /// What the origin answers for this key.
    fn value(&self) -> u64;

    /// The key for a cache that takes only text.
    fn text<'a>(&'a self, buffer: &'a mut itoa::Buffer) -> &'a str;
}

impl Key for u64 {
    fn value(&self) -> u64 {
        !self
    }

    fn text<'a>(&'a self, buffer: &'a mut itoa::Buffer) -> &'a str {
        buffer.format(*self)
    }
}

impl Key for str {
    fn value(&self) -> u64 {
        self.bytes()
            .fold(0, |sum, byte| sum.rotate_left(7) ^ u64::from(byte))
    }

    fn text<'a>(&'a self, _: &'a mut itoa::Buffer) -> &'a str {
        self
    }
}

/// Makes the keys of some ids. They are laid out in that order, as keys that have just arrived would
/// be close at hand, and are never freed.
pub type Sequence<K> = fn(&[u64]) -> Vec<&'static K>;

pub fn numbers(ids: &[u64]) -> Vec<&'static u64> {
    ids.to_vec().leak().iter().collect()
}

pub fn uuids(ids: &[u64]) -> Vec<&'static str> {
    texts(ids, 36, |id| {
        format!("{:08x}-10b1-426f-9247-{id:012x}", id * 40_503)
    })
}

pub fn urls(ids: &[u64]) -> Vec<&'static str> {
    texts(ids, 90, |id| {
        format!(
            "https://shop.example.com/api/v2/catalogue/products/{id:08}?fields=name,price&locale=en-GB"
        )
    })
}

fn texts(ids: &[u64], len: usize, text: fn(u64) -> String) -> Vec<&'static str> {
    let all = &*String::from_iter(ids.iter().map(|id| text(*id))).leak();
    assert_eq!(all.len(), ids.len() * len);
    (0..ids.len()).map(|n| &all[n * len..][..len]).collect()
}

/// Endless draws from `0..keys`, where the id of rank r has a weight of 1 / r^skew.
pub fn zipf(keys: u64, skew: f64, seed: u64) -> impl Iterator<Item = u64> {
    let mut rng = StdRng::seed_from_u64(seed);
    // Otherwise the popular keys, stored first, would lie together in memory.
    let mut ids: Vec<_> = (0..keys).collect();
    ids.shuffle(&mut rng);
    let ranks = Zipf::new(keys as f64, skew).expect("there are keys, and the skew is positive");
    std::iter::repeat_with(move || ids[rng.sample(ranks) as usize - 1])
}
