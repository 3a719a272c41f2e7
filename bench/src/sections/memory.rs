//! Bytes per entry. Each cache has a process of its own, so that none reuses another's pages.

use anyhow::{Result, bail};
use cached::macros::cached;
use stampede_cached::stampede_cached;

use crate::child;
use crate::gauges::resident_bytes;
use crate::report::{Report, Target, row};
use crate::sample::one_thread;
use crate::subjects::peers::{Foyer, Moka, QuickCache};
use crate::subjects::{OURS, Subject, origin, subject};

/// The attributes repeat it.
const ENTRIES: usize = 1_000_000;

const CACHES: [&str; 5] = [OURS, "moka", "cached", "quick_cache", "foyer"];

const COLUMNS: [&str; 4] = [
    "allocated",
    "resident",
    "allocated, evicting",
    "resident, evicting",
];

#[stampede_cached(ttl = "1h", capacity = 1_000_000)]
async fn ours(key: u64) -> u64 {
    origin(&key)
}

#[cached(ttl_secs = 3600, max_size = 1_000_000, sync_writes = "by_key")]
async fn by_key(key: u64) -> u64 {
    origin(&key)
}

pub fn run(report: &mut Report) -> Result<()> {
    let results = CACHES
        .iter()
        .map(|cache| child::measure::<4>(&["memory", cache]));
    let results = results.collect::<Result<Vec<_>>>()?;
    let rows = CACHES
        .iter()
        .zip(&results)
        .map(|(cache, figures)| row(cache, figures.iter().map(|bytes| format!("{bytes:.0}"))));
    report.table(
        "Bytes per entry at 1,000,000 `u64` pairs",
        &row("cache", COLUMNS),
        &Vec::from_iter(rows),
    );
    report.target("Bytes per entry", results[0][0], Target::AtMost(160.0));
    Ok(())
}

/// Allocated and resident bytes per entry: once full, and again after a quarter more keys.
pub fn measure(cache: &str) -> Result<Vec<f64>> {
    match cache {
        OURS => fill(|| subject!(|key: &u64| ours(*key))),
        "moka" => fill(|| Moka::new(ENTRIES)),
        "cached" => fill(|| subject!(|key: &u64| by_key(*key))),
        "quick_cache" => fill(|| QuickCache::new(ENTRIES)),
        "foyer" => fill(|| Foyer::new(ENTRIES)),
        _ => bail!("there is no cache {cache}"),
    }
}

fn fill<S: Subject<u64>>(build: impl Fn() -> S) -> Result<Vec<f64>> {
    let runtime = one_thread()?;
    let empty = resident_bytes()?;
    let (mut cache, mut allocated, mut figures) = (None, 0, Vec::new());
    for keys in [0..ENTRIES, ENTRIES..ENTRIES + ENTRIES / 4] {
        let counted = allocation_counter::measure(|| {
            runtime.block_on(async {
                let cache = cache.get_or_insert_with(&build);
                for key in keys {
                    cache.call(&(key as u64)).await;
                }
            });
        });
        allocated += counted.bytes_current;
        figures.extend(
            [allocated as f64, resident_bytes()? - empty].map(|bytes| bytes / ENTRIES as f64),
        );
    }
    Ok(figures)
}
