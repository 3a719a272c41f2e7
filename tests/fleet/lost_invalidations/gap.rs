//! A process finds that the log has lost entries which it had not read.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use harness::{Deployment, Redis};
use stampede_cached::testing::{Isolation, isolate};
use stampede_cached::{Config, Source, stampede_cached};
use tokio::sync::Semaphore;
use tokio::time::{Instant, advance, pause};

use super::{Db, Simulated, Table};

const SECOND: Duration = Duration::from_secs(1);

#[stampede_cached(ttl = "forever", skip(db))]
async fn price(db: Db, id: u32) -> u32 {
    let _ = id;
    db.read()
}

/// Makes a gap, and waits until the current process has acted on it.
async fn lose_the_log(redis: &Redis) {
    #[stampede_cached(name = "gap_marker", ttl = "1h")]
    async fn marker() {}

    marker().await;
    // No release knows the first `op`, so it counts as a gap.
    for entry in [
        ["op", "?", "what", ""],
        ["op", "function", "what", "gap_marker"],
    ] {
        let log = "stampede:v1:#log";
        let newest: Vec<(String, Vec<String>)> =
            redis.query(&["XREVRANGE", log, "+", "-", "COUNT", "1"]);
        let id = format!("{}-*", newest[0].0.split('-').next().unwrap());
        redis.run(&[&["XADD", log, &id], &entry[..]].concat());
    }
    let start = std::time::Instant::now();
    while marker().peek().await.is_some() {
        assert!(start.elapsed() < harness::PATIENCE, "the log is not read");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// The same under a paused clock, which is then moved up to the real one that dated the gap.
async fn lose_the_log_now(redis: &Redis) {
    lose_the_log(redis).await;
    advance(Instant::from_std(std::time::Instant::now()) - Instant::now()).await;
}

/// A process whose clock the test moves. Its values are not distributed, so it never waits for Redis.
async fn paused_process() -> (Isolation, Redis, Db) {
    let (isolation, redis) = (isolate(), Redis::start());
    let config = Config::new().redis(redis.url()).timeout(5 * SECOND);
    config.install().await.unwrap();
    pause();
    (isolation, redis, Table::new())
}

async fn count_old(db: Db, ids: u32) -> u32 {
    let mut old = 0;
    for id in 0..ids {
        old += u32::from(price(db, id).await == 0);
    }
    old
}

#[tokio::test]
async fn a_hundred_thousand_copies_end_evenly_within_a_minute() {
    let (_isolation, redis, db) = paused_process().await;
    assert_eq!(count_old(db, 100_000).await, 100_000);
    db.edit();
    let before = std::time::Instant::now();
    lose_the_log_now(&redis).await;
    // The minute began somewhere within this real time.
    let ended_meanwhile = (before.elapsed().as_secs_f64() / 60.0 * 100_000.0) as u32;
    advance(15 * SECOND).await;
    let old = count_old(db, 100_000).await;
    assert!(old + ended_meanwhile >= 74_000 && old < 76_000, "{old}");
    advance(45 * SECOND).await;
    assert_eq!(count_old(db, 100_000).await, 0);
    advance(600 * SECOND).await;
    count_old(db, 1000).await;
    assert_eq!(db.reads(), 200_000, "each is loaded once more");
    let stats = stampede_cached::stats();
    let price = stats.iter().find(|it| it.name.ends_with("price")).unwrap();
    assert_eq!((price.removed.gap, price.removed.expired), (100_000, 0));
}

#[tokio::test]
async fn later_gaps_leave_an_end_where_it_is() {
    let (_isolation, redis, db) = paused_process().await;
    count_old(db, 1000).await;
    db.edit();
    for _ in 0..6 {
        lose_the_log_now(&redis).await;
    }
    advance(30 * SECOND).await;
    let old = count_old(db, 1000).await;
    assert!((430..570).contains(&old), "{old}");
    advance(30 * SECOND).await;
    assert_eq!(count_old(db, 1000).await, 0);
}

#[tokio::test]
async fn a_load_that_overlaps_a_gap_ends_within_the_window_too() {
    #[stampede_cached(ttl = "forever", skip(db, gate))]
    async fn slow(db: Db, gate: &'static Semaphore) -> u32 {
        let version = db.read();
        drop(gate.acquire().await);
        version
    }
    static GATE: Semaphore = Semaphore::const_new(0);
    let (_isolation, redis, db) = paused_process().await;
    let call = tokio::spawn(async move { slow(db, &GATE).await });
    while db.reads() == 0 {
        tokio::task::yield_now().await;
    }
    db.edit();
    lose_the_log_now(&redis).await;
    GATE.add_permits(1);
    assert_eq!(call.await.unwrap(), 0);
    advance(60 * SECOND).await;
    assert_eq!(slow(db, &GATE).await, 1);
}

#[tokio::test]
async fn what_is_made_from_a_copy_after_the_gap_ends_with_it_at_any_depth() {
    #[stampede_cached(ttl = "forever", skip(db))]
    async fn shelf(db: Db) -> u32 {
        // So many that the dependencies are widened.
        count_old(db, 3000).await
    }
    #[stampede_cached(ttl = "forever", skip(db))]
    async fn page(db: Db) -> u32 {
        shelf(db).await
    }
    let (_isolation, redis, db) = paused_process().await;
    count_old(db, 3000).await;
    db.edit();
    lose_the_log_now(&redis).await;
    // The few copies that end in the first moments after the gap are new already.
    assert!(page(db).await > 2900);
    advance(60 * SECOND).await;
    assert_eq!(page(db).await, 0);
    advance(600 * SECOND).await;
    assert_eq!(page(db).detailed().await.1.source, Source::Memory);
}

#[tokio::test]
async fn what_is_made_from_many_copies_waits_for_the_last_of_them() {
    #[stampede_cached(ttl = "forever", skip(db))]
    async fn aisle(db: Db, id: u32) -> u32 {
        price(db, id).await
    }
    #[stampede_cached(ttl = "forever", skip(db, loads))]
    async fn store(db: Db, loads: Db) -> u32 {
        loads.read();
        let mut old = 0;
        for id in 0..500 {
            old += u32::from(aisle(db, id).await == 0);
        }
        old
    }
    let ((_isolation, redis, db), loads) = (paused_process().await, Table::new());
    count_old(db, 500).await;
    db.edit();
    lose_the_log_now(&redis).await;
    for _ in 0..600 {
        store(db, loads).await;
        advance(SECOND / 10).await;
    }
    assert_eq!(store(db, loads).await, 0);
    assert_eq!((db.reads(), loads.reads()), (1000, 2));
}

#[tokio::test]
async fn stale_does_not_reach_past_the_end_but_stale_if_error_does() {
    #[stampede_cached(ttl = "1s", stale = "1h", stale_if_error = "10m", skip(db))]
    async fn stock(db: Db, id: u32) -> Result<u32, String> {
        match db.is_down.load(SeqCst) {
            true => Err(format!("{id} is out of reach")),
            false => Ok(db.read()),
        }
    }
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn label(db: Db) -> Result<u32, String> {
        stock(db, 2).await
    }
    let (_isolation, redis, db) = paused_process().await;
    for id in [1, 2] {
        assert_eq!(stock(db, id).await, Ok(0));
    }
    db.edit();
    lose_the_log_now(&redis).await;
    advance(60 * SECOND).await;
    assert_eq!(stock(db, 1).await, Ok(1));

    db.is_down.store(true, SeqCst);
    assert_eq!(label(db).await, Ok(0));
    assert_eq!(label(db).peek().await, Some(0), "it is kept for a moment");
    advance(600 * SECOND).await;
    assert!(stock(db, 2).await.is_err());
}

#[test]
fn a_value_that_redis_still_holds_costs_no_load() {
    #[stampede_cached(ttl = "1h", distributed, skip(db))]
    async fn shared(db: Db) -> u32 {
        db.read()
    }
    let (redis, db) = (Redis::start(), Table::new());
    let process = Simulated::with(Config::new().redis(redis.url()).gap_window(Duration::ZERO));
    process.run(async {
        shared(db).await;
        lose_the_log(&redis).await;
        assert_eq!(shared(db).detailed().await.1.source, Source::Redis);
        assert_eq!(shared(db).detailed().await.1.source, Source::Memory);
    });
    assert_eq!(db.reads(), 1);
}

#[test]
fn what_is_made_from_a_copy_is_shared_and_ends_with_it_in_every_process() {
    #[stampede_cached(ttl = "1h", stale = "1h", distributed, skip(db))]
    async fn offer(db: Db) -> u32 {
        price(db, 1).await
    }
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn banner(db: Db) -> u32 {
        offer(db).await
    }
    let (redis, db, window) = (Redis::start(), Table::new(), 3 * SECOND);
    let holder = Simulated::with(Config::new().redis(redis.url()).gap_window(window));
    holder.run(async {
        price(db, 1).await;
        db.edit();
        lose_the_log(&redis).await;
    });
    let gap = std::time::Instant::now();
    let other = Simulated::on(&redis);
    let made = holder.run(async { offer(db).await });
    let (seen, outcome) = other.run(async { offer(db).detailed().await });
    // The copy ends at a random moment, which may have come already.
    assert!(seen == 1 || (made, outcome.source) == (0, Source::Redis));
    other.run(async { banner(db).await });
    std::thread::sleep(window.saturating_sub(gap.elapsed()));
    assert_eq!(other.run(async { banner(db).await }), 1);
}
