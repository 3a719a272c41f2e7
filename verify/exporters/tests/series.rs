use std::collections::HashMap;
use std::time::Duration;

use exporters::Exporter;
use futures_util::future::join_all;
use harness::{Deployment, PATIENCE, Redis, wait_until};
use stampede_cached::{Config, Origin, stampede_cached, stats};
use tokio::sync::Semaphore;

static DB: Origin = Origin::new("postgres", 2);
static GATE: Semaphore = Semaphore::const_new(0);

#[stampede_cached(name = "rows", ttl = "1h", batch = ids, merge = 100, origin = DB, on_timeout = "wait", transient = |_| true)]
async fn rows(ids: Vec<u32>) -> Result<HashMap<u32, u32>, ()> {
    drop(GATE.acquire().await);
    match ids[..] {
        [(1000..)] => Err(()),
        _ => Ok(ids.into_iter().map(|id| (id, id)).collect()),
    }
}

#[test]
fn every_feature_gives_its_exporter_the_same_series_and_the_same_figures() {
    let warnings = exporters::warnings();
    let (on, off): (Vec<_>, Vec<_>) = Exporter::all().into_iter().partition(|it| it.is_on);
    let expect = |expected: &[(&str, u32)]| {
        for exporter @ Exporter { feature, .. } in &on {
            for &(series, value) in expected {
                wait_until(&format!("{feature} has {series} {value}"), || {
                    exporter.scrape().get(series) == Some(&value.into())
                });
            }
        }
    };
    let (redis, runtime) = (Redis::start(), tokio::runtime::Runtime::new().unwrap());
    let config = Config::new().redis(redis.url()).timeout(PATIENCE);
    runtime.block_on(config.install()).unwrap();
    let call = |id| runtime.spawn(async move { rows(vec![id]).await });

    let mut calls: Vec<_> = (0..2).map(call).collect();
    expect(&[("cache_origin_running_loads origin=postgres", 2)]);
    calls.extend((2..12).map(call));
    let impatient: Vec<_> = (12..15).map(call).collect();
    expect(&[
        ("cache_origin_max_loads origin=postgres", 2),
        ("cache_origin_queued_loads origin=postgres", 13),
        ("cache_origin_failing origin=postgres", 0),
        ("cache_queued_loads function=rows", 13),
        ("cache_waiters function=rows", 15),
    ]);
    impatient.iter().for_each(|call| call.abort());
    expect(&[
        ("cache_dropped_loads_total function=rows", 3),
        ("cache_queued_loads function=rows", 10),
    ]);
    DB.set_max_loads(1);
    GATE.add_permits(100);
    runtime.block_on(join_all(calls));
    runtime.block_on(call(0)).unwrap().unwrap();
    expect(&[
        ("cache_origin_max_loads origin=postgres", 1),
        ("cache_origin_running_loads origin=postgres", 0),
        ("cache_loads_total cause=miss function=rows result=ok", 3),
        ("cache_loaded_keys_total function=rows", 12),
        ("cache_requests_total function=rows result=hit", 1),
        ("cache_requests_total function=rows result=miss", 15),
        ("cache_load_duration_seconds_count function=rows", 3),
        ("cache_wait_duration_seconds_count function=rows", 15),
        ("cache_entries function=rows", 12),
        ("cache_redis_breaker_open", 0),
    ]);
    for id in 1000..1005 {
        runtime.block_on(call(id)).unwrap().unwrap_err();
    }
    expect(&[
        ("cache_origin_failing origin=postgres", 1),
        ("cache_loads_total cause=miss function=rows result=error", 5),
    ]);

    let waited = stats()[0].queue_wait;
    assert!(waited > Duration::from_millis(100));
    let first = on[0].scrape();
    let micros = first["cache_queue_wait_microseconds_total function=rows"];
    assert_eq!(micros, waited.as_micros() as f64);
    let manual = include_str!("../../../docs/reference/monitoring.md");
    let documented = manual.lines().filter_map(|it| it.strip_prefix("| `cache_"));
    let documented = documented.filter(|row| !row.contains("` is "));
    assert_eq!(on[0].headings().len(), 2 * documented.count());
    for exporter in &on[1..] {
        assert_eq!(exporter.headings(), on[0].headings());
        let scrape = exporter.scrape();
        assert!(scrape.keys().eq(first.keys()), "{scrape:#?}\n{first:#?}");
        for (series, value) in scrape {
            assert!((value - first[&series]).abs() < 1e-6, "{series}");
        }
    }
    assert!(off.iter().all(|exporter| exporter.scrape().is_empty()));
    assert_eq!(warnings(), [""; 0]);
}
