//! `Origin`: one limit for the functions that use one database.

use stampede_cached::{Cache, Origin as Limit};

use crate::support::*;

static DB: Limit = Limit::new("postgres", 4);

cached!(price, ttl = "1h", origin = DB);
cached!(stock, ttl = "1h", origin = DB, max_loads = 1);
cached!(
    guarded,
    ttl = "1s",
    stale_if_error = "1h",
    wait_timeout = "2s",
    origin = DB
);

#[tokio::test(start_paused = true)]
async fn functions_and_caches_share_the_limit_beside_their_own() {
    let _guard = isolate();
    let (database, own) = (Origin::taking(ms(10)), Origin::taking(ms(10)));
    let cache = Cache::builder("cache")
        .ttl(FOREVER)
        .origin(&DB)
        .build()
        .unwrap();
    let prices = herd(100, |id| price(database, id));
    let cached = herd(100, |id| {
        let cache = cache.clone();
        async move { cache.get_or_load(id, move || database.read()).await }
    });
    sleep(ms(1)).await;
    let limit = stampede_cached::stats()[0].origin.clone().unwrap();
    assert_eq!(
        (
            &*limit.name,
            limit.max_loads,
            limit.running_loads,
            limit.queued_loads
        ),
        ("postgres", 4, 4, 196)
    );
    tokio::join!(prices, cached);
    herd(20, |id| stock(own, id)).await;
    assert_eq!((database.peak(), own.peak()), (4, 1));
}

#[tokio::test(start_paused = true)]
async fn the_limit_changes_at_any_time() {
    let _guard = isolate();
    let database = Origin::taking(ms(100));
    let callers = herd(1000, |id| price(database, id));
    for (limit, running) in [(40, 40), (2, 2), (usize::MAX, 1000 - 4 - 36 - 40)] {
        sleep(ms(10)).await;
        DB.set_max_loads(limit);
        sleep(ms(if limit == usize::MAX { 1 } else { 110 })).await;
        assert_eq!(database.running(), running);
    }
    callers.await;
}

