//! Errors that cannot be copied.

use harness::Log;
use stampede_cached::Cache;
use tracing::Level;

use crate::support::*;

/// Not `Clone`. It names the caller whose load gave it.
#[derive(Debug, PartialEq)]
pub struct Own(pub u32, pub Failure);

impl From<Error> for Own {
    fn from(error: Error) -> Self {
        Self(u32::MAX, error.into())
    }
}

pub async fn read(origin: Origin, caller: u32) -> Result<u32, Own> {
    origin.read().await.map_err(|failure| Own(caller, failure))
}

/// Defines `$name(origin, caller)`, whose callers all have one key.
macro_rules! unshared {
    ($name:ident, $($options:tt)*) => {
        #[stampede_cached($($options)*, key = ())]
        async fn $name(origin: Origin, caller: u32) -> Result<u32, Own> {
            read(origin, caller).await
        }
    };
}

unshared!(get, ttl = "1m");
unshared!(get_inline, ttl = "1m", inline);

const LOAD: Duration = ms(50);

fn failing() -> Origin {
    let origin = Origin::taking(LOAD);
    origin.fail(Failure::Down);
    origin
}

#[track_caller]
fn assert_each_has_its_own_error(results: &[(Result<u32, Own>, Duration)], within: Duration) {
    for (caller, (result, took)) in (0..).zip(results) {
        assert_eq!(*result, Err(Own(caller, Failure::Down)));
        assert!(*took <= within, "caller {caller} took {took:?}");
    }
}

