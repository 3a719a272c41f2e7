//! One process of the fleet. It runs traffic until its input ends.

mod functions;
mod origin;
mod traffic;

use std::error::Error;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use origin::Origin;
pub use origin::maker_in;
use stampede_cached::{Config, stats};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::history::{Event, Heartbeat};
use crate::policy::{Function, TIMEOUT, ms};

/// Calls start on a timer and not when others end, so a slow key does not thin out the traffic.
const CALLS_PER_BEAT: usize = 7;

/// Each line of input asks for a slow load, which is announced by a line of output.
#[tokio::main(flavor = "current_thread")]
pub async fn run(folder: &Path, seed: u64) -> Result<(), Box<dyn Error>> {
    let origin = Origin::new(&folder.join("journals"), folder.join("rows"), seed);
    let origin: &'static Origin = Box::leak(Box::new(origin));
    let process = std::process::id();
    let mut heartbeat = Heartbeat::new(Some(process));
    tokio::spawn(async move {
        loop {
            sleep(Heartbeat::PERIOD).await;
            heartbeat.beat(&origin.journal);
        }
    });
    Config::from_env()?.timeout(TIMEOUT).install().await?;
    tokio::spawn(async move {
        loop {
            sleep(ms(500)).await;
            for stats in stats() {
                let function = Function::named(&stats.name).expect("it is one of ours");
                let (entries, bad_entries) = (stats.entries, stats.bad_entries);
                origin.journal.note(&Event::Stats {
                    process,
                    function,
                    entries,
                    bad_entries,
                });
            }
        }
    });
    let input = std::thread::spawn(|| {
        for _ in std::io::stdin().lines() {
            origin.wants_target.store(true, Relaxed);
        }
    });

    let (mut beats, mut running) = (interval(Heartbeat::PERIOD), JoinSet::new());
    beats.set_missed_tick_behavior(MissedTickBehavior::Skip);
    while !input.is_finished() {
        beats.tick().await;
        for _ in 0..CALLS_PER_BEAT {
            running.spawn(traffic::next(origin));
        }
        while let Some(ended) = running.try_join_next() {
            ended?;
        }
    }
    running.join_all().await;
    // A stall is recorded by the beat that follows it.
    sleep(Heartbeat::PERIOD * 2).await;
    origin.journal.flush();
    Ok(())
}
