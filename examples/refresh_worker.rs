//! One worker process does all the recomputing, on a timer. The servers only read, so no request
//! ever waits for the origin.
//!
//! `cargo run --features redis --example refresh_worker` starts its own `redis-server`, a worker
//! and two servers.

use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;
use std::{env, process};

use anyhow::{Result, ensure};
use harness::{Deployment, Process, Redis};
use serde::{Deserialize, Serialize};
use stampede_cached::{Config, stampede_cached, stats, warm};

const REGIONS: [&str; 3] = ["north", "south", "west"];
const PERIOD: Duration = Duration::from_millis(500);

#[derive(Clone, Serialize, Deserialize)]
struct Ranking {
    edition: u32,
    computed_by: u32,
}

/// The ttl is how long the servers can do without the worker. With no copies in memory, they see
/// each new value at once.
#[stampede_cached(name = "ranking", ttl = "1m", distributed, capacity = 0)]
async fn ranking(region: &str) -> Ranking {
    static COMPUTED: AtomicU32 = AtomicU32::new(0);
    tokio::time::sleep(Duration::from_millis(region.len() as u64)).await;
    let edition = COMPUTED.fetch_add(1, Ordering::Relaxed) / REGIONS.len() as u32 + 1;
    Ranking {
        edition,
        computed_by: process::id(),
    }
}

/// More workers could run for safety: each ranking would still be computed once in a period.
async fn worker() {
    let mut timer = tokio::time::interval(PERIOD);
    timer.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        timer.tick().await;
        // A value's age counts from the end of its load, so ask for a little less than the period.
        let report = warm(REGIONS.map(ranking))
            .older_than(PERIOD.mul_f64(0.8))
            .await;
        if report.failed > 0 {
            eprintln!("{} rankings keep their old value", report.failed);
        }
    }
}

async fn server() {
    let (mut last, mut seen) = (0, 0);
    while seen < 3 {
        // `peek` never loads. Until the worker's first round, a real server would answer 503.
        if let Some(Ranking {
            edition,
            computed_by,
        }) = ranking("north").peek().await
            && edition != last
        {
            println!("reads edition {edition}, computed by process {computed_by}");
            (last, seen) = (edition, seen + 1);
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    println!(
        "ran {} loads",
        stats().iter().map(|function| function.loads).sum::<u64>()
    );
}

#[tokio::main]
async fn main() -> Result<()> {
    let Some(role) = env::args().nth(1) else {
        return demonstrate();
    };
    ensure!(
        role == "worker" || role == "server",
        "the role is `worker` or `server`, not `{role}`"
    );
    Config::from_env()?.install().await?;
    if role == "worker" {
        worker().await
    } else {
        server().await
    }
    Ok(())
}

fn demonstrate() -> Result<()> {
    let (redis, program) = (Redis::start(), env::current_exe()?);
    let start = |role| {
        Process::spawn(
            Command::new(&program)
                .arg(role)
                .env("STAMPEDE_REDIS_URL", redis.url()),
        )
    };
    let (worker, servers) = (start("worker"), [start("server"), start("server")]);
    println!("the worker is process {}", worker.id());
    for server in &servers {
        for line in server.lines() {
            println!("server {} {line}", server.id());
        }
        ensure!(server.wait().success(), "a server failed");
    }
    Ok(())
}
