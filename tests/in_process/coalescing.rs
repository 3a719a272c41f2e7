//! Guarantee 1: callers of one key share one load.

use crate::support::*;

cached!(singleflight, ttl = "1m", strategy = "singleflight");
cached!(lock, ttl = "1m", strategy = "lock", lease = "1s");
cached!(xfetch, ttl = "1m", strategy = "xfetch");
cached!(swr, ttl = "1m", strategy = "swr");
cached!(inline, ttl = "1m", inline);

#[tokio::test(start_paused = true)]
async fn five_thousand_callers_of_a_cold_key_cause_one_load() {
    let _guard = isolate();
    for_each!(get in [singleflight, lock, xfetch, swr, inline] {
        let origin = Origin::taking(ms(50));
        assert_all(herd(5000, |_| timed(get(origin, 1))).await, (Ok(1), ms(50)));
        assert_eq!(origin.loads(), 1);
    });
}

#[tokio::test(start_paused = true)]
async fn five_thousand_callers_all_have_the_failure_after_one_load_time() {
    let _guard = isolate();
    for_each!(get in [singleflight, lock, xfetch, swr, inline] {
        let origin = Origin::taking(ms(50));
        origin.fail(Failure::Down);
        let results = herd(5000, |_| timed(get(origin, 1))).await;
        assert_all(results, (Err(Failure::Down), ms(50)));
        assert_eq!(origin.loads(), 1);
    });
}

#[tokio::test(start_paused = true)]
async fn a_herd_on_an_expired_key_causes_one_load() {
    let _guard = isolate();
    for_each!(get in [singleflight, lock, xfetch, swr, inline] {
        let origin = Origin::taking(ms(50));
        assert_eq!(get(origin, 1).await, Ok(1));
        sleep(secs(121)).await;
        assert_all(herd(1000, |_| get(origin, 1)).await, Ok(2));
        assert_eq!(origin.loads(), 2);
    });
}

#[tokio::test(start_paused = true)]
async fn different_keys_never_wait_for_each_other() {
    let _guard = isolate();
    let _hung = start(singleflight(Origin::taking(FOREVER), u32::MAX)).await;
    let origin = Origin::taking(ms(50));
    let (_, took) = timed(herd(2000, |id| singleflight(origin, id))).await;
    assert_eq!((took, origin.peak()), (ms(50), 2000));
}

#[tokio::test(start_paused = true)]
async fn a_late_caller_waits_only_for_the_rest_of_the_load() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let _first = spawn(singleflight(origin, 1));
    sleep(ms(30)).await;
    assert_eq!(timed(singleflight(origin, 1)).await, (Ok(1), ms(20)));
}

#[tokio::test(start_paused = true)]
async fn a_call_does_nothing_until_it_is_awaited() {
    let _guard = isolate();
    let origin = Origin::instant();
    let early = singleflight(origin, 1);
    drop(singleflight(origin, 2));
    sleep(secs(1)).await;
    assert_eq!(origin.loads(), 0);

    assert_eq!(singleflight(origin, 1).await, Ok(1));
    assert_eq!(early.await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn loads_slower_than_the_ttl_answer_their_callers_and_do_not_pile_up() {
    cached!(plain, ttl = "10ms");
    cached!(early, ttl = "10ms", strategy = "xfetch");
    cached!(late, ttl = "10ms", strategy = "swr");
    let _guard = isolate();
    for_each!(get in [plain, early, late] {
        let origin = Origin::taking(ms(100));
        let mut callers = Vec::new();
        for _ in 0..1000 {
            callers.push(start(timed(get(origin, 1))).await);
        }
        for (result, took) in join_all(callers).await {
            assert!(result.is_ok() && took <= ms(100), "{result:?} after {took:?}");
        }
        assert_eq!(origin.peak(), 1);
    });
}

#[tokio::test(start_paused = true)]
async fn a_call_that_moves_to_another_task_is_woken_there() {
    let _guard = isolate();
    for_each!(get in [singleflight, inline] {
        let origin = Origin::taking(ms(50));
        let mut calls = [Box::pin(get(origin, 1)), Box::pin(get(origin, 1))];
        for call in &mut calls {
            assert_eq!(call.now_or_never(), None);
        }
        let results = timed(join_all(calls.map(spawn))).await;
        assert_eq!(results, (vec![Ok(1), Ok(1)], ms(50)));
    });
}
