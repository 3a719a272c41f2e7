//! A stampede on a real database, behind a plain ttl cache and then behind each strategy.
//!
//! ```text
//! cargo run --release --package demo
//! cargo run --release --package demo -- --trace FILE
//! ```

mod caches;
mod catalogue;
mod tally;
mod trace;
mod traffic;

use std::collections::HashSet;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;

use crate::caches::Cache;
use crate::catalogue::{CONNECTIONS, Catalogue, POOL_TIMEOUT, Query};

const USAGE: &str = "usage: demo [--trace FILE]

With no argument, sends 5,000 concurrent requests for one expensive query.
--trace FILE replays FILE instead, which holds one key a line, as a whole number.";

const CALLERS: u32 = 5000;
const STEADY_TTL: Duration = Duration::from_millis(1500);
const STEADY_PAUSE: Duration = Duration::from_millis(250);
const STEADY_RUN: Duration = Duration::from_millis(5500);

const TRACE_CALLERS: u32 = 256;
/// Outlasts a replay, so that its figures come from the trace and not from the machine's speed.
const TRACE_TTL: Duration = Duration::from_secs(3600);

#[tokio::main]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> anyhow::Result<()> {
    let args: Vec<_> = std::env::args_os().skip(1).collect();
    match args.as_slice() {
        [] => stampede().await?,
        [flag, file] if flag == "--trace" => replay(Path::new(file)).await?,
        [flag] if flag == "--help" || flag == "-h" => println!("{USAGE}"),
        _ => bail!("cannot use the arguments {args:?}\n{USAGE}"),
    }
    Ok(())
}

async fn stampede() -> anyhow::Result<()> {
    caches::set_ttl(STEADY_TTL);
    let db = Catalogue::fill().await?;
    let began = std::time::Instant::now();
    db.run(Query::BestSellers).await?;
    println!(
        "The best-sellers query takes {:.0?} on its own.",
        began.elapsed()
    );
    println!(
        "The pool has {CONNECTIONS} connections; a request fails after {POOL_TIMEOUT:?} without one."
    );

    println!("\nCold: {CALLERS} requests at once.");
    tally::print_heading(false);
    for cache in Cache::all() {
        let tally = traffic::herd(&db, &cache, CALLERS).await;
        tally.print_row(cache.name(), db.take_query_count(), false);
    }

    println!(
        "\nAcross expiries: a ttl of {STEADY_TTL:?}; {CALLERS} callers ask every {STEADY_PAUSE:?} for {STEADY_RUN:?}."
    );
    tally::print_heading(false);
    for cache in Cache::all() {
        let tally = traffic::steady(&db, &cache, CALLERS, STEADY_PAUSE, STEADY_RUN).await?;
        tally.print_row(cache.name(), db.take_query_count(), false);
    }
    println!("\nqueries: reached the database. waited: not answered at once from the cache.");
    println!("failed: got no connection in time, so its query never ran.");
    println!("\"xfetch\" renews a hot key several load times early, so it has more expiries.");
    println!("\"lock\" has no Redis here, so it coalesces within this process.");
    Ok(())
}

async fn replay(file: &Path) -> anyhow::Result<()> {
    let keys: Arc<[u64]> = trace::read(file)?.into();
    caches::set_ttl(TRACE_TTL);
    let db = Catalogue::fill().await?;
    let distinct = keys.iter().collect::<HashSet<_>>().len();
    println!(
        "{} requests for {distinct} product pages, {TRACE_CALLERS} at a time.\n",
        keys.len()
    );
    tally::print_heading(true);
    for cache in Cache::all() {
        let tally = traffic::replay(&db, &cache, TRACE_CALLERS, &keys).await;
        tally.print_row(cache.name(), db.take_query_count(), true);
    }
    println!("\nqueries: reached the database. hit ratio: answered at once from the cache.");
    Ok(())
}
