//! One process of the fleet. It runs traffic until its input ends.

mod functions;
mod source;
mod traffic;

use std::error::Error;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use source::Source;
pub use source::maker_in;
use stampede_cached::{Config, stats};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::history::{Event, Heartbeat, now};
use crate::policy::{Function, REPLICA_LAG, SHARE, TIMEOUT, WORKERS, ms};

/// Calls start on a timer and not when others end, so a slow key does not thin out the traffic.
const CALLS_PER_BEAT: usize = 7;

/// A line of input asks for a `burst`, or else for a slow load, which a line of output announces.
#[tokio::main(flavor = "current_thread")]
pub async fn run(folder: &Path, seed: u64) -> Result<(), Box<dyn Error>> {
    let source = Source::new(&folder.join("journals"), folder.join("rows"), seed);
    let source: &'static Source = Box::leak(Box::new(source));
    let process = std::process::id();
    let mut heartbeat = Heartbeat::new(Some(process));
    tokio::spawn(async move {
        loop {
            sleep(Heartbeat::PERIOD).await;
            heartbeat.beat(&source.journal);
        }
    });
    let config = Config::from_env()?.timeout(TIMEOUT);
    config.replica_lag(REPLICA_LAG).install().await?;
    functions::DATABASE.set_max_fleet_loads(SHARE * WORKERS);
    source.journal.note(&Event::Joined { process, at: now() });
    tokio::spawn(async move {
        loop {
            sleep(ms(500)).await;
            for stats in stats() {
                let function = Function::named(&stats.name).expect("it is one of ours");
                let (entries, bad_entries) = (stats.entries, stats.bad_entries);
                source.journal.note(&Event::Stats {
                    process,
                    function,
                    entries,
                    bad_entries,
                });
            }
        }
    });
    let input = std::thread::spawn(|| {
        for line in std::io::stdin().lines().map_while(Result::ok) {
            match &*line {
                "burst" => source.wants_burst.store(true, Relaxed),
                _ => source.wants_target.store(true, Relaxed),
            }
        }
    });

    let (mut beats, mut running) = (interval(Heartbeat::PERIOD), JoinSet::new());
    beats.set_missed_tick_behavior(MissedTickBehavior::Skip);
    while !input.is_finished() {
        beats.tick().await;
        for _ in 0..CALLS_PER_BEAT {
            running.spawn(traffic::next(source));
        }
        if source.wants_burst.swap(false, Relaxed) {
            traffic::burst(source).for_each(|call| drop(running.spawn(call)));
        }
        while let Some(ended) = running.try_join_next() {
            ended?;
        }
    }
    running.join_all().await;
    source.stop_changing().await;
    // A stall is recorded by the beat that follows it.
    sleep(Heartbeat::PERIOD * 2).await;
    source.journal.flush();
    Ok(())
}
