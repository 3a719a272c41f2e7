//! Loads that wait for a permit.

use crate::support::*;

cached!(single, ttl = "1h", max_loads = 1);

#[tokio::test(start_paused = true)]
async fn a_queued_load_is_dropped_with_its_last_caller() {
    let _guard = isolate();
    let origin = Origin::taking(secs(1));
    let _running = start(single(origin, 0)).await;
    let (leaves, stays) = (
        start(single(origin, 1)).await,
        start(single(origin, 1)).await,
    );
    leaves.abort();
    herd(100, |id| timeout(ms(10), single(origin, id + 2))).await;
    sleep(ms(1)).await;
    let stats = only_stats();
    assert_eq!((stats.queued_loads, stats.dropped_loads), (1, 100));
    assert_eq!(stays.await, Ok(2));
    sleep(secs(10)).await;
    assert_eq!(origin.loads(), 2);
    assert_eq!(only_stats().queue_wait, ms(999 + 100 * 10));
}

#[tokio::test(start_paused = true)]
async fn the_queue_keeps_its_order_until_callers_give_up_and_then_serves_the_newest() {
    let _guard = isolate();
    let origin = Origin::taking(ms(100));
    let mut callers = Vec::new();
    for id in 0..5 {
        callers.push(start(single(origin, id)).await);
    }
    assert_eq!(join_all(callers).await, [1, 2, 3, 4, 5].map(Ok));

    let _running = start(single(origin, 10)).await;
    let impatient = start(timeout(ms(90), single(origin, 11))).await;
    let crowd = [
        start(single(origin, 12)).await,
        start(single(origin, 12)).await,
    ];
    let (older, newer) = (
        start(single(origin, 13)).await,
        start(single(origin, 14)).await,
    );
    let _impatient_too = start(timeout(ms(180), single(origin, 15))).await;
    assert!(impatient.await.is_err());
    assert_eq!(join_all(crowd).await, [Ok(7), Ok(7)]);
    assert_eq!((newer.await, older.await), (Ok(8), Ok(9)));
}

#[tokio::test(start_paused = true)]
async fn the_queue_sees_a_recovery_though_its_loads_all_end_together() {
    /// It ends at the next multiple of 2 s, and after 10 s at the next of 200 ms.
    #[stampede_cached(ttl = "1h", max_loads = 32, skip(began))]
    async fn in_step(began: Instant, _id: u32) {
        let now = began.elapsed().as_millis() as u64;
        let period = if now < 10_000 { 2000 } else { 200 };
        sleep(ms(period - now % period)).await;
    }
    let (_guard, began, mut callers) = (isolate(), Instant::now(), Vec::new());
    for id in 0..1600 {
        let call = timeout(secs(3), in_step(began, id));
        callers.push(tokio::spawn(
            call.map(move |it| it.map_err(|_| began.elapsed())),
        ));
        sleep(ms(9)).await;
    }
    let ends = join_all(callers).await.into_iter();
    let failures: Vec<_> = ends.filter_map(|it| it.unwrap().err()).collect();
    assert!(failures.len() > 500, "it was no slowdown");
    let last = *failures.last().unwrap();
    assert!(
        last < ms(11_500),
        "{} failed, until {last:?}",
        failures.len()
    );
}

#[tokio::test(start_paused = true)]
async fn no_call_outlasts_both_timeouts_while_no_load_succeeds() {
    cached!(
        spawned,
        ttl = "1h",
        max_loads = 10,
        load_timeout = "200ms",
        wait_timeout = "1s",
        fallback = 0
    );
    cached!(
        inline,
        ttl = "1h",
        max_loads = 10,
        load_timeout = "200ms",
        wait_timeout = "1s",
        fallback = 0,
        inline
    );
    let _guard = isolate();
    for_each!(get in [spawned, inline] {
        let origin = Origin::taking(FOREVER);
        let (results, took) = timed(herd(1000, |id| get(origin, id))).await;
        assert_all(results, Ok(0));
        assert_eq!(took, ms(1200));
        sleep(secs(1)).await;
        assert!(origin.loads() <= 80, "{}", origin.loads());

        let origin = Origin::taking(ms(150));
        origin.fail(Failure::Down);
        let (_, took) = timed(herd(1000, |id| get(origin, 1000 + id))).await;
        assert_eq!(took, ms(1200));
        sleep(secs(1)).await;
    });
}

#[tokio::test(start_paused = true)]
async fn a_long_queue_at_a_healthy_origin_fails_nobody() {
    cached!(
        get,
        ttl = "1h",
        max_loads = 2,
        load_timeout = "3s",
        wait_timeout = "1s"
    );
    let _guard = isolate();
    let origin = Origin::taking(secs(2));
    let (results, took) = timed(herd(200, |id| get(origin, id))).await;
    assert!(results.iter().all(Result::is_ok));
    assert_eq!(took, secs(200));
}

#[tokio::test(start_paused = true)]
async fn under_on_timeout_wait_no_queued_call_is_failed() {
    cached!(
        get,
        ttl = "1h",
        max_loads = 1,
        load_timeout = "1s",
        wait_timeout = "1s",
        on_timeout = "wait"
    );
    let _guard = isolate();
    let origin = Origin::taking(FOREVER);
    let (_, took) = timed(herd(20, |id| get(origin, id))).await;
    assert_eq!((origin.loads(), took), (20, secs(20)));
}

#[tokio::test(start_paused = true)]
async fn only_the_first_read_of_a_stale_value_waits_behind_a_hung_queue() {
    cached!(
        get,
        ttl = "1s",
        stale_if_error = "1h",
        max_loads = 10,
        load_timeout = "200ms",
        wait_timeout = "1s"
    );
    let _guard = isolate();
    let origin = Origin::instant();
    let values = herd(1000, |id| get(origin, id)).await;
    sleep(secs(2)).await;
    origin.set_latency(FOREVER);
    for expected in [1000, 0, 0, 0, 0] {
        assert_eq!(
            timed(herd(1000, |id| get(origin, id))).await,
            (values.clone(), ms(expected))
        );
        sleep(ms(700)).await;
    }
    origin.set_latency(ms(1));
    sleep(ms(500)).await;
    assert_ne!(get(origin, 999).await, values[999]);
}

#[tokio::test(start_paused = true)]
async fn error_ttl_spares_most_loads_of_more_keys_than_it_can_remember() {
    cached!(small, ttl = "1h", error_ttl = "1m", capacity = 1000);
    cached!(none, ttl = "1h", error_ttl = "1m", capacity = 0);
    let _guard = isolate();
    let [many, few] = [(); 2].map(|()| Origin::instant());
    for origin in [many, few] {
        origin.fail(Failure::Down);
    }
    for _ in 0..10 {
        for id in 0..1100 {
            assert_eq!(small(many, id).await, Err(Failure::Down));
        }
        assert_all(herd(100, |id| none(few, id)).await, Err(Failure::Down));
    }
    assert!(many.loads() < 3300, "{}", many.loads());
    assert_eq!(few.loads(), 100);
}
