//! Guarantee 3 behind a slow load: `wait_timeout`, `on_timeout` and `load_timeout`.

use crate::support::*;

cached!(impatient, ttl = "1h", wait_timeout = "1s");

/// Starts a load of key 1 that hangs. Later loads take 50 ms.
async fn hang<F>(call: impl Fn(Origin, u32) -> F) -> (Origin, Caller<F::Output>)
where
    F: Future<Output: Send> + Send + 'static,
{
    let origin = Origin::taking(FOREVER);
    let first = start(call(origin, 1)).await;
    origin.set_latency(ms(50));
    (origin, first)
}

#[tokio::test(start_paused = true)]
async fn by_default_one_more_load_starts_after_ten_seconds_and_all_share_it() {
    cached!(get, ttl = "1h");
    cached!(inline, ttl = "1h", inline);
    let _guard = isolate();
    for_each!(get in [get, inline] {
        let (origin, first) = hang(get).await;
        assert_all(herd(100, |_| timed(get(origin, 1))).await, (Ok(2), ms(10_050)));
        assert_eq!(timed(first).await, (Ok(2), ms(0)));
        assert_eq!(get(origin, 1).await, Ok(2));
        sleep(ms(1)).await;
        assert_eq!((origin.loads(), origin.running()), (2, 0));
    });
}

