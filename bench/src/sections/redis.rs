//! Redis hits beside raw GETs, and what each operation asks of the server.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use harness::{Deployment, Redis};
use redis::AsyncCommands;
use stampede_cached::{Config, stampede_cached};
use tokio::runtime::{Builder, Runtime};

use crate::report::{Report, Target, row};
use crate::sample::{all_cores, interleave};
use crate::subjects::{OURS, loads, origin};

const IN_FLIGHT: u64 = 64;
const KEYS: u64 = IN_FLIGHT * 300;
const VALUE_BYTES: usize = 1_000;
const FLOOR: &str = "a raw HMGET of our entry, through another thread";

fn value() -> String {
    "x".repeat(VALUE_BYTES)
}

#[stampede_cached(ttl = "1h", distributed, capacity = 0, name = "product")]
async fn product(id: u64) -> String {
    origin(&id);
    value()
}

/// With a long timeout, so that a stall of the machine does not turn hits into loads.
pub fn install(runtime: &Runtime, url: &str) -> Result<()> {
    let config = Config::new().redis(url).timeout(Duration::from_secs(10));
    Ok(runtime.block_on(config.install())?)
}

pub fn run(report: &mut Report, rounds: usize) -> Result<()> {
    let (server, runtime) = (Redis::start(), all_cores()?);
    install(&runtime, &server.url())?;
    let client = redis::Client::open(server.url())?;
    let patient = redis::AsyncConnectionConfig::new().set_response_timeout(None);
    let connection =
        runtime.block_on(client.get_multiplexed_async_connection_with_config(&patient))?;
    let raw_key = |id| format!("raw:product({id})");

    let call = |id| async move {
        ensure!(product(id).await.len() == VALUE_BYTES);
        Ok(())
    };
    let raw_get = {
        let connection = connection.clone();
        move |id| {
            let mut connection = connection.clone();
            async move {
                let value: String = connection.get(raw_key(id)).await?;
                ensure!(value.len() == VALUE_BYTES);
                Ok(())
            }
        }
    };
    // The floor: the command that a hit sends, from a connection that has a thread of its own.
    let apart = Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()?;
    let far = apart.block_on(client.get_multiplexed_async_connection_with_config(&patient))?;
    let raw_hmget = move |id| {
        let mut connection = far.clone();
        async move {
            let hash = format!("stampede:v1:product({id})");
            let (_, value): (String, Vec<u8>) =
                connection.hmget(hash, &["v0:meta", "v0:value"]).await?;
            ensure!(value.len() > VALUE_BYTES);
            Ok(())
        }
    };
    each_key(&runtime, move |id| {
        let mut connection = connection.clone();
        async move { Ok(connection.set(raw_key(id), value()).await?) }
    })?;

    let load = cost("load", &server, || each_key(&runtime, call))?;
    let loads_before = loads();
    let contenders = [OURS, "a raw GET", FLOOR];
    let results = interleave(rounds, &contenders, |&name| {
        let seconds = match name {
            OURS => each_key(&runtime, call),
            FLOOR => each_key(&runtime, raw_hmget.clone()),
            _ => each_key(&runtime, raw_get.clone()),
        }?;
        Ok([KEYS as f64 / seconds / 1e3])
    })?;
    let hit = cost("hit", &server, || each_key(&runtime, call))?;
    ensure!(loads() == loads_before, "a call that should hit has missed");
    let invalidate = |id| async move { Ok(product(id).invalidate().await?) };
    let invalidation = cost("invalidation", &server, || each_key(&runtime, invalidate))?;
    let get = cost("a raw GET", &server, || each_key(&runtime, raw_get))?;

    let rows = contenders.iter().zip(&results);
    report.table(
        "Thousands of Redis hits a second, 64 at a time, 1,000-byte values",
        &["client", "hits"],
        &Vec::from_iter(rows.map(|(name, cells)| row(name, cells))),
    );
    report.table(
        "What one operation asks of Redis, 1,000-byte values",
        &row("operation", COSTS),
        &[load, hit, invalidation, get],
    );
    report.target(
        "Redis hits a second, against a raw GET",
        results[0][0].over(&results[1][0]).median(),
        Target::AtLeast(0.5),
    );
    Ok(())
}

/// Seconds to run an operation on every key, from [`IN_FLIGHT`] tasks.
fn each_key<F>(
    runtime: &Runtime,
    operation: impl Fn(u64) -> F + Clone + Send + 'static,
) -> Result<f64>
where
    F: Future<Output = Result<()>> + Send,
{
    let start = Instant::now();
    let tasks = (0..IN_FLIGHT).map(|first| {
        let operation = operation.clone();
        runtime.spawn(async move {
            for id in (first..KEYS).step_by(IN_FLIGHT as usize) {
                operation(id).await?;
            }
            Ok(())
        })
    });
    let results = runtime.block_on(try_join_all(tasks))?;
    results.into_iter().collect::<Result<()>>()?;
    Ok(start.elapsed().as_secs_f64())
}

const COSTS: [&str; 6] = [
    "scripts",
    "commands, in scripts too",
    "bytes in",
    "bytes out",
    "CPU, µs",
    "bytes kept",
];

/// The server's own counters, in the order of [`COSTS`].
pub fn counters(server: &Redis) -> Result<[f64; 6]> {
    let number = |field| -> Result<f64> {
        let text = server.info(field);
        Ok(text
            .with_context(|| format!("INFO has no {field}"))?
            .parse()?)
    };
    let commands: String = server.query(&["INFO", "commandstats"]);
    let scripts = commands
        .lines()
        .filter(|line| line.starts_with("cmdstat_eval"))
        .filter_map(|line| line.split(['=', ',']).nth(1)?.parse::<f64>().ok());
    Ok([
        scripts.sum(),
        number("total_commands_processed")?,
        number("total_net_input_bytes")?,
        number("total_net_output_bytes")?,
        (number("used_cpu_sys")? + number("used_cpu_user")?) * 1e6,
        number("used_memory")?,
    ])
}

/// A row of what `run` costs the server, for each key.
fn cost(name: &str, server: &Redis, run: impl FnOnce() -> Result<f64>) -> Result<Vec<String>> {
    let before = counters(server)?;
    run()?;
    let each = counters(server)?.into_iter().zip(before);
    let each = each.map(|(after, before)| (after - before) / KEYS as f64);
    Ok(row(
        name,
        each.map(|figure| (figure * 10.0).round() / 10.0 + 0.0),
    ))
}
