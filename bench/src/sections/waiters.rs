//! The time from the end of one load until the last of its waiters, each a task, has the value.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::{Result, ensure};
use stampede_cached::stampede_cached;
use tokio::sync::{Notify, Semaphore};

use crate::report::{Report, row};
use crate::sample::{all_cores, interleave};
use crate::subjects::{OURS, loads, origin};

/// Holds each load until its herd has gathered.
static GATE: Semaphore = Semaphore::const_new(0);

async fn gated_origin(key: u64) -> u64 {
    GATE.acquire().await.expect("it is never closed").forget();
    origin(&key)
}

#[stampede_cached(ttl = "1h")]
async fn ours(key: u64) -> u64 {
    gated_origin(key).await
}

/// Counts tasks down, and wakes whoever waits for the last.
struct Latch(AtomicUsize, Notify);

impl Latch {
    const fn new() -> Self {
        Self(AtomicUsize::new(0), Notify::const_new())
    }

    fn arrive(&self) {
        if self.0.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.1.notify_one();
        }
    }
}

/// Milliseconds to release a herd of `size` tasks.
async fn release<F>(size: usize, call: impl Fn() -> F) -> Result<f64>
where
    F: Future<Output = u64> + Send + 'static,
{
    static WAITING: Latch = Latch::new();
    static SERVED: Latch = Latch::new();
    WAITING.0.store(size, Ordering::Release);
    SERVED.0.store(size, Ordering::Release);
    let loads_before = loads();
    let tasks = Vec::from_iter((0..size).map(|_| call()).map(|call| {
        tokio::spawn(async move {
            let mut call = std::pin::pin!(call);
            assert!(futures_util::poll!(&mut call).is_pending());
            WAITING.arrive();
            call.await;
            SERVED.arrive();
        })
    }));
    WAITING.1.notified().await;
    let start = Instant::now();
    GATE.add_permits(1);
    SERVED.1.notified().await;
    let elapsed = start.elapsed();
    for task in tasks {
        task.await?;
    }
    ensure!(
        loads() == loads_before + 1,
        "the herd did not share one load"
    );
    Ok(elapsed.as_secs_f64() * 1e3)
}

pub fn run(report: &mut Report, rounds: usize) -> Result<()> {
    let runtime = all_cores()?;
    let moka = &*Box::leak(Box::new(moka::future::Cache::new(1_000)));
    let contenders = [OURS, "moka", "a bare tokio `watch` channel"];
    let mut key = 0;
    let results = interleave(rounds, &contenders, |&name| {
        let mut time = |size| {
            key += 1;
            let key = key;
            runtime.block_on(async {
                match name {
                    OURS => release(size, || ours(key)).await,
                    "moka" => release(size, || moka.get_with(key, gated_origin(key))).await,
                    _ => release_from_channel(size, key).await,
                }
            })
        };
        Ok([time(10_000)?, time(100_000)?])
    })?;
    let rows = contenders.iter().zip(&results);
    report.table(
        "Milliseconds to release the waiters of one load",
        &["cache", "10,000 waiters", "100,000 waiters"],
        &Vec::from_iter(rows.map(|(name, cells)| row(name, cells))),
    );
    Ok(())
}

/// The floor: what the runtime itself takes to wake that many tasks.
async fn release_from_channel(size: usize, key: u64) -> Result<f64> {
    let (sender, receiver) = tokio::sync::watch::channel(0);
    tokio::spawn(async move { sender.send(gated_origin(key).await) });
    release(size, || {
        let mut receiver = receiver.clone();
        async move {
            receiver.changed().await.expect("the load sends its value");
            *receiver.borrow()
        }
    })
    .await
}
