//! `max_loads`: a bound on one function's loads over all its keys.

use crate::support::*;

cached!(single, ttl = "1s", stale = "1h", max_loads = 1);

#[tokio::test(start_paused = true)]
async fn no_more_loads_run_at_once_than_allowed() {
    cached!(get, ttl = "1m", max_loads = 4);
    cached!(inline, ttl = "1m", max_loads = 4, inline);
    let _guard = isolate();
    for_each!(get in [get, inline] {
        let origin = Origin::taking(ms(50));
        let (_, took) = timed(herd(1000, |i| get(origin, i % 100))).await;
        assert_eq!((origin.loads(), origin.peak(), took), (100, 4, ms(25 * 50)));
    });
}

#[tokio::test(start_paused = true)]
async fn hits_and_other_functions_need_no_permit() {
    cached!(other, ttl = "1m", max_loads = 1);
    let _guard = isolate();
    let origin = Origin::instant();
    single(origin, 1).await.unwrap();
    let _hung = start(single(Origin::taking(FOREVER), 2)).await;
    assert_eq!(timed(single(origin, 1)).await, (Ok(1), ms(0)));
    assert_eq!(timed(other(origin, 1)).await, (Ok(2), ms(0)));
}

/// Leaves refreshes of keys 0 to 9 waiting for the one permit.
async fn queue_refreshes() -> Origin {
    let origin = Origin::taking(ms(50));
    herd(10, |id| single(origin, id)).await;
    sleep(secs(2)).await;
    herd(10, |id| single(origin, id)).await;
    sleep(ms(1)).await;
    origin
}

#[tokio::test(start_paused = true)]
async fn callers_go_before_background_refreshes() {
    let _guard = isolate();
    let origin = queue_refreshes().await;
    assert_eq!(timed(single(origin, 77)).await, (Ok(12), ms(99)));
    assert_eq!(origin.peak(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_queued_refresh_moves_up_once_a_caller_waits_for_it() {
    cached!(get, ttl = "1s", stale = "1s", max_loads = 1);
    let _guard = isolate();
    let origin = Origin::instant();
    herd(50, |id| get(origin, id)).await;
    origin.set_latency(ms(50));
    sleep(ms(1990)).await;
    herd(50, |id| get(origin, id)).await;
    sleep(ms(20)).await;
    let (_, took) = timed(get(origin, 49)).await;
    assert!(took <= ms(100), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn failed_timed_out_and_dropped_loads_return_their_permits() {
    cached!(get, ttl = "1m", max_loads = 1, load_timeout = "1s", inline);
    let _guard = isolate();
    let (hung, failing) = (Origin::taking(FOREVER), Origin::instant());
    failing.fail(Failure::Down);
    assert_eq!(get(failing, 1).await, Err(Failure::Down));
    assert_eq!(get(hung, 2).await, Err(Failure::LoadTimeout));
    let (running, queued) = (start(get(hung, 3)).await, start(get(hung, 4)).await);
    running.abort();
    queued.abort();
    assert_eq!(
        timed(spawn(get(Origin::instant(), 5))).await,
        (Ok(1), ms(0))
    );
}

#[tokio::test(start_paused = true)]
async fn extra_loads_and_refresh_calls_keep_to_the_bound() {
    cached!(get, ttl = "1m", max_loads = 2, wait_timeout = "100ms");
    let _guard = isolate();
    let origin = Origin::taking(secs(1));
    let refreshes = herd(5, |id| get(origin, id).refresh());
    herd(30, |i| get(origin, i % 10)).await;
    refreshes.await;
    assert_eq!(origin.peak(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_load_takes_its_permit_back_after_a_nested_call() {
    cached!(inner, ttl = "1m");
    #[stampede_cached(ttl = "1m", skip(lookup, origin), max_loads = 2)]
    async fn outer(lookup: Origin, origin: Origin, id: u32) -> Result<u32, Failure> {
        inner(lookup, id).await?;
        origin.read().await
    }
    let _guard = isolate();
    let (lookup, origin) = (Origin::taking(ms(50)), Origin::taking(ms(50)));
    herd(20, |id| outer(lookup, origin, id)).await;
    assert_eq!((lookup.peak(), origin.peak()), (20, 2));
}
