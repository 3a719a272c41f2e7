//! The cost of a miss in a full cache: the body, the insert and an eviction. An async body is
//! pending once.
//!
//! amalgam-cache is left out: once full, it sorts its entries on a miss, and the run would not end.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use cached::macros::cached;
use futures_util::future::try_join_all;
use stampede_cached::{Origin, stampede_cached};
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

use crate::report::{Report, Target, row};
use crate::sample::{interleave, one_thread};
use crate::subjects::peers::{Foyer, Moka, QuickCache};
use crate::subjects::{OURS, Subject, load, loads, origin, subject};

/// Our default. The attribute of `cached` repeats it.
const CAPACITY: usize = 100_000;
const MISSES_PER_TASK: u64 = 20_000;
const ORIGIN: &str = "stampede-cached, with an `Origin`";
const INLINE: &str = "stampede-cached, `inline`";
const CACHED: &str = "cached, by key";
const SYNCHRONOUS: &str = "stampede-cached, synchronous";
const CACHED_SYNCHRONOUS: &str = "cached, by key, synchronous";

#[stampede_cached(ttl = "1h")]
async fn ours(key: u64) -> u64 {
    load(&key).await
}

static DATABASE: Origin = Origin::new("database", 64);

#[stampede_cached(ttl = "1h", origin = DATABASE)]
async fn ours_with_origin(key: u64) -> u64 {
    load(&key).await
}

#[stampede_cached(ttl = "1h", inline)]
async fn ours_inline(key: u64) -> u64 {
    load(&key).await
}

#[cached(ttl_secs = 3600, max_size = 100_000, sync_writes = "by_key")]
async fn by_key(key: u64) -> u64 {
    load(&key).await
}

#[stampede_cached(ttl = "1h")]
fn ours_synchronous(key: u64) -> u64 {
    origin(&key)
}

#[cached(ttl_secs = 3600, max_size = 100_000, sync_writes = "by_key")]
fn by_key_synchronous(key: u64) -> u64 {
    origin(&key)
}

/// Starts a task that calls a range of keys, one after the other.
type Caller = Box<dyn Fn(&Runtime, Range<u64>) -> JoinHandle<()>>;

fn caller(cache: impl Subject<u64>) -> Caller {
    let cache = Arc::new(cache);
    Box::new(move |runtime, keys| {
        let cache = cache.clone();
        runtime.spawn(async move {
            for key in keys {
                assert_eq!(cache.call(&key).await, !key);
            }
        })
    })
}

pub fn run(report: &mut Report, rounds: usize) -> Result<()> {
    let single = one_thread()?;
    let parallel = Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()?;
    let inline = subject!(|key: &u64| ours_inline(*key));
    let synchronous = subject!(|key: &u64| async { ours_synchronous(*key) });
    let cached_synchronous = subject!(|key: &u64| async { by_key_synchronous(*key) });
    let contenders = [
        (OURS, caller(subject!(|key: &u64| ours(*key)))),
        (ORIGIN, caller(subject!(|key: &u64| ours_with_origin(*key)))),
        ("foyer", caller(Foyer::new(CAPACITY))),
        ("moka", caller(Moka::new(CAPACITY))),
        (INLINE, caller(inline)),
        (CACHED, caller(subject!(|key: &u64| by_key(*key)))),
        (SYNCHRONOUS, caller(synchronous)),
        (CACHED_SYNCHRONOUS, caller(cached_synchronous)),
        ("quick_cache", caller(QuickCache::new(CAPACITY))),
    ];
    let mut unused_key = CAPACITY as u64;
    for (_, caller) in &contenders {
        single.block_on(caller(&single, 0..unused_key))?;
    }
    let results = interleave(rounds, &contenders, |(name, caller)| {
        let mut time = |runtime: &Runtime, tasks: usize| {
            let (start, loads_before) = (Instant::now(), loads());
            runtime.block_on(try_join_all((0..tasks).map(|_| {
                unused_key += MISSES_PER_TASK;
                caller(runtime, unused_key - MISSES_PER_TASK..unused_key)
            })))?;
            let elapsed = start.elapsed();
            let misses = MISSES_PER_TASK * tasks as u64;
            ensure!(loads() - loads_before == misses, "{name} skipped a load");
            Ok(elapsed.as_nanos() as f64 / MISSES_PER_TASK as f64)
        };
        Ok([time(&single, 1)?, time(&parallel, 2)?])
    })?;
    let rows = contenders.iter().zip(&results);
    report.table(
        "Nanoseconds per miss on each thread",
        &row("cache", ["1 thread", "2 threads"]),
        &Vec::from_iter(rows.map(|((name, _), cells)| row(name, cells))),
    );
    let time = |name: &str, column: usize| {
        let place = contenders.iter().position(|contender| contender.0 == name);
        &results[place.expect("it is a contender")][column]
    };
    report.target(
        "Misses a second, 2 threads against 1",
        2.0 * time(OURS, 0).over(time(OURS, 1)).median(),
        Target::AtLeast(1.4),
    );
    for (miss, ours, peer, most) in [
        ("a miss in a task", OURS, "foyer", 1.75),
        ("a miss in a task with an `Origin`", ORIGIN, "foyer", 1.75),
        ("an `inline` miss", INLINE, CACHED, 3.0),
    ] {
        report.target(
            &format!("The time of {miss}, against {peer}"),
            time(ours, 0).over(time(peer, 0)).median(),
            Target::AtMost(most),
        );
    }
    Ok(())
}
