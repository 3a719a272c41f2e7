use crate::base::key::Key;

/// The heavy hitters among the missed keys of a shard, by the Misra-Gries summary. A key with more than one in
/// `SIZE` of its misses is sure to be here, and its count falls short by no more than that share.
#[derive(Default)]
pub(crate) struct MostMissed {
    /// Apart from the keys, so that the search reads one cache line.
    hashes: Vec<u32>,
    counts: Vec<(Key, u64)>,
}

impl MostMissed {
    const SIZE: usize = 16;

    #[inline]
    pub(crate) fn record(&mut self, hash: u64, key: &Key) {
        let hash = hash as u32;
        // With no early exit, the comparisons are made side by side.
        if (self.hashes.iter()).fold(false, |is_known, known| is_known | (*known == hash)) {
            let mut known = self.hashes.iter().zip(&mut self.counts);
            if let Some((_, (_, count))) = known.find(|(h, (k, _))| **h == hash && key == k) {
                *count += 1;
                return;
            }
        }
        if self.counts.len() < Self::SIZE {
            self.hashes.push(hash);
            // Many caches only ever have one key.
            self.counts
                .reserve_exact(usize::from(self.counts.is_empty()));
            self.counts.push((key.clone(), 1));
            return;
        }
        let mut kept = 0;
        for place in 0..Self::SIZE {
            self.counts[place].1 -= 1;
            if self.counts[place].1 > 0 {
                self.counts.swap(kept, place);
                self.hashes.swap(kept, place);
                kept += 1;
            }
        }
        self.counts.truncate(kept);
        self.hashes.truncate(kept);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Key, u64)> {
        self.counts.iter().map(|(key, count)| (key.clone(), *count))
    }
}