#[tokio::test]
async fn the_errors_of_sqlx_need_nothing_but_a_ttl() {
    #[derive(Debug, thiserror::Error)]
    enum RepoError {
        #[error(transparent)]
        Database(#[from] sqlx::Error),
    }
    static DB: std::sync::OnceLock<sqlx::SqlitePool> = std::sync::OnceLock::new();
    #[stampede_cached(ttl = "1m")]
    async fn positive(id: i64) -> sqlx::Result<i64> {
        let query = sqlx::query_scalar("SELECT $1 WHERE $1 > 0");
        query.bind(id).fetch_one(DB.get().unwrap()).await
    }
    #[stampede_cached(ttl = "1m")]
    async fn wrapped(id: i64) -> Result<i64, RepoError> {
        Ok(positive(id).await?)
    }
    let _guard = isolate();
    DB.set(sqlx::SqlitePool::connect("sqlite::memory:").await.unwrap())
        .unwrap();
    assert_eq!(wrapped(7).await.unwrap(), 7);
    for result in herd(20, |_| wrapped(0)).await {
        assert!(matches!(
            result,
            Err(RepoError::Database(sqlx::Error::RowNotFound))
        ));
    }
}

#[tokio::test(start_paused = true)]
async fn one_failure_costs_one_error_and_at_most_three_loads() {
    let _guard = isolate();
    for_each!(get in [get, get_inline] {
        let origin = failing();
        let callers = herd(1000, |caller| timed(get(origin, caller)));
        sleep(ms(1)).await;
        origin.recover();
        let results = callers.await;
        assert_eq!(results[0], (Err(Own(0, Failure::Down)), LOAD));
        assert!(results[1..].iter().all(|(r, took)| r.is_ok() && *took == 2 * LOAD));
        assert_eq!((origin.loads(), origin.running()), (3, 0));
        assert!(get(origin, 0).peek().await.is_some());
    });
}

#[tokio::test(start_paused = true)]
async fn when_every_load_fails_each_caller_has_a_true_error_within_twelve_load_times() {
    let _guard = isolate();
    for_each!(get in [get, get_inline] {
        for (callers, rounds) in [(1000, 10), (10_000, 14)] {
            let origin = failing();
            let results = herd(callers, |caller| timed(get(origin, caller))).await;
            assert_each_has_its_own_error(&results, LOAD * rounds);
            assert_eq!(origin.loads(), callers as usize);
        }
    });
    for stats in stampede_cached::stats() {
        assert_eq!((stats.active_flights, stats.waiters), (0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn max_loads_holds_the_retries_back() {
    unshared!(limited, ttl = "1m", max_loads = 4);
    unshared!(limited_inline, ttl = "1m", max_loads = 4, inline);
    let _guard = isolate();
    for_each!(get in [limited, limited_inline] {
        let origin = failing();
        let results = herd(1000, |caller| timed(get(origin, caller))).await;
        assert_each_has_its_own_error(&results, LOAD * 252);
        assert_eq!((origin.loads(), origin.peak()), (1000, 4));
    });
}

#[tokio::test(start_paused = true)]
async fn a_success_ends_the_retries_that_are_queued() {
    unshared!(limited, ttl = "1m", max_loads = 1);
    let _guard = isolate();
    let origin = failing();
    let callers = herd(100, |caller| limited(origin, caller));
    sleep(LOAD * 4 + ms(1)).await;
    origin.recover();
    let errors = callers.await.iter().filter(|r| r.is_err()).count();
    sleep(secs(1)).await;
    assert_eq!((errors, origin.loads()), (5, 6));
}

#[tokio::test(start_paused = true)]
async fn waiters_take_the_fallback_or_the_old_value_and_do_not_retry() {
    unshared!(with_fallback, ttl = "1m", fallback = 1);
    unshared!(with_old, ttl = "1m", stale_if_error = "1h");
    let _guard = isolate();
    for_each!(get in [with_fallback, with_old] {
        let origin = Origin::taking(LOAD);
        assert_eq!(get(origin, 0).await, Ok(1));
        sleep(secs(61)).await;
        origin.fail(Failure::Down);
        assert_all(herd(100, |caller| timed(get(origin, caller))).await, (Ok(1), LOAD));
        assert_eq!(origin.loads(), 2);
    });
}

#[tokio::test(start_paused = true)]
async fn nothing_stands_in_for_an_error_that_is_not_transient() {
    unshared!(
        strict,
        ttl = "1m",
        stale_if_error = "1h",
        fallback = 0,
        transient = |error| error.1 != Failure::Down
    );
    let _guard = isolate();
    let origin = Origin::taking(LOAD);
    strict(origin, 0).await.unwrap();
    sleep(secs(61)).await;
    origin.fail(Failure::Down);
    let results = herd(20, |caller| timed(strict(origin, caller))).await;
    assert_each_has_its_own_error(&results, LOAD * 5);
}

#[tokio::test(start_paused = true)]
async fn the_retries_go_on_when_their_callers_leave() {
    let _guard = isolate();
    for_each!(get in [get, get_inline] {
        let origin = failing();
        let first = start(get(origin, 0)).await;
        let leavers = herd(40, |_| timeout(ms(60), get(origin, 1)));
        sleep(ms(1)).await;
        let last = start(timed(get(origin, 2))).await;
        first.abort();
        assert!(leavers.await.len() == 40);
        let (result, took) = last.await;
        assert_eq!(result, Err(Own(2, Failure::Down)));
        assert!(took <= LOAD * 3, "{took:?}");
    });
}

#[tokio::test(start_paused = true)]
async fn callers_that_are_no_longer_polled_do_not_delay_the_others() {
    let _guard = isolate();
    let origin = failing();
    let mut parked: Vec<_> = (0..40).map(|caller| get(origin, caller)).collect();
    for call in &mut parked {
        assert!(call.now_or_never().is_none());
    }
    let last = start(timed(get(origin, 99))).await;
    origin.recover();
    assert_eq!(last.await, (Ok(2), LOAD * 2));
}

#[tokio::test(start_paused = true)]
async fn a_steady_stream_of_callers_starves_none() {
    let _guard = isolate();
    let (origin, mut callers) = (failing(), Vec::new());
    for caller in 0..3000 {
        callers.push(start(timed(get(origin, caller))).await);
    }
    assert_each_has_its_own_error(&join_all(callers).await, LOAD * 12);
}

#[tokio::test(start_paused = true)]
async fn a_retry_does_not_store_what_an_invalidation_has_overruled() {
    let _guard = isolate();
    let origin = failing();
    let callers = herd(10, |caller| get(origin, caller));
    sleep(ms(1)).await;
    origin.recover();
    sleep(LOAD).await;
    get(origin, 0).invalidate().await.unwrap();
    assert_eq!(callers.await.iter().flatten().count(), 9);
    assert_eq!(get(origin, 0).peek().await, None);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_is_shared() {
    unshared!(bounded, ttl = "1m", load_timeout = "20ms");
    let _guard = isolate();
    let origin = Origin::taking(LOAD);
    let results = herd(50, |caller| bounded(origin, caller)).await;
    assert_all(results, Err(Own(u32::MAX, Failure::LoadTimeout)));
    assert_eq!(origin.loads(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_outlives_the_failure_of_an_extra_load() {
    unshared!(with_fallback, ttl = "1m", fallback = 0);
    let _guard = isolate();
    let origin = Origin::taking(secs(30));
    let refresh = start(with_fallback(origin, 0).refresh()).await;
    origin.set_latency(LOAD);
    origin.fail(Failure::Down);
    assert_eq!(with_fallback(origin, 1).await, Ok(0));
    assert_eq!(refresh.await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_joins_a_failing_background_refresh_loads_for_itself() {
    unshared!(stale, ttl = "1s", stale = "1s");
    let _guard = isolate();
    let origin = Origin::taking(secs(2));
    stale(origin, 0).await.unwrap();
    sleep(ms(1500)).await;
    origin.fail(Failure::Down);
    assert_eq!(stale(origin, 1).await, Ok(1));
    sleep(secs(1)).await;
    assert_eq!(stale(origin, 2).await, Err(Own(2, Failure::Down)));
}

#[tokio::test(start_paused = true)]
async fn every_caller_can_downcast_an_unshared_anyhow_error() {
    #[stampede_cached(ttl = "1m", error = "unshared", key = ())]
    async fn get(origin: Origin) -> anyhow::Result<u32> {
        Ok(origin.read().await?)
    }
    let _guard = isolate();
    let origin = failing();
    for result in herd(20, |_| get(origin)).await {
        assert_eq!(result.unwrap_err().downcast_ref(), Some(&Failure::Down));
    }
}

#[tokio::test(start_paused = true)]
async fn a_cache_takes_such_errors_too_but_cannot_keep_them() {
    let _guard = isolate();
    let builder = || Cache::<u32, u32, Own>::builder_unshared("own").ttl(secs(60));
    let refused = builder().error_ttl(secs(1)).build().unwrap_err();
    assert!(refused.to_string().contains("`error_ttl`"), "{refused}");

    let (cache, origin) = (builder().build().unwrap(), failing());
    let call = |caller| timed(cache.get_or_load(1, move || read(origin, caller)));
    assert_each_has_its_own_error(&join_all((0..100).map(call)).await, LOAD * 7);
}

#[tokio::test(start_paused = true)]
async fn the_way_to_share_failures_is_logged_once() {
    let (_guard, origin) = (isolate(), failing());
    let (log, _capturing) = Log::capture(Level::INFO);
    for _ in 0..2 {
        herd(20, |caller| get(origin, caller)).await;
    }
    assert_eq!(log.count("to share failures"), 1, "{}", log.text());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn on_many_threads_no_caller_gets_anothers_error_or_is_left_waiting() {
    #[stampede_cached(ttl = "1m", key = round, on_timeout = "wait")]
    async fn racy(round: u32, caller: u32) -> Result<u32, Own> {
        tokio::task::yield_now().await;
        match (round + caller) % 23 {
            0 => Ok(round),
            _ => Err(Own(caller, Failure::Down)),
        }
    }
    let _guard = isolate();
    for round in 0..300 {
        let callers = herd(30, |caller| racy(round, caller));
        let results = timeout(harness::PATIENCE, callers).await.unwrap();
        for (caller, result) in (0..).zip(results) {
            assert!([Ok(round), Err(Own(caller, Failure::Down))].contains(&result));
        }
    }
}
