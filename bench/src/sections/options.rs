//! What each option adds to a hit. Redis and a metrics recorder are installed for a whole process,
//! so each sample has a process of its own, and the plain one has neither.

use anyhow::{Result, bail};
use harness::{Deployment, Redis};
use metrics_exporter_prometheus::PrometheusBuilder;
use stampede_cached::stampede_cached;

use crate::child;
use crate::hit_timer::{HitTimer, Workloads};
use crate::report::Target::AtMost;
use crate::report::{Report, row, table};
use crate::sample::{Samples, interleave, one_thread};
use crate::subjects::{origin, subject};

const OPTIONS: [&str; 5] = ["none", "xfetch", "distributed", "tags", "metrics"];

#[stampede_cached(ttl = "1h")]
async fn plain(key: u64) -> u64 {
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
    let results = interleave(rounds, &OPTIONS, |option| {
        let figures = child::measure(&["options", option, &redis.url()])?;
        Ok([figures[0], figures[1]])
    })?;
    let rows = OPTIONS.iter().zip(&results);
    table(
        "Nanoseconds per hit with each option, 1 thread",
        &["option", "hot key", "Zipf"],
        &Vec::from_iter(rows.map(|(option, cells)| row(option, cells))),
    );
    let slowdowns = results[1..].iter().flat_map(|cells| {
        let pairs = cells.iter().zip(&results[0]);
        pairs.map(|(with, without)| (with.median() / without.median() - 1.0) * 100.0)
    });
    report.target(
        "What an option adds to a hit, at worst",
        slowdowns.fold(f64::NEG_INFINITY, f64::max),
        AtMost(15.0),
        "%",
    );
    Ok(())
}

/// Nanoseconds per hit, on a hot key and on Zipf.
pub fn measure(option: &str, redis_url: &str) -> Result<Vec<f64>> {
    let runtime = one_thread()?;
    if option == "metrics" {
        PrometheusBuilder::new().install_recorder()?;
    }
    if option == "distributed" {
        super::redis::install(&runtime, redis_url)?;
    }
    let cache: &dyn HitTimer<u64> = match option {
        "none" | "metrics" => &subject!(|key: &u64| plain(*key)),
        "xfetch" => &subject!(|key: &u64| xfetch(*key)),
        "distributed" => &subject!(|key: &u64| distributed(*key)),
        "tags" => &subject!(|key: &u64| tagged(*key)),
        _ => bail!("there is no option {option}"),
    };
    let workloads = Workloads::new();
    cache.fill(&runtime, &workloads.every_key);
    let median = |keys| {
        let samples = (0..3).map(|_| cache.time(&runtime, keys, 1));
        samples.collect::<Result<Samples>>().map(|all| all.median())
    };
    Ok(vec![median(&workloads.hot)?, median(&workloads.zipf)?])
}
