//! `stale_if_invalidated`, when the invalidations come from another process.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Instant;

use tokio::sync::Semaphore;

use crate::support::*;

static LOADS: AtomicU32 = AtomicU32::new(0);
/// Each load takes one of these to end.
static ANSWERS: Semaphore = Semaphore::const_new(0);

#[stampede_cached(
    name = "scores",
    ttl = "1h",
    distributed,
    stale_if_invalidated = "1h",
    replica_lag = "0s"
)]
async fn scores() -> u32 {
    let load = LOADS.fetch_add(1, SeqCst) + 1;
    ANSWERS.acquire().await.unwrap().forget();
    load
}

#[test]
fn one_load_runs_at_a_time_and_its_overruled_value_stays_out_of_redis() {
    let redis = Redis::start();
    let [reader, writer] = [(); 2].map(|()| Simulated::on(&redis));
    let read = || {
        let (load, outcome) = reader.run(async { scores().detailed().await });
        (load, outcome.source)
    };
    let invalidate = || {
        writer.run(async { scores().invalidate().await }).unwrap();
        catch_up(&reader, &writer);
    };
    ANSWERS.add_permits(1);
    assert_eq!(read(), (1, Source::Loaded));

    invalidate();
    wait_until("a reload runs", || {
        assert_eq!(read(), (1, Source::Stale));
        LOADS.load(SeqCst) == 2
    });
    for _ in 0..10 {
        invalidate();
        assert_eq!(read(), (1, Source::Stale));
    }
    assert_eq!(LOADS.load(SeqCst), 2);

    ANSWERS.add_permits(1);
    wait_until("it takes the old one's place", || {
        read() == (2, Source::Stale)
    });
    assert_eq!(writer.run(async { scores().peek().await }), None);
    ANSWERS.add_permits(1);
    wait_until("the next load lands", || read() == (3, Source::Memory));
    assert_eq!(writer.run(async { scores().await }), 3);
}

#[test]
fn a_process_that_keeps_losing_the_lease_reloads_for_itself_after_a_third_of_the_time() {
    #[stampede_cached(
        name = "goals",
        ttl = "1h",
        distributed,
        stale_if_invalidated = "9s",
        skip(db)
    )]
    async fn goals(db: Db) -> u32 {
        db.read(0)
    }
    let (redis, db) = (Redis::start(), db());
    let [reader, writer] = [(); 2].map(|()| Simulated::on(&redis));
    let read = || reader.run(async { goals(db).detailed().await });
    assert_eq!(read().0, 0);
    db.edit(0);
    let began = Instant::now();
    writer.run(async { goals(db).invalidate().await }).unwrap();
    catch_up(&reader, &writer);
    // After each further invalidation, another process is the first to take the lease.
    let (hash, mut token) = ("stampede:v1:goals()", 0);
    wait_until("it has loaded", || {
        token += 1;
        let (token, lease) = (token.to_string(), "99999999999999 1 ab - 0 0 other");
        redis.run(&[
            "HSET", hash, "token", &token, "starts", "1", "v0:lease", lease,
        ]);
        redis.run(&["SPUBLISH", hash, ""]);
        let (value, outcome) = read();
        assert!(matches!(outcome.source, Source::Stale | Source::Memory));
        value == 1
    });
    assert!(began.elapsed() > 2 * SECOND);
}

#[test]
fn nobody_waits_when_replica_lag_ends_a_value_that_came_from_redis() {
    #[stampede_cached(
        name = "points",
        ttl = "1h",
        distributed,
        stale_if_invalidated = "1m",
        replica_lag = "20s"
    )]
    async fn points() {}
    let redis = Redis::start();
    Simulated::on(&redis).run(async {
        points().invalidate().await.unwrap();
        points().await;
    });
    // Only a runtime of one thread can skip time.
    let mut reader = tokio::runtime::Builder::new_current_thread();
    reader.enable_all().build().unwrap().block_on(async {
        let _caches = isolate();
        let config = Config::new().redis(redis.url()).timeout(5 * SECOND);
        config.install().await.unwrap();
        assert_eq!(points().detailed().await.1.source, Source::Redis);
        tokio::time::pause();
        tokio::time::advance(21 * SECOND).await;
        tokio::time::resume();
        assert_eq!(points().detailed().await.1.source, Source::Stale);
    });
}

#[test]
fn the_time_counts_from_an_invalidation_and_not_from_its_late_arrival() {
    #[stampede_cached(name = "ranks", ttl = "1h", stale_if_invalidated = "1m", skip(db), tags = [row_tag(id)])]
    async fn ranks(db: Db, id: u32) -> u32 {
        db.read(id)
    }
    let (redis, db) = (Redis::start(), db());
    let [reader, writer] = [(); 2].map(|()| Simulated::on(&redis));
    let (now, _): (u64, u64) = redis.query(&["TIME"]);
    let (log, long_ago) = ("stampede:v1:#log", ((now - 61) * 1000).to_string());
    let last: Vec<(String, Vec<String>)> = redis.query(&["XREVRANGE", log, "+", "-", "COUNT", "1"]);
    let next = format!("{}-*", last[0].0.split('-').next().unwrap());
    for (id, op, what) in [
        (0, "key", "ranks(0)"),
        (1, "tag", "row:1"),
        (2, "function", "ranks"),
    ] {
        let read = || reader.run(async { ranks(db, id).await });
        assert_eq!(read(), 0);
        db.edit(id);
        redis.run(&["XADD", log, &next, "at", &long_ago, "op", op, "what", what]);
        catch_up(&reader, &writer);
        assert_eq!(read(), 1, "{op}");
    }
}
