//! Estimates how many different keys a function has seen, by HyperLogLog.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// This many give a standard error of 6.5%.
const REGISTERS: usize = 256;

/// Each register has the longest run of zeros among the hashes that pick it, plus one.
pub(crate) struct DistinctKeys([AtomicU8; REGISTERS]);

impl Default for DistinctKeys {
    fn default() -> Self {
        Self([const { AtomicU8::new(0) }; REGISTERS])
    }
}

impl DistinctKeys {
    /// It soon stops writing, so threads do not contend for it.
    #[inline]
    pub(crate) fn add(&self, hash: u64) {
        // The store's hash is quick, and too regular for keys that count up.
        let hash = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let hash = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let (register, run) = (
            &self.0[(hash >> 56) as usize],
            (hash << 8).leading_zeros() as u8 + 1,
        );
        if register.load(Relaxed) < run {
            register.fetch_max(run, Relaxed);
        }
    }

    pub(crate) fn estimate(&self) -> u64 {
        let runs = self.0.each_ref().map(|register| register.load(Relaxed));
        let sum: f64 = runs.iter().map(|run| 0.5_f64.powi((*run).into())).sum();
        let unused = runs.iter().filter(|run| **run == 0).count() as f64;
        let registers = REGISTERS as f64;
        let estimate = 0.718 * registers * registers / sum;
        // With few keys, the share of unused registers tells more.
        match estimate < 2.5 * registers && unused > 0.0 {
            true => (registers * (registers / unused).ln()).round() as u64,
            false => estimate as u64,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::DistinctKeys;

    #[test]
    fn the_estimate_is_within_a_fifth_however_often_keys_repeat() {
        for count in [0, 1, 10, 100, 1000, 100_000] {
            let keys = DistinctKeys::default();
            (0..3 * count).for_each(|call| keys.add(call % count));
            let estimate = keys.estimate();
            assert!(
                estimate.abs_diff(count) <= count / 5,
                "{estimate} for {count}"
            );
        }
    }
}
