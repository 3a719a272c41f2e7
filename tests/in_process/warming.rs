//! `warm`: filling keys ahead of traffic, at a bounded rate.

use std::sync::Mutex;

use stampede_cached::{WarmReport, warm};

use crate::support::*;

cached!(get, ttl = "1h", tags = ["all"]);

fn counts(report: &WarmReport) -> (u64, u64, u64) {
    (report.loaded, report.already_fresh, report.failed)
}

/// The most loads that started within any one `window`.
fn busiest(origin: Origin, window: Duration) -> usize {
    let starts = origin.starts();
    let from = |(i, start): (usize, &Instant)| {
        starts[i..].partition_point(|later| *later < *start + window)
    };
    starts.iter().enumerate().map(from).max().unwrap()
}

#[tokio::test(start_paused = true)]
async fn fifty_thousand_keys_are_warmed_at_the_set_rate_and_concurrency() {
    let _guard = isolate();
    let origin = Origin::taking(ms(5));
    let warming = warm((0..50_000).map(|id| get(origin, id)))
        .concurrency(32)
        .per_second(5000);
    let (report, took) = timed(warming).await;
    assert_eq!(counts(&report), (50_000, 0, 0));
    assert!(origin.peak() <= 32, "{}", origin.peak());
    assert!(
        busiest(origin, secs(1)) <= 5000,
        "{}",
        busiest(origin, secs(1))
    );
    assert!(
        busiest(origin, ms(100)) <= 550,
        "{}",
        busiest(origin, ms(100))
    );
    assert!(took < secs(11), "{took:?}");
    assert_eq!(only_stats().entries, 50_000);
}

#[tokio::test(start_paused = true)]
async fn concurrency_alone_bounds_the_loads() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let (_, took) = timed(warm((0..100).map(|id| get(origin, id))).concurrency(4)).await;
    assert_eq!((origin.peak(), took), (4, ms(25 * 50)));
}

#[tokio::test(start_paused = true)]
async fn a_stalled_origin_gets_no_burst_when_it_recovers() {
    let _guard = isolate();
    let origin = Origin::taking(secs(5));
    let warming = spawn(async move {
        warm((0..500).map(|id| get(origin, id)))
            .concurrency(8)
            .per_second(100)
            .await
    });
    sleep(secs(1)).await;
    origin.set_latency(ms(0));
    assert_eq!(warming.await.loaded, 500);
    assert!(
        busiest(origin, secs(1)) <= 100,
        "{}",
        busiest(origin, secs(1))
    );
}

#[tokio::test(start_paused = true)]
async fn fresh_keys_are_skipped_and_use_none_of_the_rate() {
    let _guard = isolate();
    let origin = Origin::instant();
    herd(1000, |id| get(origin, id)).await;
    let (report, took) = timed(warm((0..1002).map(|id| get(origin, id))).per_second(10)).await;
    assert_eq!((counts(&report), origin.loads()), ((2, 1000, 0), 1002));
    assert!(took < secs(1), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn failures_and_panics_are_reported_whatever_stands_in_for_them() {
    cached!(get, ttl = "1s", stale = "1h", fallback = 0);
    let _guard = isolate();
    let (well, down) = (Origin::instant(), Origin::instant());
    herd(4, |id| get(well, id)).await;
    sleep(secs(2)).await;
    down.fail(Failure::Down);
    down.panic_once();
    let report = warm((0..10).map(|id| get(if id % 2 == 0 { down } else { well }, id))).await;
    assert_eq!(counts(&report), (5, 0, 5));
    assert!(
        get(well, 1).peek().await.is_some(),
        "a stale key is loaded before warm returns"
    );
}

#[tokio::test(start_paused = true)]
async fn progress_is_reported_as_it_is_made() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let (began, seen) = (Instant::now(), Mutex::new(Vec::new()));
    warm((0..3).map(|id| get(origin, id)))
        .concurrency(1)
        .on_progress(|report| seen.lock().unwrap().push((report.loaded, began.elapsed())))
        .await;
    assert_eq!(
        *seen.lock().unwrap(),
        [(1, ms(50)), (2, ms(100)), (3, ms(150))]
    );
}

#[tokio::test(start_paused = true)]
async fn an_endless_list_is_read_only_as_fast_as_it_is_loaded_and_stops_when_dropped() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let mut taken = 0;
    let calls = (0..).map(|id| get(origin, id)).inspect(|_| taken += 1);
    assert!(timeout(ms(490), warm(calls).concurrency(4)).await.is_err());
    sleep(secs(1)).await;
    assert_eq!(origin.loads(), 40);
    assert!(taken <= 44, "{taken}");
}

