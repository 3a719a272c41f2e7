//! What each option adds to a hit. Redis and a metrics recorder are installed for a whole process,
//! so each sample has a process of its own. It times a plain function too, a moment earlier, since
//! processes differ more than options do.

use std::time::Duration;

use anyhow::{Result, bail};
use harness::{Deployment, Redis};
use metrics_exporter_prometheus::PrometheusBuilder;
use stampede_cached::{Override, stampede_cached};

use crate::child;
use crate::hit_timer::{HitTimer, Workloads};
use crate::keys::numbers;
use crate::report::{Report, Target, row};
use crate::sample::{interleave, one_thread};
use crate::subjects::{origin, subject};

/// The function has had an override, which is over, and another function has one now.
const OVERRIDES: &str = "no override, in a process that uses them";
const OPTIONS: [&str; 5] = [OVERRIDES, "xfetch", "distributed", "tags", "metrics"];
/// Each process fills its caches anew, which takes seconds.
const MAX_ROUNDS: usize = 3;
const TURNS: usize = 6;

#[stampede_cached(ttl = "1h")]
async fn plain(key: u64) -> u64 {
    origin(&key)
}

#[stampede_cached(ttl = "1h", name = "steered")]
async fn steered(key: u64) -> u64 {
    origin(&key)
}

#[stampede_cached(ttl = "1h", strategy = "xfetch")]
async fn xfetch(key: u64) -> u64 {
    origin(&key)
}

#[stampede_cached(ttl = "1h", distributed)]
async fn distributed(key: u64) -> u64 {
    origin(&key)
}

#[stampede_cached(ttl = "1h", tags = ["catalogue", format!("category:{}", key % 100)])]
async fn tagged(key: u64) -> u64 {
    origin(&key)
}

pub fn run(report: &mut Report, rounds: usize) -> Result<()> {
    let redis = Redis::start();
    let results = interleave(rounds.min(MAX_ROUNDS), &OPTIONS, |option| {
        child::measure::<2>(&["options", option, &redis.url()])
    })?;
    let rows = OPTIONS.iter().zip(&results);
    report.table(
        "Time of a hit with each option, as a multiple of a plain hit's, 1 thread",
        &["option", "hot key", "Zipf"],
        &Vec::from_iter(rows.map(|(option, cells)| row(option, cells))),
    );
    report.target(
        "The time of a hit with no override, against one before any was applied",
        results[0][0].median(),
        Target::AtMost(1.05),
    );
    Ok(())
}

/// The time of a hit as a multiple of a plain one's, on a hot key and on Zipf.
pub fn measure(option: &str, redis_url: &str) -> Result<Vec<f64>> {
    let (runtime, workloads) = (one_thread()?, Workloads::new(numbers));
    let without = &subject!(|key: &u64| plain(*key));
    // First, since it drops what is cached.
    if option == "distributed" {
        super::redis::install(&runtime, redis_url)?;
    }
    without.fill(&runtime, &workloads.every_key);
    let with: &dyn HitTimer<u64> = match option {
        "metrics" => without,
        OVERRIDES => &subject!(|key: &u64| steered(*key)),
        "xfetch" => &subject!(|key: &u64| xfetch(*key)),
        "distributed" => &subject!(|key: &u64| distributed(*key)),
        "tags" => &subject!(|key: &u64| tagged(*key)),
        _ => bail!("there is no option {option}"),
    };
    with.fill(&runtime, &workloads.every_key);
    // The fastest of each, since a shared core is slow for many samples in a row.
    let sample = |cache: &dyn HitTimer<u64>, fastest: &mut [f64; 2]| {
        for (keys, fastest) in [&workloads.hot, &workloads.zipf].into_iter().zip(fastest) {
            *fastest = fastest.min(cache.time(&runtime, keys, 1)?);
        }
        anyhow::Ok(())
    };
    let (mut before, mut after) = ([f64::INFINITY; 2], [f64::INFINITY; 2]);
    if matches!(option, "metrics" | OVERRIDES) {
        (0..TURNS).try_for_each(|_| sample(with, &mut before))?;
        match option {
            OVERRIDES => runtime.block_on(use_overrides())?,
            _ => drop(PrometheusBuilder::new().install_recorder()?),
        }
        (0..TURNS).try_for_each(|_| sample(with, &mut after))?;
    } else {
        for _ in 0..TURNS {
            sample(without, &mut before)?;
            sample(with, &mut after)?;
        }
    }
    Ok(vec![after[0] / before[0], after[1] / before[1]])
}

async fn use_overrides() -> Result<()> {
    let hour = Duration::from_secs(3600);
    for function in ["steered", "another"] {
        Override::new(function).max_age(hour).apply(hour).await?;
    }
    Ok(Override::clear("steered").await?)
}
