//! A table in memory, and functions that read it.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
pub use std::time::Duration;

use futures_util::future::BoxFuture;
pub use harness::{Cluster, Deployment, Proxy, Redis, wait_until};
pub use stampede_cached::testing::isolate;
pub use stampede_cached::*;

pub use crate::simulated::Simulated;

pub const SECOND: Duration = Duration::from_secs(1);

/// Every row starts at 0. Loads read its replica, unless they are told to heed `just_invalidated`.
#[derive(Default)]
pub struct Table {
    primary: Mutex<HashMap<u32, u32>>,
    replica: Mutex<HashMap<u32, u32>>,
    reads: AtomicUsize,
    heeds: AtomicBool,
}

pub type Db = &'static Table;

pub fn db() -> Db {
    Box::leak(Box::default())
}

impl Table {
    pub fn read(&self, id: u32) -> u32 {
        self.reads.fetch_add(1, Relaxed);
        let rows = match self.heeds.load(Relaxed) && just_invalidated() {
            true => &self.primary,
            false => &self.replica,
        };
        rows.lock().unwrap().get(&id).copied().unwrap_or(0)
    }

    pub fn edit(&self, id: u32) {
        self.edit_primary(id);
        self.replicate();
    }

    pub fn edit_primary(&self, id: u32) {
        *self.primary.lock().unwrap().entry(id).or_default() += 1;
    }

    pub fn replicate(&self) {
        (self.replica.lock().unwrap()).clone_from(&self.primary.lock().unwrap());
    }

    pub fn heed_just_invalidated(&self) {
        self.heeds.store(true, Relaxed);
    }

    pub fn reads(&self) -> usize {
        self.reads.load(Relaxed)
    }
}

pub fn row_tag(id: u32) -> String {
    format!("row:{id}")
}

#[stampede_cached(name = "price", ttl = "1h", distributed, skip(db), tags = [row_tag(id)], handle = price_key)]
pub async fn price(db: Db, id: u32) -> u32 {
    db.read(id)
}

#[stampede_cached(name = "offer", ttl = "1h", distributed, skip(db))]
pub async fn offer(db: Db, id: u32) -> u32 {
    price(db, id).await
}

/// Learns its tag late.
#[stampede_cached(name = "listing", ttl = "1h", distributed, skip(db))]
pub async fn listing(db: Db, id: u32) -> u32 {
    depends_on(row_tag(id));
    db.read(id)
}

#[stampede_cached(name = "stocks", ttl = "1h", batch = ids, skip(db), handle = stock_keys)]
pub async fn stocks(db: Db, ids: &[u32]) -> HashMap<u32, u32> {
    ids.iter().map(|id| (*id, db.read(*id))).collect()
}

#[stampede_cached(name = "marker", ttl = "1h")]
async fn marker() {}

/// Returns when `listener` has applied all that is in the log.
pub fn catch_up(listener: &Simulated, speaker: &Simulated) {
    listener.run(async { marker().await });
    speaker.run(async { marker().invalidate().await }).unwrap();
    wait_until("the notices arrive", || {
        listener.run(async { marker().peek().await }).is_none()
    });
}

type Way = fn(u32) -> BoxFuture<'static, Result<(), Error>>;

/// Each way to invalidate a price.
pub const WAYS: [Way; 3] = [
    |id| Box::pin(price_key(id).invalidate()),
    |id| Box::pin(invalidate_tag(row_tag(id))),
    |_| Box::pin(invalidate_function("price")),
];

/// How many scripts the servers have run.
pub fn scripts(redis: &dyn Deployment) -> usize {
    let calls = |line: String| line["calls=".len()..line.find(',')?].parse::<usize>().ok();
    let of = |master: &Redis| {
        let stats: String = master.query(&["INFO", "commandstats"]);
        let lines = stats
            .lines()
            .filter(|line| line.starts_with("cmdstat_eval"));
        let counts = lines.filter_map(|line| calls(line.split_once(':')?.1.into()));
        counts.sum::<usize>()
    };
    redis.masters().into_iter().map(of).sum()
}
