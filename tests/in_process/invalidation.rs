//! Guarantee 2: after an invalidation, no call gets a value whose load began before it.

use stampede_cached::invalidate_tag;

use crate::support::*;

cached!(
    get,
    ttl = "1s",
    stale = "1m",
    error_ttl = "1m",
    wait_timeout = "1s",
    tags = ["all"]
);
cached!(inline, ttl = "1m", inline, tags = ["all"]);

#[derive(Clone, Copy, Debug)]
enum Way {
    Key,
    All,
    Tag,
}

/// Runs a check for each way to invalidate, each on a key of its own.
async fn in_every_way(check: impl AsyncFn(Way, u32)) {
    for (id, way) in (0..).zip([Way::Key, Way::All, Way::Tag]) {
        println!("invalidating by {way:?}");
        check(way, id).await;
    }
}

macro_rules! invalidate {
    ($way:expr, $call:expr) => {
        match $way {
            Way::Key => $call.invalidate().await,
            Way::All => $call.invalidate_all().await,
            Way::Tag => invalidate_tag("all").await,
        }
        .unwrap()
    };
}

#[tokio::test(start_paused = true)]
async fn an_overruled_load_answers_its_callers_and_stores_nothing() {
    let _guard = isolate();
    for_each!(get in [get, inline] {
        in_every_way(async |way, id| {
            let origin = Origin::taking(ms(50));
            let old = herd(10, |_| get(origin, id));
            sleep(ms(1)).await;
            invalidate!(way, get(origin, id));
            assert_all(old.await, Ok(1));
            assert_eq!(get(origin, id).await, Ok(2));
        })
        .await;
    });
}

#[tokio::test(start_paused = true)]
async fn later_calls_share_a_new_load_whichever_load_ends_first() {
    let _guard = isolate();
    for_each!(get in [get, inline] {
        for (offset, new_latency) in [(0, ms(10)), (10, ms(100))] {
            in_every_way(async |way, id| {
                let (origin, id) = (Origin::taking(ms(50)), id + offset);
                let _old = start(get(origin, id)).await;
                invalidate!(way, get(origin, id));
                origin.set_latency(new_latency);
                // They come before, between and after the ends of the two loads.
                let later = herd(150, |i| sleep(ms(i.into())).then(move |()| get(origin, id)));
                assert_all(later.await, Ok(2));
                assert_eq!(origin.loads(), 2);
            })
            .await;
        }
    });
}

#[tokio::test(start_paused = true)]
async fn an_overruled_background_refresh_stores_nothing() {
    let _guard = isolate();
    in_every_way(async |way, id| {
        let origin = Origin::taking(ms(50));
        get(origin, id).await.unwrap();
        sleep(secs(2)).await;
        assert_eq!(start(get(origin, id)).await.await, Ok(1));
        invalidate!(way, get(origin, id));
        sleep(ms(100)).await;
        assert_eq!(get(origin, id).await, Ok(3));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_overruled_refresh_call_stores_nothing() {
    let _guard = isolate();
    in_every_way(async |way, id| {
        let origin = Origin::taking(ms(50));
        let refresh = start(get(origin, id).refresh()).await;
        invalidate!(way, get(origin, id));
        assert_eq!(refresh.await, Ok(1));
        assert_eq!(get(origin, id).await, Ok(2));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_overruled_extra_load_stores_nothing() {
    let _guard = isolate();
    in_every_way(async |way, id| {
        let origin = Origin::taking(FOREVER);
        let old = herd(2, |_| get(origin, id));
        sleep(ms(1)).await;
        origin.set_latency(ms(50));
        sleep(ms(1010)).await;
        invalidate!(way, get(origin, id));
        assert_all(old.await, Ok(2));
        assert_eq!(get(origin, id).await, Ok(3));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn callers_of_an_overruled_load_that_hangs_are_not_stuck() {
    let _guard = isolate();
    in_every_way(async |way, id| {
        let origin = Origin::taking(FOREVER);
        let old = herd(2, |_| get(origin, id));
        sleep(ms(1)).await;
        origin.set_latency(ms(50));
        invalidate!(way, get(origin, id));
        assert_all(old.await, Ok(2));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn the_failure_of_an_overruled_load_is_not_remembered() {
    let _guard = isolate();
    in_every_way(async |way, id| {
        let origin = Origin::taking(ms(50));
        origin.fail(Failure::Down);
        let old = start(get(origin, id)).await;
        origin.recover();
        invalidate!(way, get(origin, id));
        assert_eq!(old.await, Err(Failure::Down));
        assert_eq!(get(origin, id).await, Ok(2));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_invalidated_value_does_not_stand_in_for_a_load_that_was_already_running() {
    cached!(get, ttl = "1s", stale_if_error = "1m", tags = ["all"]);
    let _guard = isolate();
    in_every_way(async |way, id| {
        let origin = Origin::taking(ms(50));
        get(origin, id).await.unwrap();
        sleep(secs(2)).await;
        origin.fail(Failure::Down);
        let _old = start(get(origin, id)).await;
        invalidate!(way, get(origin, id));
        for _ in 0..2 {
            assert_eq!(get(origin, id).await, Err(Failure::Down));
        }
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn set_overrules_a_running_load_even_one_that_fails_for_good() {
    cached!(get, ttl = "1m", transient = |_| false);
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    for id in 0..2 {
        let old = start(get(origin, id)).await;
        get(origin, id).set(77).await.unwrap();
        assert_eq!(timed(get(origin, id)).await, (Ok(77), ms(0)));
        let _ = old.await;
        assert_eq!(get(origin, id).await, Ok(77));
        origin.fail(Failure::Forbidden);
    }
}

#[tokio::test(start_paused = true)]
async fn refresh_never_shares_an_earlier_load_and_its_value_stays() {
    let _guard = isolate();
    for_each!(get in [get, inline] {
        for (id, new_latency) in [(1, ms(10)), (2, ms(100))] {
            let origin = Origin::taking(ms(50));
            let old = start(get(origin, id)).await;
            origin.set_latency(new_latency);
            assert_eq!(get(origin, id).refresh().await, Ok(2));
            old.await.unwrap();
            assert_eq!(get(origin, id).await, Ok(2));
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_second_refresh_does_not_share_the_first_ones_load() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let first = start(get(origin, 1).refresh()).await;
    assert_eq!(get(origin, 1).refresh().await, Ok(2));
    assert_eq!((first.await, get(origin, 1).await), (Ok(1), Ok(2)));
}

#[tokio::test(start_paused = true)]
async fn refreshes_that_keep_overlapping_still_store_values() {
    cached!(get, ttl = "1h");
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    get(origin, 1).await.unwrap();
    for _ in 0..50 {
        spawn(get(origin, 1).refresh());
        sleep(ms(10)).await;
    }
    assert_ne!(get(origin, 1).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_body_may_invalidate_its_own_key() {
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn get(origin: Origin) -> u32 {
        let value = origin.value().await;
        if value == 1 {
            get(origin).invalidate().await.unwrap();
        }
        value
    }
    let _guard = isolate();
    let origin = Origin::instant();
    assert_eq!(
        [get(origin).await, get(origin).await, get(origin).await],
        [1, 2, 2]
    );
}
