//! Times hits on a filled cache.

use std::hint::black_box;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, stream};
use rand::seq::SliceRandom;
use tokio::runtime::Runtime;

use crate::keys::{KEYS, Key, Sequence, zipf};
use crate::subjects::{Subject, loads};

/// Calls between two readings of the clock.
const BATCH: usize = 1024;
/// The length of the Zipf sequence, and the calls that warm the CPU's caches before a sample.
const REQUESTS: usize = 256 * BATCH;
const SAMPLE: Duration = Duration::from_millis(25);

pub struct Workloads<K: ?Sized + 'static> {
    pub every_key: Vec<&'static K>,
    pub hot: Vec<&'static K>,
    pub zipf: Vec<&'static K>,
}

impl<K: Key + ?Sized> Workloads<K> {
    pub fn new(sequence: Sequence<K>) -> Self {
        Self {
            every_key: sequence(&Vec::from_iter(0..KEYS)),
            hot: sequence(&[KEYS / 2; BATCH]),
            zipf: sequence(&Vec::from_iter(zipf(KEYS, 1.0, 1).take(REQUESTS))),
        }
    }
}

/// A [`Subject`] as an object. The calls within each method are still static.
pub trait HitTimer<K: ?Sized> {
    /// Stores every key, and checks what comes back.
    fn fill(&self, runtime: &Runtime, keys: &[&K]);

    /// The nanoseconds that each of `threads` threads takes for a hit while all of them call.
    fn time(&self, runtime: &Runtime, keys: &[&K], threads: usize) -> Result<f64>;
}

impl<K: Key + ?Sized, S: Subject<K>> HitTimer<K> for S {
    fn fill(&self, runtime: &Runtime, keys: &[&K]) {
        runtime.block_on(stream::iter(keys).for_each_concurrent(64, async |key| {
            assert_eq!(self.call(key).await, key.value());
        }));
    }

    fn time(&self, runtime: &Runtime, keys: &[&K], threads: usize) -> Result<f64> {
        let loads_before = loads();
        let mut cores = core_affinity::get_core_ids().unwrap_or_default();
        // Or one thread would always be timed on the same core.
        cores.shuffle(&mut rand::rng());
        let warmed_up = Barrier::new(threads);
        let hits_per_nanosecond = |thread: usize| {
            // Left to itself, the scheduler may keep short-lived threads on one core.
            if let Some(&core) = cores.get(thread) {
                core_affinity::set_for_current(core);
            }
            let first = thread * keys.len() / BATCH / threads;
            let mut batches = keys.chunks(BATCH).cycle().skip(first);
            runtime.block_on(async {
                for batch in batches.by_ref().take(keys.len() / BATCH) {
                    call_each(self, batch).await;
                }
                warmed_up.wait();
                let (start, mut hits) = (Instant::now(), 0);
                for batch in batches.take_while(|_| start.elapsed() < SAMPLE) {
                    call_each(self, batch).await;
                    hits += batch.len();
                }
                hits as f64 / start.elapsed().as_nanos() as f64
            })
        };
        let total: f64 = std::thread::scope(|scope| {
            let threads: Vec<_> = (0..threads)
                .map(|thread| scope.spawn(move || hits_per_nanosecond(thread)))
                .collect();
            let results = threads.into_iter().map(|thread| thread.join());
            results.map(|rate| rate.expect("no hit panics")).sum()
        });
        ensure!(loads() == loads_before, "a call that should hit has missed");
        Ok(threads as f64 / total)
    }
}

async fn call_each<K: ?Sized>(subject: &impl Subject<K>, keys: &[&K]) {
    for key in keys {
        black_box(subject.call(key).await);
    }
}
