//! Guarantee 6: `capacity`, `weigher`, and what the store keeps and frees.

use crate::support::*;

cached!(hundred, ttl = "1h", capacity = 100);

async fn cached_among(origin: Origin, ids: std::ops::Range<u32>) -> usize {
    let values = join_all(ids.map(|id| async move { hundred(origin, id).peek().await })).await;
    values.into_iter().flatten().count()
}

#[tokio::test(start_paused = true)]
async fn as_many_keys_as_the_capacity_all_stay_and_no_more() {
    let _guard = isolate();
    let origin = Origin::instant();
    herd(100, |id| hundred(origin, id)).await;
    assert_eq!(cached_among(origin, 0..100).await, 100);
    for id in 100..1000 {
        hundred(origin, id).await.unwrap();
        assert!(only_stats().entries <= 100);
    }
    assert_eq!(cached_among(origin, 0..1000).await, 100);
    assert_eq!(only_stats().evictions, 900);
}

#[tokio::test(start_paused = true)]
async fn the_default_capacity_is_a_hundred_thousand() {
    #[stampede_cached(ttl = "1h")]
    async fn get(id: u32) -> u32 {
        id
    }
    let _guard = isolate();
    for id in 0..101_000 {
        get(id).set(id).await.unwrap();
    }
    assert_eq!(only_stats().entries, 100_000);
}

#[tokio::test(start_paused = true)]
async fn a_scan_does_not_push_out_keys_that_are_read_often() {
    let _guard = isolate();
    let origin = Origin::instant();
    for _ in 0..5 {
        herd(50, |id| hundred(origin, id)).await;
    }
    for id in 1000..2000 {
        hundred(origin, id).await.unwrap();
    }
    assert!(cached_among(origin, 0..50).await >= 45);
}

#[tokio::test(start_paused = true)]
async fn a_new_working_set_replaces_the_old_one() {
    let _guard = isolate();
    let origin = Origin::instant();
    for first in [0, 1000] {
        for _ in 0..30 {
            herd(80, |id| hundred(origin, first + id)).await;
        }
    }
    assert_eq!(cached_among(origin, 1000..1080).await, 80);
}

#[tokio::test(start_paused = true)]
async fn a_capacity_of_one_keeps_the_last_value_and_zero_only_coalesces() {
    cached!(one, ttl = "1h", capacity = 1);
    cached!(zero, ttl = "1h", capacity = 0);
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    for id in 1..=3 {
        assert_eq!(
            [one(origin, id).await, one(origin, id).await],
            [Ok(id), Ok(id)]
        );
    }
    for load in 4..=5 {
        assert_all(herd(10, |_| zero(origin, 1)).await, Ok(load));
    }
}

#[stampede_cached(ttl = "1h", capacity = 1000, weigher = Vec::len, key = id)]
async fn blob(id: u32, len: usize) -> Vec<u8> {
    vec![id as u8; len]
}

async fn weight_among(ids: std::ops::Range<u32>) -> usize {
    let values = join_all(ids.map(|id| async move { blob(id, 0).peek().await })).await;
    values.iter().flatten().map(Vec::len).sum()
}

#[tokio::test(start_paused = true)]
async fn a_weigher_bounds_the_total_weight() {
    let _guard = isolate();
    for id in 0..200 {
        blob(id, 10 + id as usize % 90).await;
    }
    assert!((800..=1000).contains(&weight_among(0..200).await));
}

#[tokio::test(start_paused = true)]
async fn a_replaced_value_is_weighed_anew() {
    let _guard = isolate();
    herd(10, |id| blob(id, 10)).await;
    for _ in 0..100 {
        blob(0, 500).refresh().await;
    }
    assert_eq!(weight_among(0..10).await, 590);
    herd(10, |id| blob(id, 300).refresh()).await;
    assert!(weight_among(0..10).await <= 1000);
}

#[tokio::test(start_paused = true)]
async fn a_value_heavier_than_the_capacity_is_returned_and_displaces_only_its_predecessor() {
    let _guard = isolate();
    herd(10, |id| blob(id, 10)).await;
    assert_eq!(blob(0, 5000).refresh().await.len(), 5000);
    assert_eq!(blob(0, 0).peek().await, None);
    assert_eq!(weight_among(0..10).await, 90);
}

