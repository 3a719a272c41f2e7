//! `"xfetch"`: a read may refresh a value before it expires.

use crate::support::*;

const KEYS: u32 = 2000;

/// Loads `KEYS` keys in `delta`, reads each once `gap` before its expiry at ten seconds, and
/// compares the share of reads that started a refresh with exp(−gap / (delta·beta)).
async fn assert_follows_formula<F>(
    call: impl Fn(Origin, u32) -> F,
    beta: f64,
    delta: Duration,
    gap: Duration,
) where
    F: Future<Output = Result<u32, Failure>> + Send + 'static,
{
    let origin = Origin::taking(delta);
    herd(KEYS, |id| call(origin, id)).await;
    sleep(secs(10) - gap).await;
    let (_, took) = timed(herd(KEYS, |id| call(origin, id))).await;
    assert_eq!(took, ms(0));
    // Lets everything expire, ready for the next trial.
    sleep(secs(20)).await;

    let keys = f64::from(KEYS);
    let share = origin.loads() as f64 / keys - 1.0;
    let expected = (-gap.div_duration_f64(delta) / beta).exp();
    let deviation = (expected * (1.0 - expected) / keys).sqrt();
    assert!(
        (share - expected).abs() <= 4.0 * deviation,
        "beta {beta}, delta {delta:?}, gap {gap:?}: {share} refreshed, not {expected}"
    );
}

cached!(by_default, ttl = "10s", strategy = "xfetch");

#[tokio::test(start_paused = true)]
async fn the_share_of_reads_that_refresh_follows_the_formula() {
    let _guard = isolate();
    for gap in [10, 50, 100, 200, 400, 5000] {
        assert_follows_formula(by_default, 1.0, ms(100), ms(gap)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn beta_scales_how_early_a_refresh_comes() {
    cached!(eager, ttl = "10s", strategy = "xfetch", beta = 4);
    cached!(lazy, ttl = "10s", strategy = "xfetch", beta = 0.5);
    let _guard = isolate();
    for gap in [100, 300] {
        assert_follows_formula(eager, 4.0, ms(100), ms(gap)).await;
        assert_follows_formula(lazy, 0.5, ms(100), ms(gap)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_three_millisecond_load_is_refreshed_early_too() {
    let _guard = isolate();
    assert_follows_formula(by_default, 1.0, ms(3), ms(2)).await;
}

#[tokio::test(start_paused = true)]
async fn a_load_time_under_a_millisecond_is_not_rounded_to_zero() {
    #[stampede_cached(ttl = "10ms", strategy = "xfetch", skip(origin))]
    async fn get(origin: Origin) -> u32 {
        tokio::time::advance(Duration::from_micros(300)).await;
        origin.value().await
    }
    let _guard = isolate();
    let origin = Origin::instant();
    assert_eq!(get(origin).await, 1);
    tokio::time::advance(Duration::from_micros(9700)).await;
    for _ in 0..50 {
        assert_eq!(get(origin).detailed().await.1.source, Source::Memory);
    }
    sleep(ms(5)).await;
    assert_eq!(origin.loads(), 2);
}

#[tokio::test(start_paused = true)]
async fn no_caller_of_a_hot_key_waits_and_each_expiry_has_one_load() {
    cached!(get, ttl = "1s", strategy = "xfetch");
    let _guard = isolate();
    let origin = Origin::taking(ms(20));
    get(origin, 1).await.unwrap();
    for _ in 0..10_000 {
        for _ in 0..3 {
            assert_eq!(get(origin, 1).detailed().await.1.source, Source::Memory);
        }
        sleep(ms(1)).await;
    }
    for pair in origin.starts().windows(2) {
        let period = pair[1] - pair[0];
        assert!(ms(700) < period && period <= secs(1), "{period:?}");
    }
    assert!(origin.loads() > 10);
}

#[tokio::test(start_paused = true)]
async fn a_key_that_nobody_reads_just_expires() {
    let _guard = isolate();
    let origin = Origin::taking(ms(100));
    by_default(origin, 1).await.unwrap();
    sleep(ms(10_001)).await;
    assert_eq!(origin.loads(), 1);
    assert_eq!(
        served(by_default(origin, 1).detailed()).await,
        (Ok(2), Source::Loaded)
    );
}

#[tokio::test(start_paused = true)]
async fn a_caller_after_expiry_joins_the_early_refresh() {
    cached!(get, ttl = "1s", strategy = "xfetch", beta = 1e6);
    let _guard = isolate();
    let origin = Origin::taking(ms(100));
    get(origin, 1).await.unwrap();
    sleep(ms(950)).await;
    assert_eq!(get(origin, 1).await, Ok(1));
    sleep(ms(60)).await;
    assert_eq!(timed(get(origin, 1)).await, (Ok(2), ms(40)));
}

#[tokio::test(start_paused = true)]
async fn failing_early_refreshes_back_off_and_keep_the_value_until_it_expires() {
    cached!(get, ttl = "5s", strategy = "xfetch", beta = 1e6);
    let _guard = isolate();
    let origin = Origin::taking(ms(10));
    get(origin, 1).await.unwrap();
    origin.fail(Failure::Down);
    for _ in 0..5000 {
        assert_eq!(get(origin, 1).await, Ok(1));
        sleep(ms(1)).await;
    }
    assert!((4..=8).contains(&origin.loads()), "{}", origin.loads());
    sleep(ms(1)).await;
    assert_eq!(get(origin, 1).await, Err(Failure::Down));
}

#[tokio::test(start_paused = true)]
async fn a_value_that_was_set_is_refreshed_early_too() {
    let _guard = isolate();
    let origin = Origin::taking(ms(100));
    by_default(origin, 1).await.unwrap();
    by_default(origin, 1).set(7).await.unwrap();
    sleep(secs(10) - ms(1)).await;
    assert_all(herd(10, |_| by_default(origin, 1)).await, Ok(7));
    sleep(ms(1)).await;
    assert_eq!(origin.loads(), 2);
}
