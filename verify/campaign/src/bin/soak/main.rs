//! The soak: churn at ten times `capacity`, which must leave memory, tasks and connections flat.

mod churn;

use std::collections::BTreeMap;
use std::error::Error;
use std::process::{Command, ExitCode};
use std::time::Duration;

use churn::{CAPACITY, Sample};
use harness::{Deployment, PATIENCE, Process, Redis};

const USAGE: &str = "usage: soak [--seconds N]    (600 by default, 120 at least)";
/// The first of a run's quarters warms up, and must be long enough to fill the caches.
const SHORTEST: u64 = 120;
/// The allocator takes minutes to settle, so resident memory says nothing in a shorter run.
const SETTLED: Duration = Duration::from_secs(600);
const SAMPLES: usize = 40;
/// Each process, and whether it has Redis.
const PROCESSES: [(&str, bool); 3] = [("alone", false), ("fleet 1", true), ("fleet 2", true)];

fn main() -> ExitCode {
    match run() {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("{error}\n{USAGE}");
            ExitCode::from(2)
        }
    }
}

fn run() -> Result<bool, Box<dyn Error>> {
    let mut arguments = pico_args::Arguments::from_env();
    if let Some(seed) = arguments.opt_value_from_str("--churn")? {
        return churn::run(seed).map(|()| true);
    }
    let seconds = arguments.opt_value_from_str("--seconds")?.unwrap_or(600);
    if let Some(unknown) = arguments.finish().first() {
        return Err(format!("unknown argument {}", unknown.display()).into());
    }
    if seconds < SHORTEST {
        return Err(format!("{seconds} s is too short to fill the caches").into());
    }
    soak(Duration::from_secs(seconds))
}

fn soak(length: Duration) -> Result<bool, Box<dyn Error>> {
    let redis = Redis::start();
    let mut processes = Vec::new();
    for (seed, (name, has_redis)) in PROCESSES.into_iter().enumerate() {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["--churn", &seed.to_string()]).env_clear();
        if has_redis {
            command.env("STAMPEDE_REDIS_URL", redis.url());
        }
        processes.push((name, Process::spawn(&mut command)));
    }

    let burst = length / SAMPLES as u32;
    let mut series = BTreeMap::<(&str, String), Vec<u64>>::new();
    let mut faults = Vec::new();
    for round in 1..=SAMPLES {
        for (_, process) in &processes {
            process.send_line(&burst.as_millis().to_string());
        }
        for (name, process) in &processes {
            let line = process.read_line_within(burst + PATIENCE);
            let line = line.map_err(|error| format!("{name} is stuck or has died: {error}"))?;
            let sample: Sample = serde_json::from_str(&line)?;
            if sample.entries > CAPACITY {
                faults.push(format!("{name} holds {} entries", sample.entries));
            }
            if round % (SAMPLES / 4) == 0 {
                let (calls, evictions) = (sample.calls, sample.evictions);
                let at = (burst * round as u32).as_secs();
                println!("{at:>4} s  {name:<8} {calls:>7} calls {evictions:>7} evictions");
            }
            if round == SAMPLES / 4 && sample.evictions < CAPACITY as u64 {
                faults.push(format!("{name} has not filled its caches while warming up"));
            }
            for (gauge, value) in sample.gauges {
                series.entry((name, gauge)).or_default().push(value);
            }
        }
        for (gauge, field) in [
            ("connections", "connected_clients"),
            ("channels", "pubsubshard_channels"),
        ] {
            let value = redis.info(field).ok_or("Redis has died")?.parse()?;
            let samples = series.entry(("Redis", gauge.into())).or_default();
            samples.push(value);
        }
    }

    println!("\n{:<22}{:>36}", "", "median of each quarter");
    for ((name, gauge), samples) in &series {
        let medians: Vec<_> = samples.chunks(SAMPLES / 4).map(median).collect();
        let columns: String = medians.iter().map(|value| format!("{value:>9}")).collect();
        println!("{name:<9}{gauge:<13}{columns}");
        if gauge == "resident KiB" && length < SETTLED {
            println!("{:<22}(not judged under {} s)", "", SETTLED.as_secs());
        } else if medians[2].max(medians[3]) > medians[1] + leeway(gauge, medians[1]) {
            faults.push(format!("{name}: {gauge} grew"));
        }
    }
    let unexpiring = redis.keys_without_expiry();
    faults.extend(unexpiring.iter().map(|key| format!("{key} has no expiry")));
    faults.iter().for_each(|fault| println!("FAILED: {fault}"));
    if faults.is_empty() {
        println!("\nflat");
    }
    Ok(faults.is_empty())
}

fn median(samples: &[u64]) -> u64 {
    let mut sorted = samples.to_vec();
    sorted.sort_unstable();
    sorted[sorted.len() / 2]
}

/// How far a gauge may rise above its level in the second quarter.
fn leeway(gauge: &str, level: u64) -> u64 {
    match gauge {
        "heap KiB" => level / 20,
        // The allocator keeps what the largest burst needed, which is much for a small process.
        "resident KiB" => (level / 10).max(512),
        _ => 0,
    }
}