#[tokio::test(start_paused = true)]
async fn the_first_load_answers_everyone_if_it_ends_before_the_extra_one() {
    let _guard = isolate();
    let origin = Origin::taking(ms(1500));
    assert_all(
        herd(10, |_| timed(impatient(origin, 1))).await,
        (Ok(1), ms(1500)),
    );
    sleep(ms(1)).await;
    assert_eq!((origin.loads(), origin.running()), (2, 0));
    assert_eq!(impatient(origin, 1).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_lone_caller_starts_no_second_load() {
    let _guard = isolate();
    let origin = Origin::taking(secs(30));
    assert_eq!(impatient(origin, 1).await, Ok(1));
    assert_eq!(origin.loads(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_slow_origin_gets_few_extra_loads_however_many_keys_are_overdue() {
    let _guard = isolate();
    let origin = Origin::taking(secs(30));
    let results = herd(1000, |i| impatient(origin, i % 200)).await;
    assert!(results.iter().all(Result::is_ok));
    assert!((201..=206).contains(&origin.loads()), "{}", origin.loads());
    assert_eq!(origin.peak(), 201);
}

#[tokio::test(start_paused = true)]
async fn every_hung_key_gets_its_turn_at_an_extra_load() {
    let _guard = isolate();
    let origin = Origin::taking(FOREVER);
    let callers = herd(40, |i| impatient(origin, i % 20));
    sleep(ms(1)).await;
    origin.set_latency(ms(50));
    let (results, took) = timed(callers).await;
    assert!(results.iter().all(Result::is_ok));
    assert!(took < secs(30), "{took:?}");
    assert_eq!(origin.loads(), 40);
}

#[tokio::test(start_paused = true)]
async fn an_extra_load_that_hangs_too_is_replaced_after_a_wait_that_doubles() {
    let _guard = isolate();
    let origin = Origin::taking(FOREVER);
    let callers = herd(10, |_| impatient(origin, 1));
    sleep(secs(20)).await;
    origin.set_latency(ms(50));
    let results = callers.await;
    assert_all(results, Ok(origin.loads() as u32));

    let starts = origin.starts();
    let waits: Vec<_> = starts[1..]
        .windows(2)
        .map(|pair| pair[1] - pair[0])
        .collect();
    assert!(waits.len() >= 3, "{waits:?}");
    for pair in waits.windows(2) {
        assert!(
            (1.8..2.2).contains(&pair[1].div_duration_f64(pair[0])),
            "{waits:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn on_timeout_error_fails_each_caller_after_its_own_wait_and_the_load_goes_on() {
    cached!(get, ttl = "1h", wait_timeout = "1s", on_timeout = "error");
    let _guard = isolate();
    let origin = Origin::taking(secs(3));
    let first = spawn(timed(get(origin, 1)));
    sleep(ms(500)).await;
    assert_eq!(
        timed(get(origin, 1)).await,
        (Err(Failure::WaitTimeout), secs(1))
    );
    assert_eq!(first.await, (Err(Failure::WaitTimeout), secs(1)));
    sleep(secs(2)).await;
    assert_eq!((get(origin, 1).peek().await, origin.loads()), (Some(1), 1));
}

#[tokio::test(start_paused = true)]
async fn a_fallback_serves_timeouts_of_a_function_that_cannot_fail() {
    #[stampede_cached(ttl = "1h", wait_timeout = "1s", on_timeout = "error", fallback = 99, key = ())]
    async fn waited(origin: Origin) -> u32 {
        origin.value().await
    }
    #[stampede_cached(ttl = "1h", load_timeout = "1s", fallback = 99, key = ())]
    async fn dropped(origin: Origin) -> u32 {
        origin.value().await
    }
    let _guard = isolate();
    for_each!(get in [waited, dropped] {
        let outcome = timed(served(get(Origin::taking(FOREVER)).detailed())).await;
        assert_eq!(outcome, ((99, Source::Fallback), secs(1)));
    });
}

#[tokio::test(start_paused = true)]
async fn on_timeout_wait_never_runs_the_body_twice() {
    cached!(get, ttl = "1h", wait_timeout = "1s", on_timeout = "wait");
    let _guard = isolate();
    let origin = Origin::taking(secs(1000));
    assert_all(
        herd(10, |_| timed(get(origin, 1))).await,
        (Ok(1), secs(1000)),
    );
    assert_eq!(origin.loads(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_old_value_stands_in_for_an_overdue_load_whatever_on_timeout_says() {
    cached!(
        load,
        ttl = "1s",
        stale_if_error = "1m",
        wait_timeout = "1s",
        on_timeout = "load"
    );
    cached!(
        error,
        ttl = "1s",
        stale_if_error = "1m",
        wait_timeout = "1s",
        on_timeout = "error"
    );
    cached!(
        wait,
        ttl = "1s",
        stale_if_error = "1m",
        wait_timeout = "1s",
        on_timeout = "wait"
    );
    let _guard = isolate();
    let mut loads = Vec::new();
    for_each!(get in [load, error, wait] {
        let origin = Origin::instant();
        get(origin, 1).await.unwrap();
        sleep(secs(2)).await;
        origin.set_latency(FOREVER);
        let results = herd(10, |_| timed(served(get(origin, 1).detailed()))).await;
        assert_all(results, ((Ok(1), Source::Stale), secs(1)));
        loads.push(origin.loads());
    });
    assert_eq!(
        loads,
        [3, 2, 2],
        "only \"load\" tries again for the next callers"
    );
}

#[tokio::test(start_paused = true)]
async fn load_timeout_drops_the_load_and_fails_its_callers() {
    cached!(get, ttl = "1h", load_timeout = "2s");
    cached!(inline, ttl = "1h", load_timeout = "2s", inline);
    let _guard = isolate();
    for_each!(get in [get, inline] {
        let (origin, first) = hang(get).await;
        let results = herd(10, |_| timed(get(origin, 1))).await;
        assert_all(results, (Err(Failure::LoadTimeout), ms(1999)));
        assert_eq!((first.await, origin.running()), (Err(Failure::LoadTimeout), 0));
        assert_eq!(get(origin, 1).await, Ok(2));
    });
}

#[tokio::test(start_paused = true)]
async fn a_timed_out_load_counts_as_failed_for_stale_if_error_and_error_ttl() {
    cached!(
        get,
        ttl = "1s",
        load_timeout = "2s",
        stale_if_error = "5s",
        error_ttl = "1m"
    );
    let _guard = isolate();
    let origin = Origin::instant();
    get(origin, 1).await.unwrap();
    sleep(secs(2)).await;
    origin.set_latency(FOREVER);
    assert_eq!(timed(get(origin, 1)).await, (Ok(1), secs(2)));
    sleep(secs(5)).await;
    assert_eq!(
        timed(get(origin, 1)).await,
        (Err(Failure::LoadTimeout), ms(0))
    );
    assert_eq!(only_stats().load_errors, 1);
}

#[tokio::test(start_paused = true)]
async fn a_load_that_nobody_awaits_is_dropped_after_five_minutes() {
    let _guard = isolate();
    let (origin, first) = hang(impatient).await;
    first.abort();
    sleep(secs(299)).await;
    assert_eq!(origin.running(), 1);
    sleep(secs(3)).await;
    assert_eq!((origin.running(), only_stats().active_flights), (0, 0));
    assert_eq!(timed(impatient(origin, 1)).await, (Ok(2), ms(50)));
}

#[tokio::test(start_paused = true)]
async fn callers_that_give_up_before_wait_timeout_do_not_keep_a_hung_load_for_ever() {
    let _guard = isolate();
    let (origin, first) = hang(impatient).await;
    first.abort();
    let began = Instant::now();
    while timeout(ms(500), impatient(origin, 1)).await.is_err() {
        assert!(
            began.elapsed() < secs(900),
            "the key is stuck behind one hung load"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_finds_the_load_overdue_takes_the_old_value_at_once() {
    cached!(
        price,
        ttl = "1s",
        stale_if_error = "1h",
        on_timeout = "wait"
    );
    let _guard = isolate();
    let origin = Origin::instant();
    price(origin, 1).await.unwrap();
    sleep(secs(1)).await;
    origin.set_latency(FOREVER);
    assert_eq!(timed(price(origin, 1)).await, (Ok(1), secs(10)));
    assert_eq!(timed(price(origin, 1)).await, (Ok(1), ms(0)));
}
