//! `stale_if_invalidated`: after an invalidation, callers get the old value while one load runs.

use std::collections::BTreeMap;

use stampede_cached::{Cache, Config, Override, invalidate_tag};

use crate::support::*;

const LOAD: Duration = ms(200);

cached!(
    board,
    ttl = "1h",
    stale_if_invalidated = "2s",
    tags = ["scores"]
);

#[stampede_cached(ttl = "1h", replica_lag = "0s")]
async fn season() {}

#[stampede_cached(ttl = "1h", stale_if_invalidated = "2s", skip(origin), tags = ["scores"])]
async fn table(origin: Origin) -> u32 {
    season().await;
    origin.value().await
}

#[derive(Clone, Copy, Debug)]
enum By {
    Key,
    Function,
    Tag,
    Dependency,
}

const WAYS: [By; 4] = [By::Key, By::Function, By::Tag, By::Dependency];

async fn invalidate(by: By, origin: Origin) {
    match by {
        By::Key => table(origin).invalidate().await,
        By::Function => table(origin).invalidate_all().await,
        By::Tag => invalidate_tag("scores").await,
        By::Dependency => season().invalidate().await,
    }
    .unwrap();
}

async fn without_replicas() {
    let config = Config::new().replica_lag(Duration::ZERO);
    config.install().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn after_any_invalidation_callers_get_the_old_value_while_one_load_runs() {
    for by in WAYS {
        let _guard = isolate();
        let origin = Origin::taking(LOAD);
        table(origin).await;
        invalidate(by, origin).await;
        assert_eq!(table(origin).peek().await, None, "{by:?}");
        let (results, took) = timed(herd(100, |_| served(table(origin).detailed()))).await;
        assert_all(results, (1, Source::Stale));
        assert_eq!(took, Duration::ZERO, "{by:?}");
        sleep(LOAD + ms(1)).await;
        assert_eq!(served(table(origin).detailed()).await, (2, Source::Memory));
        assert_eq!(origin.loads(), 2, "{by:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_invalidated_a_hundred_times_a_second_keeps_nobody_waiting() {
    for by in WAYS {
        let _guard = isolate();
        let origin = Origin::taking(LOAD);
        table(origin).await;
        for _ in 0..3000 {
            invalidate(by, origin).await;
            let (load, took) = timed(table(origin)).await;
            assert_eq!(took, Duration::ZERO, "{by:?}");
            let age = origin.starts()[load as usize - 1].elapsed();
            assert!(age <= LOAD * 2 + ms(20), "{by:?}: {age:?}");
            sleep(ms(10)).await;
        }
        assert_eq!(origin.peak(), 1, "{by:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn from_a_cold_start_too_it_settles_to_one_load_at_a_time() {
    let _guard = isolate();
    let origin = Origin::taking(LOAD);
    for round in 0..300 {
        invalidate(By::Key, origin).await;
        let caller = spawn(timed(table(origin)));
        if round > 50 {
            assert_eq!(caller.await.1, Duration::ZERO);
            assert!(origin.running() <= 1);
        }
        sleep(ms(10)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn further_invalidations_extend_nothing() {
    for by in WAYS {
        let _guard = isolate();
        let origin = Origin::instant();
        table(origin).await;
        origin.set_latency(secs(5));
        invalidate(by, origin).await;
        sleep(ms(1999)).await;
        for again in WAYS {
            invalidate(again, origin).await;
        }
        assert_eq!(table(origin).await, 1, "{by:?}");
        sleep(ms(1)).await;
        assert_eq!(table(origin).await, 2, "{by:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_overruled_value_is_served_only_while_its_load_began_recently() {
    let _guard = isolate();
    let origin = Origin::taking(ms(1500));
    let first = start(table(origin)).await;
    invalidate(By::Key, origin).await;
    assert_eq!(first.await, 1);
    assert_eq!(served(table(origin).detailed()).await, (1, Source::Stale));
    sleep(ms(500)).await;
    assert_eq!(served(table(origin).detailed()).await, (2, Source::Joined));
}

#[tokio::test(start_paused = true)]
async fn a_cached_body_waits_for_the_new_value() {
    #[stampede_cached(ttl = "1h", skip(origin))]
    async fn page(origin: Origin) -> u32 {
        table(origin).await
    }
    let _guard = isolate();
    let origin = Origin::taking(LOAD);
    assert_eq!(page(origin).await, 1);
    invalidate(By::Key, origin).await;
    assert_eq!(table(origin).await, 1);
    assert_eq!(page(origin).await, 2);
    invalidate(By::Key, origin).await;
    assert_eq!(page(origin).bypass().await, 3);
}

#[tokio::test(start_paused = true)]
async fn the_values_made_from_one_setting_reload_with_no_reader_waiting() {
    const VALUES: u32 = 2000;
    #[stampede_cached(ttl = "1h", skip(origin))]
    async fn settings(origin: Origin) -> u32 {
        origin.value().await
    }
    #[stampede_cached(ttl = "1h", stale_if_invalidated = "2s", max_loads = 100, key = id)]
    async fn product(origin: Origin, id: u32) -> u32 {
        sleep(ms(10)).await;
        settings(origin).await + id
    }
    let _guard = isolate();
    without_replicas().await;
    let origin = Origin::taking(LOAD);
    let read_all = || {
        timed(herd(VALUES, |id| {
            product(origin, id).map(move |it| it - id)
        }))
    };
    read_all().await;
    settings(origin).invalidate().await.unwrap();
    for expected in [1, 2] {
        let (values, took) = read_all().await;
        assert_all(values, expected);
        assert_eq!(took, Duration::ZERO);
        sleep(secs(1)).await;
    }
    assert_eq!(origin.loads(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_failing_origin_is_asked_with_pauses_and_the_old_value_ends_on_time() {
    let _guard = isolate();
    let origin = Origin::instant();
    board(origin, 1).await.unwrap();
    origin.fail(Failure::Down);
    board(origin, 1).invalidate().await.unwrap();
    for _ in 0..200 {
        assert_eq!(board(origin, 1).await, Ok(1));
        sleep(ms(10)).await;
    }
    assert!(origin.loads() <= 6, "{}", origin.loads());
    assert_eq!(board(origin, 1).await, Err(Failure::Down));
}

#[tokio::test(start_paused = true)]
async fn it_does_not_outlast_the_ttl_or_an_override_and_its_memory_is_freed() {
    cached!(brief, ttl = "1s", stale_if_invalidated = "1m");
    cached!(
        named,
        name = "named",
        ttl = "1h",
        stale_if_invalidated = "1m"
    );
    let _guard = isolate();
    let origin = Origin::instant();
    brief(origin, 1).await.unwrap();
    brief(origin, 1).invalidate().await.unwrap();
    sleep(secs(1)).await;
    assert_eq!(brief(origin, 1).await, Ok(2));

    assert_eq!(named(origin, 1).await, Ok(3));
    Override::new("named").off().apply(secs(1)).await.unwrap();
    sleep(secs(2)).await;
    assert_eq!(named(origin, 1).await, Ok(4));

    named(origin, 1).invalidate().await.unwrap();
    sleep(secs(90)).await;
    assert!(stampede_cached::stats().iter().all(|it| it.entries == 0));
}

#[tokio::test(start_paused = true)]
async fn a_batch_a_cache_and_an_inline_function_have_it_too() {
    #[stampede_cached(ttl = "1h", stale_if_invalidated = "2s", batch = ids, skip(origin))]
    async fn many(origin: Origin, ids: Vec<u32>) -> BTreeMap<u32, u32> {
        let load = origin.value().await;
        ids.into_iter().map(|id| (id, load)).collect()
    }
    cached!(inline, ttl = "1h", stale_if_invalidated = "2s", inline);
    let _guard = isolate();

    let origin = Origin::taking(LOAD);
    many(origin, vec![1, 2]).await;
    many(origin, vec![1, 2]).invalidate().await.unwrap();
    assert_eq!(many(origin, vec![1, 2]).await, [(1, 1), (2, 1)].into());
    sleep(LOAD * 2).await;
    assert_eq!(many(origin, vec![1, 2]).await, [(1, 2), (2, 2)].into());

    let origin = Origin::taking(LOAD);
    let cache = Cache::builder("cache").ttl(FOREVER);
    let cache = cache.stale_if_invalidated(secs(2)).build().unwrap();
    let get = || cache.get_or_load(1_u32, move || origin.read());
    get().await.unwrap();
    get().invalidate().await.unwrap();
    assert_eq!(served(get().detailed()).await, (Ok(1), Source::Stale));

    // As with `stale`, one inline caller has to run the load.
    let origin = Origin::taking(LOAD);
    inline(origin, 1).await.unwrap();
    inline(origin, 1).invalidate().await.unwrap();
    let mut results = herd(10, |_| timed(inline(origin, 1))).await;
    assert_eq!(results.remove(0), (Ok(2), LOAD));
    assert_all(results, (Ok(1), Duration::ZERO));
}

#[tokio::test(start_paused = true)]
async fn nobody_waits_when_replica_lag_ends_a_value() {
    let _guard = isolate();
    let origin = Origin::taking(LOAD);
    invalidate(By::Key, origin).await;
    table(origin).await;
    sleep(secs(5)).await;
    assert_eq!(served(table(origin).detailed()).await, (1, Source::Stale));
    sleep(LOAD * 2).await;
    assert_eq!(served(table(origin).detailed()).await, (2, Source::Memory));
}

#[tokio::test(start_paused = true)]
async fn a_hung_reload_does_not_hold_up_those_of_later_invalidations() {
    let _guard = isolate();
    without_replicas().await;
    let origin = Origin::taking(LOAD);
    table(origin).await;
    origin.set_latency(FOREVER);
    invalidate(By::Key, origin).await;
    table(origin).await;
    sleep(ms(1)).await;
    origin.set_latency(LOAD);
    invalidate(By::Key, origin).await;
    sleep(secs(2)).await;
    assert_eq!(table(origin).await, 3);

    invalidate(By::Key, origin).await;
    assert_eq!(table(origin).await, 3);
    sleep(LOAD + ms(1)).await;
    assert_eq!(served(table(origin).detailed()).await, (4, Source::Memory));
}
