//! How long a value is fresh: `ttl`, `jitter`, `none_ttl` and `ttl_for`.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::support::*;

/// Checks that a value which `call` loads now is served until `ttl` and no longer.
async fn assert_fresh_for<T, F>(ttl: Duration, call: impl Fn(Origin) -> F)
where
    F: Future<Output = T>,
{
    let origin = Origin::taking(ms(50));
    call(origin).await;
    sleep(ttl - ms(1)).await;
    call(origin).await;
    assert_eq!(origin.loads(), 1, "expired before {ttl:?}");
    sleep(ms(2)).await;
    call(origin).await;
    assert_eq!(origin.loads(), 2, "still served after {ttl:?}");
}

#[tokio::test(start_paused = true)]
async fn a_value_is_fresh_for_its_ttl_from_the_end_of_its_load() {
    const TTL: Duration = secs(7);
    cached!(millis, ttl = "250ms");
    cached!(fraction, ttl = "1.5s");
    cached!(minutes, ttl = "5m");
    cached!(sum, ttl = "1h 30m");
    cached!(words, ttl = "2 days");
    cached!(constant, ttl = TTL);
    let _guard = isolate();
    assert_fresh_for(secs(2 * 86_400), |origin| words(origin, 1)).await;
    assert_fresh_for(ms(250), |origin| millis(origin, 1)).await;
    assert_fresh_for(ms(1500), |origin| fraction(origin, 1)).await;
    assert_fresh_for(secs(300), |origin| minutes(origin, 1)).await;
    assert_fresh_for(secs(5400), |origin| sum(origin, 1)).await;
    assert_fresh_for(TTL, |origin| constant(origin, 1)).await;
}

#[tokio::test(start_paused = true)]
async fn a_duration_expression_is_evaluated_once() {
    static EVALUATIONS: AtomicU32 = AtomicU32::new(0);
    fn configured() -> Duration {
        EVALUATIONS.fetch_add(1, Ordering::Relaxed);
        secs(3)
    }
    cached!(get, ttl = configured());
    let _guard = isolate();
    assert_fresh_for(secs(3), |origin| get(origin, 1)).await;
    assert_fresh_for(secs(3), |origin| get(origin, 2)).await;
    assert_eq!(EVALUATIONS.load(Ordering::Relaxed), 1);
}

