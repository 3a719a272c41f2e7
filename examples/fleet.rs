//! Twenty processes, with 250 callers each, ask for one cold key. How many of them load it, and how
//! soon do the others have the value?
//!
//! `cargo run --release --features redis --example fleet` starts its own `redis-server`.

use std::process::Command;
use std::sync::Mutex;
use std::time::{Duration, SystemTime};
use std::{env, io, thread};

use anyhow::Result;
use futures_util::future::try_join_all;
use harness::redis::{self, Connection, TypedCommands};
use harness::{Deployment, Process, Redis};
use serde::{Deserialize, Serialize};
use stampede_cached::{Config, stampede_cached};

const PROCESSES: usize = 20;
const CALLERS: usize = 250;
const ROUNDS: u32 = 21;
const LOAD_TIME: Duration = Duration::from_millis(50);
const POLL: Duration = Duration::from_millis(50);
/// Processes arrive this far apart, all during the load. If they came at once, their polls would
/// fall together with the end of the load.
const STAGGER: Duration = Duration::from_millis(2);

#[stampede_cached(ttl = "1m")]
async fn in_process(id: u32) -> u32 {
    query(id).await
}

#[stampede_cached(name = "product", ttl = "1m", distributed)]
async fn distributed(id: u32) -> u32 {
    query(id).await
}

/// The usual hand-written lock. It has the same in-process cache in front, so only one caller in
/// each process polls.
#[stampede_cached(ttl = "1m", skip(redis), inline)]
async fn polling(redis: &Mutex<Connection>, id: u32) -> u32 {
    let (key, lock) = (format!("value:{id}"), format!("lock:{id}"));
    loop {
        if let Some(value) = redis.lock().unwrap().get_int(&key).unwrap() {
            return value as u32;
        }
        let take = redis::cmd("SET")
            .arg(&[&lock, "held", "NX", "EX", "5"])
            .to_owned();
        if take.query(&mut *redis.lock().unwrap()).unwrap() {
            let value = query(id).await;
            redis.lock().unwrap().set_ex(&key, value, 60).unwrap();
            return value;
        }
        tokio::time::sleep(POLL).await;
    }
}

/// When each of this process's loads ended.
static LOADS: Mutex<Vec<SystemTime>> = Mutex::new(Vec::new());

async fn query(id: u32) -> u32 {
    tokio::time::sleep(LOAD_TIME).await;
    LOADS.lock().unwrap().push(SystemTime::now());
    id
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Cache {
    InProcess,
    Distributed,
    Polling,
}

/// One process's part in one round.
#[derive(Serialize, Deserialize)]
struct Report {
    loads: Vec<SystemTime>,
    answers: Vec<SystemTime>,
}

fn main() -> Result<()> {
    if let Some(url) = env::args().nth(1) {
        return member(&url);
    }
    let redis = Redis::start();
    let mut command = Command::new(env::current_exe()?);
    command.arg(redis.url());
    let fleet = [(); PROCESSES].map(|()| Process::spawn(&mut command));
    for process in &fleet {
        process.read_line();
    }

    println!(
        "{PROCESSES} processes with {CALLERS} callers each ask for a cold key that loads in {LOAD_TIME:?}."
    );
    println!(
        "Over {ROUNDS} keys: the most loads of one, and the time from the end of the load until"
    );
    println!("a caller in another process has the value.\n");
    println!("{:<32}{:>6}{:>10}{:>10}", "", "loads", "median", "p99");
    compare("without `distributed`", Cache::InProcess, &fleet)?;
    compare("with `distributed`", Cache::Distributed, &fleet)?;
    compare(
        &format!("SET NX lock, polled every {POLL:?}"),
        Cache::Polling,
        &fleet,
    )
}

fn compare(title: &str, cache: Cache, fleet: &[Process]) -> Result<()> {
    let (mut most_loads, mut delays) = (0, Vec::new());
    for id in 0..ROUNDS {
        for process in fleet {
            process.send_line(&serde_json::to_string(&(cache, id))?);
            thread::sleep(STAGGER);
        }
        let mut reports = Vec::<Report>::new();
        for process in fleet {
            reports.push(serde_json::from_str(&process.read_line())?);
        }
        let loads: Vec<_> = reports.iter().flat_map(|report| &report.loads).collect();
        most_loads = most_loads.max(loads.len());
        for report in reports.iter().filter(|report| report.loads.is_empty()) {
            delays.extend(
                report
                    .answers
                    .iter()
                    .map(|at| at.duration_since(*loads[0]).unwrap_or_default()),
            );
        }
    }
    delays.sort();
    let percentile = |percent: usize| match delays.get(delays.len() * percent / 100) {
        Some(delay) => format!("{:.1} ms", delay.as_secs_f64() * 1000.0),
        None => "-".into(),
    };
    println!(
        "{title:<32}{most_loads:>6}{:>10}{:>10}",
        percentile(50),
        percentile(99)
    );
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn member(url: &str) -> Result<()> {
    // The whole fleet shares one machine's cores, which must not pass for a Redis outage.
    Config::new()
        .redis(url)
        .timeout(Duration::from_secs(5))
        .install()
        .await?;
    let redis = &*Box::leak(Box::new(Mutex::new(
        redis::Client::open(url)?.get_connection()?,
    )));
    println!("ready");

    for order in io::stdin().lines() {
        let (cache, id): (Cache, u32) = serde_json::from_str(&order?)?;
        let call = move || async move {
            let value = match cache {
                Cache::InProcess => in_process(id).await,
                Cache::Distributed => distributed(id).await,
                Cache::Polling => polling(redis, id).await,
            };
            assert_eq!(value, id);
            SystemTime::now()
        };
        let callers: Vec<_> = (0..CALLERS).map(|_| tokio::spawn(call())).collect();
        // The cores are shared, so collecting and reporting wait until the others have their values.
        tokio::time::sleep(LOAD_TIME * 3).await;
        let answers = try_join_all(callers).await?;
        let loads = std::mem::take(&mut *LOADS.lock().unwrap());
        println!("{}", serde_json::to_string(&Report { loads, answers })?);
    }
    Ok(())
}
