//! Guarantees 1 and 2 between real threads, where a step can fall inside another.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn threads_that_chase_each_other_over_cold_keys_load_each_once() {
    cached!(spawned, ttl = "1h");
    cached!(inline, ttl = "1h", inline);
    let _guard = isolate();
    for_each!(get in [spawned, inline] {
        let origin = Origin::instant();
        let seen = herd(8, |_| async move {
            let mut values = Vec::new();
            for id in 0..5000 {
                values.push(get(origin, id).await);
            }
            values
        })
        .await;
        assert_eq!(origin.loads(), 5000);
        assert!(seen.iter().all(|values| *values == seen[0]));
    });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_reader_gets_a_version_older_than_the_last_finished_invalidation() {
    const VERSIONS: u32 = 4000;
    static SOURCE: AtomicU32 = AtomicU32::new(0);
    static INVALIDATED: AtomicU32 = AtomicU32::new(0);
    #[stampede_cached(ttl = "1h", tags = ["version"])]
    async fn version() -> u32 {
        let version = SOURCE.load(SeqCst);
        tokio::task::yield_now().await;
        version
    }
    async fn read() -> u32 {
        let floor = INVALIDATED.load(SeqCst);
        let seen = version().await;
        assert!(
            seen >= floor,
            "got version {seen} after {floor} was announced"
        );
        tokio::task::yield_now().await;
        floor
    }
    let _guard = isolate();
    let readers = herd(6, |_| async { while read().await < VERSIONS {} });
    let writer = spawn(async {
        for next in 1..=VERSIONS {
            SOURCE.store(next, SeqCst);
            match next % 5 {
                0 => version().invalidate_all().await.unwrap(),
                1 => stampede_cached::invalidate_tag("version").await.unwrap(),
                2 => version().set(next).await.unwrap(),
                _ => version().invalidate().await.unwrap(),
            }
            INVALIDATED.store(next, SeqCst);
            for _ in 0..next % 3 {
                tokio::task::yield_now().await;
            }
        }
    });
    tokio::join!(readers, writer);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn readers_get_their_own_keys_value_while_entries_are_evicted_and_replaced() {
    #[stampede_cached(ttl = "1h", capacity = 16)]
    async fn spell(id: u32) -> String {
        id.to_string().repeat(10)
    }
    let _guard = isolate();
    herd(8, |reader| async move {
        for step in 0..4000 {
            let id = (step * (reader + 1)) % 24;
            match step % 50 {
                0 => spell(id).invalidate().await.unwrap(),
                1 => drop(spell(id).refresh().now_or_never()),
                2 if reader == 0 => spell(id).invalidate_all().await.unwrap(),
                _ => assert_eq!(spell(id).await, id.to_string().repeat(10)),
            }
        }
    })
    .await;
    assert!(only_stats().entries <= 16);
}
