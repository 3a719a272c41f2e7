//! What leaves memory, when, and how it is counted: bytes, `idle`, and the causes in `Stats`.

use stampede_cached::{Cache, Removals, depends_on, invalidate_tag};

use crate::support::*;

/// The causes that have a count.
fn causes(removed: Removals) -> Vec<(&'static str, u64)> {
    let counts = removed.by_cause().into_iter();
    counts.filter(|(_, count)| *count > 0).collect()
}

fn stats_of(name: &str) -> stampede_cached::Stats {
    let mut all = stampede_cached::stats().into_iter();
    all.find(|stats| stats.name.ends_with(name)).unwrap()
}

#[tokio::test(start_paused = true)]
async fn what_a_tag_or_a_dependency_has_invalidated_is_freed_within_a_minute() {
    #[stampede_cached(ttl = "forever", key = id, tags = ["shelf"])]
    async fn tagged(id: u32, value: Arc<()>) -> Arc<()> {
        assert!(id < 30_000);
        value
    }
    #[stampede_cached(ttl = "forever")]
    fn settings() {}
    #[stampede_cached(ttl = "forever", key = id)]
    async fn dependent(id: u32, value: Arc<()>) -> Arc<()> {
        match id % 2 {
            0 => settings(),
            _ => depends_on("late"),
        }
        value
    }
    let _guard = isolate();
    let value = Arc::new(());
    for id in 0..15_000 {
        tagged(id, value.clone()).await;
        dependent(id, value.clone()).await;
        // Some get a thread's shortcut.
        tagged(id, value.clone()).await;
    }
    sleep(secs(3600)).await;
    assert_eq!(Arc::strong_count(&value), 30_001);
    invalidate_tag("shelf").await.unwrap();
    invalidate_tag("late").await.unwrap();
    sleep(secs(60)).await;
    assert_eq!(Arc::strong_count(&value), 7_501);
    let name = stats_of("settings").name;
    stampede_cached::invalidate_function(&name).await.unwrap();
    sleep(secs(60)).await;
    assert_eq!(Arc::strong_count(&value), 1);
    assert_eq!(causes(stats_of("tagged").removed), [("tag", 15_000)]);
    let stats = stats_of("dependent");
    assert_eq!(causes(stats.removed), [("dependency", 15_000)]);
    assert_eq!((stats.entries, stats.bytes), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn each_value_that_leaves_counts_once_for_its_cause() {
    #[stampede_cached(ttl = "10s", stale = "1m", capacity = 10, tags = [format!("row:{id}")])]
    async fn get(id: u32) -> u32 {
        id
    }
    let _guard = isolate();
    let mut seen = Removals::default().by_cause();
    let mut news = || {
        let before = std::mem::replace(&mut seen, only_stats().removed.by_cause());
        let changes = seen.iter().zip(before).map(|(a, b)| (a.0, a.1 - b.1));
        Vec::from_iter(changes.filter(|(_, count)| *count > 0))
    };
    herd(4, get).await;
    get(0).refresh().await;
    assert_eq!(news(), []);
    get(0).invalidate().await.unwrap();
    get(0).invalidate().await.unwrap();
    assert_eq!(news(), [("key", 1)]);
    invalidate_tag("row:1").await.unwrap();
    get(1).await;
    assert_eq!(news(), [("tag", 1)]);
    get(0).invalidate_all().await.unwrap();
    assert_eq!(news(), [("function", 3)]);
    // Past `replica_lag`, so that the next values live for their ttl.
    sleep(secs(60)).await;
    herd(12, get).await;
    assert_eq!(news(), [("evicted", 2)]);
    sleep(secs(11)).await;
    get(11).await;
    sleep(secs(1)).await;
    assert_eq!(news(), [("expired", 1)]);
    sleep(secs(100)).await;
    assert_eq!(news(), [("expired", 10)]);
}

#[stampede_cached(ttl = "1h", idle = "10m", key = id)]
async fn session(id: u32, value: Arc<u32>) -> Arc<u32> {
    assert!(id < 1000);
    value
}

#[tokio::test(start_paused = true)]
async fn a_value_that_nobody_reads_leaves_after_idle_and_at_most_a_quarter_later() {
    let _guard = isolate();
    let value = Arc::new(1);
    herd(1000, |id| session(id, value.clone())).await;
    // Too soon after the load to be noted.
    sleep(secs(30)).await;
    herd(1000, |id| session(id, Arc::default())).await;
    sleep(secs(599)).await;
    assert_eq!(Arc::strong_count(&value), 1001);
    sleep(secs(151)).await;
    assert_eq!(Arc::strong_count(&value), 1);
    assert_eq!(causes(only_stats().removed), [("idle", 1000)]);
}

#[tokio::test(start_paused = true)]
async fn calls_and_peeks_keep_a_value_from_going_idle_but_not_past_its_ttl() {
    let _guard = isolate();
    session(1, Arc::new(1)).await;
    for _ in 0..3 {
        sleep(secs(590)).await;
        assert_eq!(*session(1, Arc::new(2)).await, 1);
        sleep(secs(590)).await;
        assert_eq!(session(1, Arc::new(2)).peek().await, Some(Arc::new(1)));
    }
    sleep(secs(61)).await;
    assert_eq!(*session(1, Arc::new(2)).await, 2);
    assert_eq!(causes(only_stats().removed), [("expired", 1)]);
}

#[tokio::test(start_paused = true)]
async fn a_short_idle_holds_in_a_cache_and_in_a_batch() {
    #[stampede_cached(ttl = "forever", idle = "200ms", batch = ids)]
    async fn batch(ids: &[u32]) -> std::collections::HashMap<u32, u32> {
        ids.iter().map(|id| (*id, *id)).collect()
    }
    let _guard = isolate();
    let builder = Cache::<u32, u32, ()>::builder("cache").ttl(Duration::MAX);
    let cache = builder.idle(ms(200)).build().unwrap();
    batch(&[1, 2]).await;
    for round in 0..10 {
        let load = cache.get_or_load(1, move || async move { Ok(round) });
        assert_eq!(load.await, Ok(0));
        batch(&[1]).await;
        sleep(ms(190)).await;
    }
    assert_eq!((stats_of("batch").loads, stats_of("batch").entries), (1, 1));
    sleep(ms(60)).await;
    assert_eq!(causes(stats_of("batch").removed), [("idle", 2)]);
    assert_eq!(causes(stats_of("cache").removed), [("idle", 1)]);
}

#[tokio::test(start_paused = true)]
async fn an_idle_value_is_not_served_while_the_sweeper_cannot_run() {
    #[stampede_cached(ttl = "1h", idle = "1s", key = ())]
    fn get(value: u32) -> u32 {
        value
    }
    let _guard = isolate();
    assert_eq!([get(1), get(2)], [1, 1]);
    // It moves the clock, and is dropped before it lets any task run.
    tokio::time::advance(secs(2)).now_or_never();
    assert_eq!(get(3), 3);
    assert_eq!(causes(only_stats().removed), [("idle", 1)]);
}

#[test]
fn the_builder_refuses_a_size_without_a_unit_and_an_idle_of_zero() {
    let builder = || Cache::<u32, u32, ()>::builder("refused").ttl(secs(1));
    for size in ["64", "", "many", "64 furlongs", "-1MB"] {
        let error = builder().capacity(size.to_owned()).build().err().unwrap();
        assert!(error.to_string().contains(r#""64MiB""#), "{size}: {error}");
    }
    let error = builder().idle(Duration::ZERO).build().err().unwrap();
    assert!(error.to_string().contains("`idle`"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_size_is_the_total_weight_under_a_weigher() {
    #[stampede_cached(ttl = "1h", capacity = "1MiB", weigher = |_| 200 << 10)]
    async fn get(id: u32) -> u32 {
        id
    }
    let _guard = isolate();
    herd(50, get).await;
    assert_eq!(only_stats().entries, 5);
}

/// Its pages are never touched, so it takes little real memory.
fn blob(megabytes: usize) -> Arc<Vec<u8>> {
    Arc::new(vec![0; megabytes << 20])
}

#[tokio::test(start_paused = true)]
async fn values_of_200_kb_stop_at_about_256_mib_and_that_is_logged_once() {
    #[stampede_cached(ttl = "1h")]
    async fn page(id: u32) -> Arc<Vec<u8>> {
        Arc::new(vec![0; 200_000 + id as usize % 2])
    }
    let _guard = isolate();
    let (log, _capturing) = harness::Log::capture(tracing::Level::TRACE);
    for id in 0..3000 {
        page(id).await;
    }
    let stats = only_stats();
    assert!((1300..=1342).contains(&stats.entries), "{stats:?}");
    assert!(
        ((255 << 20)..=(256 << 20)).contains(&stats.bytes),
        "{stats:?}"
    );
    assert_eq!(stats.removed.evicted, 3000 - stats.entries as u64);
    assert_eq!(log.lines_with("256 MiB").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn bytes_never_push_a_function_below_16_entries_and_room_comes_back() {
    #[stampede_cached(ttl = "1h", capacity = "8MiB", key = id)]
    async fn get(id: u32, megabytes: usize) -> Arc<Vec<u8>> {
        blob(megabytes)
    }
    let _guard = isolate();
    let (log, _capturing) = harness::Log::capture(tracing::Level::TRACE);
    for id in 0..40 {
        get(id, 10).await;
    }
    assert_eq!(only_stats().entries, 16);
    for id in 0..40 {
        get(id, 0).invalidate().await.unwrap();
    }
    for id in 100..2100 {
        get(id, 0).await;
    }
    assert_eq!(only_stats().entries, 2000);
    assert_eq!(log.lines_with("WARN"), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_number_bounds_only_entries_and_a_size_only_bytes() {
    #[stampede_cached(ttl = "1h", capacity = 40)]
    async fn counted(id: u32) -> Arc<Vec<u8>> {
        blob(10 + id as usize % 2)
    }
    let _guard = isolate();
    let builder = Cache::<u32, String, ()>::builder("sized").ttl(secs(60));
    let cache = builder.capacity("1 MB").build().unwrap();
    for id in 0..200 {
        counted(id).await;
        cache.set(id, "x".repeat(10_000)).await.unwrap();
    }
    assert_eq!(stats_of("counted").entries, 40);
    assert!((95..100).contains(&stats_of("sized").entries));
}

#[tokio::test(start_paused = true)]
async fn an_old_value_that_is_being_served_is_not_idle() {
    cached!(get, ttl = "1m", idle = "10m", stale_if_error = "1h");
    cached!(kept, ttl = "2h", idle = "10m", stale_if_invalidated = "1h");
    let (_guard, origin) = (isolate(), Origin::instant());
    let first = (get(origin, 0).await, kept(origin, 0).await);
    origin.fail(Failure::Down);
    kept(origin, 0).invalidate().await.unwrap();
    for _ in 0..30 {
        sleep(secs(60)).await;
        assert_eq!((get(origin, 0).await, kept(origin, 0).await), first);
    }
}

#[tokio::test(start_paused = true)]
async fn what_replica_lag_ends_counts_under_the_invalidation_that_began_it() {
    #[stampede_cached(ttl = "1h", tags = [format!("busy:{id}")])]
    async fn inner(id: u32) -> u32 {
        id
    }
    #[stampede_cached(ttl = "1h")]
    async fn outer(id: u32) -> u32 {
        inner(id).await
    }
    let _guard = isolate();
    invalidate_tag("busy:0").await.unwrap();
    inner(1).invalidate().await.unwrap();
    herd(2, outer).await;
    sleep(secs(70)).await;
    assert_eq!(causes(stats_of("inner").removed), [("key", 1), ("tag", 1)]);
    assert_eq!(causes(stats_of("outer").removed), [("dependency", 2)]);
}