#[tokio::test(start_paused = true)]
async fn an_empty_list_reports_nothing() {
    let _guard = isolate();
    let report = warm((0..0).map(|id| get(Origin::instant(), id)))
        .per_second(1)
        .await;
    assert_eq!(counts(&report), (0, 0, 0));
}

#[tokio::test(start_paused = true)]
async fn warmers_and_callers_share_each_load() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let warmers = herd(5, |_| async move {
        warm((0..100).map(|id| get(origin, id))).await
    });
    herd(100, |id| {
        sleep(ms(id.into())).then(move |()| get(origin, id))
    })
    .await;
    for report in warmers.await {
        assert_eq!(report.loaded + report.already_fresh, 100);
    }
    assert_eq!(origin.loads(), 100);
}

#[tokio::test(start_paused = true)]
async fn older_than_reloads_only_old_values_and_readers_never_wait() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    herd(3, |id| get(origin, id)).await;
    sleep(secs(60)).await;
    herd(5, |id| get(origin, id)).await;
    let warming = start(async move {
        warm((0..6).map(|id| get(origin, id)))
            .older_than(secs(30))
            .await
    })
    .await;
    assert_eq!(timed(get(origin, 0)).await, (Ok(1), ms(0)));
    assert_eq!(counts(&warming.await), (4, 2, 0));
    assert_ne!(get(origin, 0).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn four_refresh_timers_load_each_key_once_a_period() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    herd(4, |timer| async move {
        sleep(ms(u64::from(timer) * 20)).await;
        let mut ticks = tokio::time::interval(secs(10));
        for _ in 0..5 {
            ticks.tick().await;
            warm((0..20).map(|id| get(origin, id)))
                .older_than(secs(9))
                .await;
        }
    })
    .await;
    assert_eq!(origin.loads(), 5 * 20);
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_during_a_warm_up_wins() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let warming =
        || start(async move { warm((0..2).map(|id| get(origin, id))).concurrency(2).await });

    let running = warming().await;
    stampede_cached::invalidate_tag("all").await.unwrap();
    running.await;
    assert_eq!(
        (get(origin, 0).peek().await, get(origin, 1).peek().await),
        (None, None)
    );

    let running = warming().await;
    get(origin, 0).invalidate().await.unwrap();
    running.await;
    assert_eq!(
        (get(origin, 0).peek().await, get(origin, 1).peek().await),
        (None, Some(4))
    );
}

#[tokio::test(start_paused = true)]
async fn a_caller_does_not_wait_for_a_warm_ups_pace() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let warming = start(async move {
        warm((0..8).map(|id| get(origin, id)))
            .concurrency(8)
            .per_second(1)
            .await
    })
    .await;
    for id in (0..8).rev() {
        assert!(timed(get(origin, id)).await.1 <= ms(50));
    }
    assert_eq!((warming.await.failed, origin.loads()), (0, 8));
}

#[tokio::test(start_paused = true)]
async fn waiting_for_the_pace_is_no_timeout() {
    cached!(
        strict,
        ttl = "1h",
        wait_timeout = "100ms",
        on_timeout = "error",
        load_timeout = "100ms"
    );
    cached!(inline, ttl = "1h", wait_timeout = "100ms", inline);
    let _guard = isolate();
    for_each!(get in [strict, inline] {
        let origin = Origin::taking(ms(50));
        let report = warm((0..10).map(|id| get(origin, id))).concurrency(10).per_second(1).await;
        assert_eq!((counts(&report), origin.loads()), ((10, 0, 0), 10));
        assert_eq!(busiest(origin, secs(1)), 1);
    });
}

#[tokio::test(start_paused = true)]
async fn a_hung_load_holds_a_warm_up_only_until_its_timeout() {
    cached!(dropping, ttl = "1h", load_timeout = "1s");
    cached!(
        leaving,
        ttl = "1h",
        wait_timeout = "1s",
        on_timeout = "error"
    );
    let _guard = isolate();
    for_each!(get in [dropping, leaving] {
        let (hung, well) = (Origin::taking(FOREVER), Origin::instant());
        let warming = spawn(async move { warm([get(hung, 0), get(well, 1)]).concurrency(1).await });
        let (report, took) = timed(warming).await;
        assert_eq!((counts(&report), took), ((1, 0, 1), secs(1)));
    });
}
