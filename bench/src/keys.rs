//! The two key types, and the orders in which they are requested.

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
    /// The keys of these ids, laid out in this order, as keys that have just arrived would be
    /// close at hand. They are never freed.
    fn sequence(ids: &[u64]) -> Vec<&'static Self>;

    /// What the origin answers for this key.
    fn value(&self) -> u64;

    /// The key for a cache that takes only text.
    fn text<'a>(&'a self, buffer: &'a mut itoa::Buffer) -> &'a str;
}

impl Key for u64 {
    fn sequence(ids: &[u64]) -> Vec<&'static Self> {
        ids.to_vec().leak().iter().collect()
    }

    fn value(&self) -> u64 {
        !self
    }

    fn text<'a>(&'a self, buffer: &'a mut itoa::Buffer) -> &'a str {
        buffer.format(*self)
    }
}

impl Key for str {
    fn sequence(ids: &[u64]) -> Vec<&'static Self> {
        let text: String = ids.iter().map(|id| format!("product:{id:016}")).collect();
        let text = &*text.leak();
        (0..ids.len()).map(|n| &text[n * 24..][..24]).collect()
    }

    fn value(&self) -> u64 {
        self.bytes()
            .fold(0, |sum, byte| sum.rotate_left(7) ^ u64::from(byte))
    }

    fn text<'a>(&'a self, _: &'a mut itoa::Buffer) -> &'a str {
        self
    }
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