#[tokio::test(start_paused = true)]
async fn weights_of_zero_and_of_the_maximum_keep_the_bound() {
    cached!(huge, ttl = "1h", capacity = 1000, weigher = |_| usize::MAX);
    let _guard = isolate();
    herd(3000, |id| blob(id, 0)).await;
    herd(10, |id| huge(Origin::instant(), id)).await;
    assert!(
        stampede_cached::stats()
            .iter()
            .map(|stats| stats.entries)
            .sum::<usize>()
            <= 1000
    );
}

#[tokio::test(start_paused = true)]
async fn remembered_failures_count_towards_the_capacity() {
    #[stampede_cached(ttl = "1h", capacity = 100, error_ttl = "1h", key = id)]
    async fn fail(id: u32, error: Arc<u32>) -> Result<u32, Arc<u32>> {
        if id < *error { Err(error) } else { Ok(id) }
    }
    let _guard = isolate();
    let error = Arc::new(u32::MAX);
    for id in 0..5000 {
        fail(id, error.clone()).await.unwrap_err();
    }
    sleep(secs(10)).await;
    assert!(
        Arc::strong_count(&error) <= 201,
        "{}",
        Arc::strong_count(&error)
    );
}

#[stampede_cached(ttl = "1m", stale = "1m", key = id, tags = ["held"])]
async fn hold(id: u32, value: Arc<()>) -> Arc<()> {
    assert!(id < 1000);
    value
}

#[tokio::test(start_paused = true)]
async fn expired_values_are_freed_although_nobody_calls() {
    let _guard = isolate();
    let value = Arc::new(());
    herd(1000, |id| hold(id, value.clone())).await;
    sleep(secs(119)).await;
    assert_eq!(Arc::strong_count(&value), 1001);
    sleep(secs(120)).await;
    assert_eq!((Arc::strong_count(&value), only_stats().entries), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn invalidated_values_are_freed_long_before_their_expiry() {
    let _guard = isolate();
    let value = Arc::new(());
    herd(1000, |id| hold(id, value.clone())).await;
    hold(0, Arc::default()).invalidate_all().await.unwrap();
    sleep(secs(30)).await;
    assert_eq!((Arc::strong_count(&value), only_stats().entries), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn evicted_values_are_freed_at_once() {
    #[stampede_cached(ttl = "1h", capacity = 1000, key = id)]
    async fn keep(id: u32, value: Arc<()>) -> Arc<()> {
        assert!(id < 1020);
        value
    }
    let _guard = isolate();
    let value = Arc::new(());
    herd(1000, |id| keep(id, value.clone())).await;
    sleep(secs(2)).await;
    for id in 1000..1020 {
        keep(id, value.clone()).await;
        tokio::task::yield_now().await;
    }
    assert_eq!(Arc::strong_count(&value), 1001);
}

#[tokio::test(start_paused = true)]
async fn a_brief_value_is_freed_in_time_after_the_sweeper_has_collected_and_gone_back_to_sleep() {
    #[stampede_cached(ttl = lifetime, key = id)]
    async fn keep(id: u32, lifetime: Duration, value: Arc<()>) -> Arc<()> {
        assert!(id < 3);
        value
    }
    let _guard = isolate();
    let (value, hour) = (Arc::new(()), secs(3600));
    keep(0, hour, Arc::default()).await;
    keep(1, hour, value.clone()).await;
    keep(1, hour, Arc::default()).invalidate().await.unwrap();
    sleep(secs(5)).await;
    assert_eq!(Arc::strong_count(&value), 1);
    keep(2, secs(2), value.clone()).await;
    assert_eq!(Arc::strong_count(&value), 2);
    sleep(secs(6)).await;
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn a_call_stays_small_however_large_the_body_is() {
    async fn large(id: u64) -> u64 {
        let buffer = [id as u8; 16 * 1024];
        tokio::task::yield_now().await;
        std::hint::black_box(&buffer).len() as u64
    }
    #[stampede_cached(ttl = "1m")]
    async fn spawned(id: u64) -> u64 {
        large(id).await
    }
    #[stampede_cached(ttl = "1m", inline)]
    async fn inline(id: u64) -> u64 {
        large(id).await
    }
    assert!(size_of_val(&large(1)) >= 16 * 1024);
    let sizes = [size_of_val(&spawned(1)), size_of_val(&inline(1))];
    assert!(sizes.iter().all(|size| *size <= 256), "{sizes:?}");
}
