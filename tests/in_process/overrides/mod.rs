//! Overrides in one process. `cached-cli` tests them in a fleet.

mod steering;
mod verifying;

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
const LATENCY: Duration = Duration::from_millis(10);

/// An origin in which every row has the same version.
#[derive(Default)]
struct Table {
    version: AtomicU32,
    reads: AtomicU32,
    running: AtomicU32,
    peak: AtomicU32,
    is_down: AtomicBool,
}

type Db = &'static Table;

impl Table {
    fn new() -> Db {
        Box::leak(Box::default())
    }

    async fn read(&self) -> Result<u32, String> {
        self.reads.fetch_add(1, SeqCst);
        self.peak
            .fetch_max(self.running.fetch_add(1, SeqCst) + 1, SeqCst);
        let version = self.version.load(SeqCst);
        tokio::time::sleep(LATENCY).await;
        self.running.fetch_sub(1, SeqCst);
        match self.is_down.load(SeqCst) {
            true => Err("down".into()),
            false => Ok(version),
        }
    }

    fn edit(&self) {
        self.version.fetch_add(1, SeqCst);
    }

    fn reads(&self) -> u32 {
        self.reads.load(SeqCst)
    }
}
