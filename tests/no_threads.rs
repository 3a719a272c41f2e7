//! A program with only cached async functions on tokio, and default features, has no thread of ours.
//! Needs no server.
//!
//! This is a binary of its own, with one test, because it looks at the whole process.
#![cfg(target_os = "linux")]

use std::time::Duration;

use stampede_cached::{invalidate_tag, stampede_cached};

#[stampede_cached(ttl = "1m", stale = "1m", capacity = 100, tags = ["all"])]
async fn double(id: u64) -> u64 {
    tokio::time::sleep(Duration::from_millis(10)).await;
    id * 2
}

/// The threads that are running, but for the one that the `metrics` feature is known to start.
fn threads() -> usize {
    let running = std::fs::read_dir("/proc/self/task").unwrap().count();
    running - usize::from(cfg!(feature = "metrics") && !stampede_cached::stats().is_empty())
}

#[tokio::test(start_paused = true)]
async fn loads_hits_evictions_invalidations_and_sweeps_start_no_thread() {
    let before = threads();
    // At once, since a thread that only sets something up would soon be gone.
    assert_eq!(double(0).peek().await, None);
    assert_eq!(threads(), before);
    for id in 0..1000 {
        assert_eq!([double(id).await, double(id).await], [id * 2; 2]);
        assert_eq!(threads(), before);
    }
    tokio::time::sleep(Duration::from_secs(90)).await;
    double(999).await;
    double(998).invalidate().await.unwrap();
    invalidate_tag("all").await.unwrap();
    double(0).invalidate_all().await.unwrap();
    assert_eq!(threads(), before);
    tokio::time::sleep(Duration::from_secs(600)).await;
    assert_eq!(threads(), before);
}
