//! Three shapes of traffic. Each caller is a task of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::sync::Barrier;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior};

use crate::caches::Cache;
use crate::catalogue::{Catalogue, Query};
use crate::tally::Tally;

/// Every caller asks for the best sellers once, at the same moment.
pub async fn herd(db: &Catalogue, cache: &Cache, callers: u32) -> Tally {
    let gate = Arc::new(Barrier::new(callers as usize));
    run(db, callers, |_| {
        let (db, cache, gate) = (db.clone(), cache.clone(), gate.clone());
        async move {
            gate.wait().await;
            let mut tally = Tally::default();
            tally.record(cache.get(&db, Query::BestSellers)).await;
            tally
        }
    })
    .await
}

/// After one request has filled the cache, every caller asks for the best sellers once per `pause`.
pub async fn steady(
    db: &Catalogue,
    cache: &Cache,
    callers: u32,
    pause: Duration,
    length: Duration,
) -> anyhow::Result<Tally> {
    cache.get(db, Query::BestSellers).await?;
    let start = Instant::now();
    let tally = run(db, callers, |caller| {
        let (db, cache) = (db.clone(), cache.clone());
        async move {
            let mut turns = tokio::time::interval_at(start + pause * caller / callers, pause);
            turns.set_missed_tick_behavior(MissedTickBehavior::Skip);
            let mut tally = Tally::default();
            while turns.tick().await < start + length {
                tally.record(cache.get(&db, Query::BestSellers)).await;
            }
            tally
        }
    });
    Ok(tally.await)
}

/// The callers ask for the product pages of `keys`, in order, as fast as they are answered.
pub async fn replay(db: &Catalogue, cache: &Cache, callers: u32, keys: &Arc<[u64]>) -> Tally {
    let next = Arc::new(AtomicUsize::new(0));
    run(db, callers, |_| {
        let (db, cache, keys, next) = (db.clone(), cache.clone(), keys.clone(), next.clone());
        async move {
            let mut tally = Tally::default();
            while let Some(key) = keys.get(next.fetch_add(1, Ordering::Relaxed)) {
                tally.record(cache.get(&db, Query::Product(*key))).await;
            }
            tally
        }
    })
    .await
}

async fn run<F>(db: &Catalogue, callers: u32, caller: impl Fn(u32) -> F) -> Tally
where
    F: Future<Output = Tally> + Send + 'static,
{
    db.take_query_count();
    let tasks: JoinSet<_> = (0..callers).map(caller).collect();
    tasks.join_all().await.into_iter().sum()
}
