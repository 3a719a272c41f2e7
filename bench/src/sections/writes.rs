//! One `Invalidation` of many keys or tags, beside as many single invalidations at once.

use std::time::Instant;

use anyhow::{Context, Result, bail};
use futures_util::future::{join, try_join_all};
use harness::{Deployment, Redis};
use stampede_cached::{Invalidation, stampede_cached};

use super::redis::{counters, install};
use crate::child;
use crate::gauges::MEGABYTE;
use crate::report::{Report, Target, digits, row};
use crate::sample::{interleave, one_thread};

const CASES: [(&str, &str, u64); 5] = [
    ("singles", "20,000 keys, each by itself", 20_000),
    ("keys", "20,000 keys", 20_000),
    ("tags", "20,000 tags", 20_000),
    ("keys", "200,000 keys", 200_000),
    ("tags", "200,000 tags", 200_000),
];

#[stampede_cached(ttl = "1h", distributed)]
async fn price(id: u64) -> u64 {
    id
}

pub fn run(report: &mut Report, rounds: usize) -> Result<()> {
    let results = interleave(rounds.min(3), &CASES, |(case, _, count)| {
        let server = Redis::start();
        let arguments = ["writes", case, &count.to_string(), &server.url()];
        let [all, single, megabytes] = child::measure(&arguments)?;
        Ok([all, single, counters(&server)?[0], megabytes])
    })?;
    let rows = CASES.iter().zip(&results);
    let rows =
        rows.map(|((_, name, _), cells)| row(name, cells.iter().map(|c| digits(c.median()))));
    report.table(
        "Many invalidations on a standalone Redis, and one that comes meanwhile",
        &["what", "ms", "ms for the one", "scripts", "MB"],
        &Vec::from_iter(rows),
    );
    let share = results[1][0].median() / results[0][0].median();
    report.target(
        "The time of 20,000 keys in bulk, against each alone",
        share,
        Target::AtMost(0.2),
    );
    Ok(())
}

pub fn measure(case: &str, count: u64, redis_url: &str) -> Result<Vec<f64>> {
    let runtime = one_thread()?;
    install(&runtime, redis_url)?;
    let many = async {
        let (keys, all) = ((0..count).map(price), Invalidation::new());
        match case {
            "singles" => drop(try_join_all(keys.map(|key| key.invalidate())).await?),
            "keys" => all.keys(keys).await?,
            "tags" => all.tags((0..count).map(|id| format!("row:{id}"))).await?,
            _ => bail!("there is no case {case}"),
        }
        anyhow::Ok(())
    };
    let one = async { anyhow::Ok(price(u64::MAX).invalidate().await?) };
    let mut times = None;
    let allocated = allocation_counter::measure(|| {
        times = Some(runtime.block_on(join(timed(many), timed(one))));
    });
    let (many, one) = times.context("nothing was measured")?;
    Ok(vec![many?, one?, allocated.bytes_max as f64 / MEGABYTE])
}

/// In milliseconds, from the first poll.
async fn timed(work: impl Future<Output = Result<()>>) -> Result<f64> {
    let start = Instant::now();
    work.await?;
    Ok(start.elapsed().as_secs_f64() * 1e3)
}
