//! `stats()`: the counters add up, and the gauges show what is under way.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::*;

cached!(get, ttl = "1s", stale = "1s", name = "counted");

#[tokio::test(start_paused = true)]
async fn each_call_is_counted_as_what_it_was() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    herd(10, |_| get(origin, 1)).await;
    herd(7, |_| get(origin, 1)).await;
    sleep(ms(1100)).await;
    origin.fail(Failure::Down);
    herd(3, |_| get(origin, 1)).await;
    sleep(ms(60)).await;

    let stats = only_stats();
    assert_eq!(stats.name, "counted");
    assert_eq!((stats.misses, stats.hits, stats.stale_served), (10, 7, 3));
    assert_eq!(
        (
            stats.loads,
            stats.load_errors,
            stats.coalesced,
            stats.entries
        ),
        (2, 1, 9, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn gauges_show_running_loads_their_waiters_and_the_oldest_age() {
    let _guard = isolate();
    let gauges = || {
        let stats = only_stats();
        (stats.active_flights, stats.waiters, stats.oldest_flight)
    };
    let origin = Origin::taking(ms(100));
    let old = herd(5, |_| get(origin, 1));
    sleep(ms(29)).await;
    let new = start(get(origin, 2)).await;
    assert_eq!(gauges(), (2, 6, Some(ms(30))));
    new.abort();
    old.await;
    assert_eq!(gauges(), (1, 0, Some(ms(71))));
    sleep(ms(30)).await;
    assert_eq!(gauges(), (0, 0, None));
}

#[tokio::test(start_paused = true)]
async fn an_overruled_load_is_still_shown_while_it_runs() {
    let _guard = isolate();
    let origin = Origin::taking(FOREVER);
    let _hung = start(get(origin, 1)).await;
    get(origin, 1).invalidate().await.unwrap();
    let stats = only_stats();
    assert_eq!(
        (stats.active_flights, stats.waiters, stats.oldest_flight),
        (1, 1, Some(ms(1)))
    );
}

#[tokio::test(start_paused = true)]
async fn requests_equal_calls_and_loads_equal_runs_of_the_body_in_a_random_mix() {
    const CALLS: u64 = 5000;
    cached!(
        get,
        ttl = "200ms",
        strategy = "xfetch",
        stale = "50ms",
        stale_if_error = "300ms",
        error_ttl = "20ms",
        wait_timeout = "40ms",
        load_timeout = "90ms",
        fallback = 0,
        capacity = 30,
        max_loads = 8
    );
    let _guard = isolate();
    let (origin, mut rng) = (Origin::instant(), StdRng::seed_from_u64(1));
    let mut callers = Vec::new();
    for _ in 0..CALLS {
        origin.set_latency(ms(rng.random_range(0..100)));
        let id = rng.random_range(0..40);
        match rng.random_range(0..100) {
            0 => origin.fail(Failure::Down),
            1..3 => origin.recover(),
            3..6 => get(origin, id).invalidate().await.unwrap(),
            _ => {}
        }
        callers.push(start(get(origin, id).detailed()).await);
    }
    let outcomes = join_all(callers).await;
    let count = |source| {
        outcomes
            .iter()
            .filter(|(_, outcome)| outcome.source == source)
            .count() as u64
    };
    sleep(secs(5)).await;

    let stats = only_stats();
    assert_eq!(stats.hits + stats.misses + stats.stale_served, CALLS);
    assert_eq!(
        (stats.hits, stats.stale_served),
        (count(Source::Memory), count(Source::Stale))
    );
    assert_eq!(stats.loads, origin.loads() as u64);
    assert_eq!((stats.active_flights, stats.waiters), (0, 0));
    for source in [
        Source::Memory,
        Source::Loaded,
        Source::Joined,
        Source::Stale,
        Source::Fallback,
    ] {
        assert!(count(source) > 0, "the mix never reached {source:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn callers_that_give_up_or_see_a_panic_are_counted_too() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    origin.panic_once();
    herd(4, |_| timeout(ms(10), get(origin, 1))).await;
    herd(3, |_| panic_of(get(origin, 1))).await;
    let stats = only_stats();
    assert_eq!((stats.misses, stats.loads, stats.load_errors), (7, 1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_key_that_misses_far_more_than_the_rest_tops_a_short_list() {
    let _guard = isolate();
    let origin = Origin::instant();
    for id in 100..10_000 {
        get(origin, id).await.unwrap();
        get(origin, 1).await.unwrap();
        if id % 20 == 0 {
            get(origin, 7).invalidate().await.unwrap();
            get(origin, 7).await.unwrap();
        }
    }
    let list = only_stats().most_missed;
    assert_eq!(list[0].0, get(origin, 7).key());
    assert!(
        (250..1000).contains(&list[0].1),
        "it missed 495 times: {list:?}"
    );
    assert!(
        list.len() <= 100 && list.is_sorted_by(|a, b| a.1 >= b.1),
        "{list:?}"
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn hits_from_many_threads_are_all_counted_even_after_those_threads_end() {
    cached!(get, ttl = "1h");
    let _guard = isolate();
    let (origin, runtime) = (Origin::instant(), tokio::runtime::Handle::current());
    get(origin, 1).await.unwrap();
    for _ in 0..3 {
        std::thread::scope(|threads| {
            for _ in 0..8 {
                threads.spawn(|| {
                    for _ in 0..1000 {
                        runtime.block_on(async { get(origin, 1).await }).unwrap();
                    }
                });
            }
        });
    }
    assert_eq!(only_stats().hits, 24_000);
}