#[tokio::test(start_paused = true)]
async fn without_redis_a_process_is_the_whole_fleet() {
    let _guard = isolate();
    let database = Origin::taking(ms(10));
    DB.set_max_fleet_loads(3);
    herd(50, |id| price(database, id)).await;
    assert_eq!(database.peak(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_flood_in_one_function_starves_no_other() {
    cached!(rare, ttl = "1h", origin = DB);
    let _guard = isolate();
    let database = Origin::taking(ms(100));
    let _flood = herd(10_000, |id| price(database, id));
    sleep(ms(50)).await;
    assert_eq!(timed(rare(database, 0)).await.1, ms(150));
    let (report, took) = timed(stampede_cached::warm((1..=5).map(|id| rare(database, id)))).await;
    assert!(report.loaded == 5 && took <= ms(600), "{took:?}");
    let (_, took) = timed(herd(20, |id| rare(database, id + 100))).await;
    assert!(took <= ms(1100), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn nested_calls_on_one_origin_do_not_deadlock() {
    #[stampede_cached(ttl = "1h", origin = DB, skip(database))]
    async fn page(database: Origin, id: u32) -> Result<u32, Failure> {
        database.read().await?;
        join_all((0..40).map(|n| price(database, id * 40 + n))).await;
        stock(database, id).await?;
        database.read().await
    }
    let _guard = isolate();
    let database = Origin::taking(ms(10));
    assert!(
        herd(50, |id| page(database, id))
            .await
            .iter()
            .all(Result::is_ok)
    );
    assert_eq!((database.loads(), database.peak()), (50 * 43, 4));
}

/// A hundred expired values, from an origin that takes 100 ms.
async fn expired() -> Origin {
    DB.set_max_loads(16);
    let database = Origin::taking(ms(100));
    herd(100, |id| guarded(database, id)).await;
    sleep(secs(2)).await;
    database
}

#[tokio::test(start_paused = true)]
async fn a_failing_origin_gives_stand_ins_at_once_and_returns_with_a_slow_start() {
    let _guard = isolate();
    let database = expired().await;
    database.fail(Failure::Down);
    for id in 0..5 {
        assert_eq!(timed(guarded(database, id)).await.1, ms(100));
    }
    assert!(only_stats().origin.unwrap().failing);
    for ((result, source), took) in
        herd(100, |id| timed(served(guarded(database, id).detailed()))).await
    {
        assert_eq!((result.is_ok(), source, took), (true, Source::Stale, ms(0)));
    }
    sleep(ms(1050)).await;
    assert_eq!(database.running(), 1);
    database.recover();
    let mut running = Vec::new();
    for _ in 0..4 {
        sleep(ms(100)).await;
        running.push(database.running());
    }
    // Each success doubles the window, and two succeed at once in the second round.
    assert_eq!(running, [1, 2, 8, 16]);
    sleep(secs(2)).await;
    assert!(!only_stats().origin.unwrap().failing);
    assert_eq!(
        served(guarded(database, 0).detailed()).await.1,
        Source::Loaded
    );
}

#[tokio::test(start_paused = true)]
async fn a_hanging_origin_gives_stand_ins_at_once_and_a_hung_probe_is_followed_by_another() {
    let _guard = isolate();
    let database = expired().await;
    database.set_latency(FOREVER);
    assert_eq!(timed(guarded(database, 0)).await.1, secs(2));
    assert_eq!(timed(herd(100, |id| guarded(database, id))).await.1, ms(0));
    sleep(ms(1)).await;
    assert_eq!(database.running(), 2);
    database.set_latency(ms(10));
    sleep(secs(2)).await;
    guarded(database, 50).await.unwrap();
    sleep(ms(500)).await;
    assert_eq!(
        served(guarded(database, 99).detailed()).await.1,
        Source::Memory
    );
}

#[tokio::test(start_paused = true)]
async fn errors_that_are_not_transient_do_not_make_an_origin_failing() {
    cached!(
        strict,
        ttl = "1h",
        origin = DB,
        transient = |e| *e == Failure::Down
    );
    let _guard = isolate();
    let database = Origin::instant();
    database.fail(Failure::Forbidden);
    herd(50, |id| strict(database, id)).await;
    assert!(!only_stats().origin.unwrap().failing);
}

#[test]
#[should_panic(expected = "use 1 or more")]
fn a_limit_of_zero_is_refused() {
    DB.set_max_loads(0);
}

#[tokio::test(start_paused = true)]
async fn one_slow_load_of_another_function_does_not_make_an_origin_failing() {
    static SHARED: stampede_cached::Origin = stampede_cached::Origin::new("shared", 30);
    cached!(report, ttl = "1h", origin = SHARED);
    cached!(
        price,
        ttl = "1s",
        wait_timeout = "100ms",
        stale_if_error = "1h",
        origin = SHARED
    );
    let (_guard, prices) = (isolate(), Origin::taking(ms(1)));
    price(prices, 1).await.unwrap();
    sleep(secs(2)).await;
    let _report = start(report(Origin::taking(secs(1)), 1)).await;
    sleep(ms(150)).await;
    assert_eq!(price(prices, 1).await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn errors_for_keys_that_never_had_a_value_do_not_make_it_failing() {
    let _guard = isolate();
    let (prices, missing) = (Origin::taking(ms(10)), Origin::taking(ms(10)));
    assert_eq!(guarded(prices, 1).await, Ok(1));
    sleep(secs(2)).await;
    missing.fail(Failure::Forbidden);
    for id in 0..50 {
        assert_eq!(price(missing, id).await, Err(Failure::Forbidden));
    }
    let served = served(guarded(prices, 1).detailed()).await;
    assert_eq!(served, (Ok(2), Source::Loaded));
}
