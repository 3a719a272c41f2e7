//! `"swr"` and `stale`: an expired value is served while one refresh runs.

use crate::support::*;

cached!(swr, ttl = "1s", strategy = "swr");
cached!(long_stale, ttl = "1s", stale = "1h");

#[tokio::test(start_paused = true)]
async fn a_herd_gets_the_old_value_at_once_while_one_refresh_runs() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    swr(origin, 1).await.unwrap();
    sleep(ms(1500)).await;
    let results = herd(5000, |_| timed(served(swr(origin, 1).detailed()))).await;
    assert_all(results, ((Ok(1), Source::Stale), ms(0)));
    sleep(ms(51)).await;
    assert_eq!(
        served(swr(origin, 1).detailed()).await,
        (Ok(2), Source::Memory)
    );
    assert_eq!(origin.loads(), 2);
}

#[tokio::test(start_paused = true)]
async fn no_caller_of_a_hot_key_waits_and_each_expiry_has_one_load() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    swr(origin, 1).await.unwrap();
    for _ in 0..10_000 {
        assert_eq!(timed(swr(origin, 1)).await.1, ms(0));
        sleep(ms(1)).await;
    }
    assert_eq!(origin.loads(), 10);
    for pair in origin.starts().windows(2) {
        assert!((ms(1050)..=ms(1052)).contains(&(pair[1] - pair[0])));
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_is_served_no_later_than_its_ttl_plus_stale() {
    cached!(singleflight, ttl = "500ms", stale = "1.5s");
    cached!(xfetch, ttl = "500ms", stale = "1.5s", strategy = "xfetch");
    cached!(lock, ttl = "500ms", stale = "1.5s", strategy = "lock");
    let _guard = isolate();
    for_each!(get in [swr, singleflight, xfetch, lock] {
        let origin = Origin::taking(ms(50));
        get(origin, 1).await.unwrap();
        sleep(ms(1999)).await;
        assert_eq!(served(get(origin, 1).detailed()).await, (Ok(1), Source::Stale));
        sleep(ms(2)).await;
        assert_eq!(served(get(origin, 1).detailed()).await, (Ok(2), Source::Joined));
    });
}

#[tokio::test(start_paused = true)]
async fn failed_refreshes_never_extend_the_stale_window() {
    let _guard = isolate();
    let origin = Origin::instant();
    swr(origin, 1).await.unwrap();
    origin.fail(Failure::Down);
    for _ in 0..199 {
        sleep(ms(10)).await;
        assert_eq!(swr(origin, 1).await, Ok(1));
    }
    sleep(ms(11)).await;
    assert_eq!(swr(origin, 1).await, Err(Failure::Down));
}

/// Reads key 1 every millisecond, and returns the pauses between the loads that this started.
async fn retry_pauses(origin: Origin, reads: u32) -> Vec<Duration> {
    let before = origin.loads();
    for _ in 0..reads {
        assert!(long_stale(origin, 1).await.is_ok());
        sleep(ms(1)).await;
    }
    origin.starts()[before..]
        .windows(2)
        .map(|pair| pair[1] - pair[0])
        .collect()
}

#[tokio::test(start_paused = true)]
async fn failing_refreshes_back_off_to_ten_seconds_and_a_success_resets_that() {
    let _guard = isolate();
    let origin = Origin::instant();
    long_stale(origin, 1).await.unwrap();
    origin.fail(Failure::Down);
    let pauses = retry_pauses(origin, 35_000).await;
    let expected = [100, 200, 400, 800, 1600, 3200, 6400, 10_000, 10_000].map(ms);
    assert_eq!(pauses.len(), expected.len(), "{pauses:?}");
    for (pause, expected) in pauses.iter().zip(expected) {
        assert!(pause.abs_diff(expected) <= ms(1), "{pauses:?}");
    }

    origin.recover();
    sleep(secs(10)).await;
    retry_pauses(origin, 2).await;
    origin.fail(Failure::Down);
    assert!(retry_pauses(origin, 1200).await[0] <= ms(101));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_hangs_is_replaced_after_a_bounded_time() {
    cached!(waiting, ttl = "1s", stale = "1h", on_timeout = "wait");
    let _guard = isolate();
    for_each!(get in [long_stale, waiting] {
        let origin = Origin::instant();
        get(origin, 1).await.unwrap();
        sleep(secs(2)).await;
        origin.set_latency(FOREVER);
        assert_eq!(start(get(origin, 1)).await.await, Ok(1));
        origin.set_latency(ms(0));
        let began = Instant::now();
        while get(origin, 1).await == Ok(1) {
            assert!(began.elapsed() < secs(320), "the key is never refreshed");
            sleep(secs(1)).await;
        }
        assert_eq!(origin.running(), 0);
    });
}