#[tokio::test]
async fn advancing_a_clock_that_was_paused_midway_expires_an_entry() {
    cached!(get, ttl = "1h");
    let _guard = isolate();
    let origin = Origin::instant();
    assert_eq!(get(origin, 1).await, Ok(1));
    tokio::time::pause();
    tokio::time::advance(secs(3601)).await;
    assert_eq!(get(origin, 1).await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn jitter_spreads_the_expiry_of_fifty_thousand_keys_uniformly() {
    const KEYS: u32 = 50_000;
    cached!(get, ttl = "1h", jitter = 0.1);
    let _guard = isolate();
    let origin = Origin::instant();
    let stored = Instant::now();
    for id in 0..KEYS {
        get(origin, id).await.unwrap();
    }
    let mut fresh = Vec::from_iter(0..KEYS);
    let mut newly_expired_at = async |age| {
        tokio::time::advance(age - stored.elapsed()).await;
        let before = fresh.len();
        for id in std::mem::take(&mut fresh) {
            fresh.extend(get(origin, id).peek().await.map(|_| id));
        }
        before - fresh.len()
    };

    assert_eq!(newly_expired_at(secs(3240) - ms(1)).await, 0);
    for fifth in 1..=5 {
        let expired = newly_expired_at(secs(3240 + 144 * fifth)).await;
        // A fifth holds 10,000 keys, with a standard deviation of 89.
        assert!(expired.abs_diff(10_000) < 360, "fifth {fifth}: {expired}");
    }
    assert!(fresh.is_empty());
}

#[tokio::test(start_paused = true)]
async fn none_is_cached_for_none_ttl_which_defaults_to_the_ttl() {
    type Found = Option<u32>;
    #[stampede_cached(ttl = "1m", none_ttl = "5s", skip(origin))]
    async fn plain(origin: Origin, exists: bool) -> Option<u32> {
        exists.then_some(origin.value().await)
    }
    #[stampede_cached(ttl = "1m", none_ttl = "2m", skip(origin))]
    async fn in_a_result(origin: Origin, exists: bool) -> Result<Found, Failure> {
        Ok(exists.then_some(origin.read().await?))
    }
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn by_default(origin: Origin) -> Option<u32> {
        origin.read().await.ok().filter(|_| false)
    }
    let _guard = isolate();
    assert_fresh_for(secs(5), |origin| plain(origin, false)).await;
    assert_fresh_for(secs(60), |origin| plain(origin, true)).await;
    assert_fresh_for(secs(120), |origin| in_a_result(origin, false)).await;
    assert_fresh_for(secs(60), |origin| in_a_result(origin, true)).await;
    assert_fresh_for(secs(60), by_default).await;
}

#[tokio::test(start_paused = true)]
async fn a_none_ttl_of_zero_never_stores_none() {
    #[stampede_cached(ttl = "1m", none_ttl = "0s", skip(origin))]
    async fn get(origin: Origin) -> Option<u32> {
        Some(origin.value().await).filter(|load| *load > 2)
    }
    let _guard = isolate();
    let origin = Origin::instant();
    for expected in [None, None, Some(3), Some(3)] {
        assert_eq!(get(origin).await, expected);
    }
}

#[stampede_cached(ttl = "1m", ttl_for = |life| *life, skip(origin, life))]
async fn token(origin: Origin, id: u32, life: Duration) -> Duration {
    assert!(id > 0);
    origin.value().await;
    life
}

#[tokio::test(start_paused = true)]
async fn ttl_for_shortens_a_ttl_and_never_lengthens_it() {
    let _guard = isolate();
    assert_fresh_for(secs(10), |origin| token(origin, 1, secs(10))).await;
    assert_fresh_for(secs(60), |origin| token(origin, 2, secs(600))).await;
    assert_fresh_for(secs(60), |origin| token(origin, 3, Duration::MAX)).await;
}

#[tokio::test(start_paused = true)]
async fn ttl_for_caps_the_ttl_after_jitter() {
    cached!(get, ttl = "1m", jitter = 0.5, ttl_for = |_| secs(20));
    let _guard = isolate();
    for id in 0..20 {
        assert_fresh_for(secs(20), |origin| get(origin, id)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_ttl_for_of_zero_answers_the_herd_stores_nothing_and_removes_the_old_value() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    assert_all(herd(10, |_| token(origin, 1, ms(0))).await, ms(0));
    assert_eq!((origin.loads(), only_stats().entries), (1, 0));

    assert_eq!(token(origin, 1, secs(10)).await, secs(10));
    assert_eq!(token(origin, 1, ms(0)).refresh().await, ms(0));
    assert_eq!(token(origin, 1, ms(0)).peek().await, None);
}

#[tokio::test(start_paused = true)]
async fn a_computed_ttl_of_zero_stores_nothing() {
    cached!(get, ttl = Duration::ZERO);
    let _guard = isolate();
    let origin = Origin::instant();
    assert_eq!([get(origin, 1).await, get(origin, 1).await], [Ok(1), Ok(2)]);
}

#[tokio::test(start_paused = true)]
async fn the_longest_durations_do_not_overflow() {
    const MAX: Duration = Duration::MAX;
    cached!(
        get,
        ttl = MAX,
        jitter = 0.9,
        strategy = "xfetch",
        stale = MAX,
        stale_if_error = MAX,
        error_ttl = MAX,
        wait_timeout = MAX,
        load_timeout = MAX
    );
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    assert_all(herd(3, |_| get(origin, 1)).await, Ok(1));
    origin.fail(Failure::Down);
    assert_eq!(get(origin, 2).await, Err(Failure::Down));
    tokio::time::advance(FOREVER).await;
    assert_eq!(
        served(get(origin, 1).detailed()).await,
        (Ok(1), Source::Memory)
    );
}
