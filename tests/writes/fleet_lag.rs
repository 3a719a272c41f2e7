//! A replica that is behind, and processes that have not had the notice.

use harness::Direction;
use tokio::sync::Semaphore;

use crate::support::*;

/// No test takes this long, and a mark lasts longer.
const LONG_LAG: Duration = Duration::from_secs(25);

fn with_lag(url: String, lag: Duration) -> Simulated {
    Simulated::with(Config::new().redis(url).replica_lag(lag))
}

/// A process that gets no notices.
fn deaf(redis: &Redis) -> (Proxy, Simulated) {
    let proxy = Proxy::start(redis.port());
    let process = with_lag(redis.url_through(&proxy), LONG_LAG);
    proxy.hold_from(Direction::ToClient, "stampede:v1:#log");
    (proxy, process)
}

/// Whether the value in Redis has an early end, if there is a value.
fn ends_early(redis: &Redis, key: &str) -> Option<bool> {
    let meta: Option<String> = redis.query(&["HGET", &format!("stampede:v1:{key}"), "v0:meta"]);
    meta.map(|meta| meta.contains(" end="))
}

fn has_waiter(redis: &Redis) -> bool {
    let channels: Vec<String> = redis.query(&["PUBSUB", "SHARDCHANNELS", "*slow*"]);
    !channels.is_empty()
}

#[test]
fn the_lease_reports_an_invalidation_whose_notice_has_not_arrived() {
    for invalidate in WAYS {
        let (redis, db) = (Redis::start(), db());
        let (_proxy, reader) = deaf(&redis);
        db.heed_just_invalidated();
        db.edit_primary(1);
        Simulated::on(&redis)
            .run(async { invalidate(1).await })
            .unwrap();
        assert_eq!(reader.run(async { price(db, 1).await }), 1);
        assert_eq!(ends_early(&redis, "price(1)"), Some(true));
        reader.run(async { listing(db, 2).await });
        assert_eq!(ends_early(&redis, "listing(2)"), Some(false));
        assert_eq!(redis.keys_without_expiry(), [""; 0]);
    }
}

#[test]
fn the_mark_holds_for_each_variant_of_a_key() {
    #[derive(Clone, Hash, serde::Serialize)]
    struct Query(#[serde(skip)] u32, ());
    #[stampede_cached(name = "rows", ttl = "1h", distributed)]
    async fn rows(_query: Query) -> bool {
        just_invalidated()
    }
    let redis = Redis::start();
    let readers = [(); 2].map(|()| deaf(&redis));
    let writer = Simulated::on(&redis);
    writer
        .run(async { rows(Query(0, ())).invalidate().await })
        .unwrap();
    for (tenant, (_, reader)) in (0..).zip(&readers) {
        assert!(
            reader.run(async { rows(Query(tenant, ())).await }),
            "{tenant}"
        );
    }
}

#[test]
fn in_a_cluster_the_mark_of_a_function_is_read_after_the_lease() {
    let (cluster, db) = (Cluster::start(), db());
    let reader = with_lag(cluster.url(), LONG_LAG);
    db.heed_just_invalidated();
    db.edit_primary(1);
    // All that an invalidation has done when its scan begins. A time in the future counts as now.
    let mark = [
        "SET",
        "stampede:v1:#invalidated:price",
        "0@9999999999999",
        "EX",
        "30",
    ];
    let is_set = |node: &&Redis| {
        let mut set = harness::redis::cmd(mark[0]);
        set.arg(&mark[1..])
            .exec(&mut node.connect().unwrap())
            .is_ok()
    };
    assert_eq!(cluster.nodes().iter().filter(is_set).count(), 1);
    assert_eq!(reader.run(async { price(db, 1).await }), 1);
}

#[test]
fn a_process_learns_of_the_writes_from_just_before_it_started() {
    let (redis, db) = (Redis::start(), db());
    db.heed_just_invalidated();
    (1..=2).for_each(|id| db.edit_primary(id));
    let writer = Simulated::on(&redis);
    writer
        .run(async { stock_keys(&[1]).invalidate().await })
        .unwrap();
    let later = Invalidation::new().tags((0..2500).map(row_tag));
    writer.run(later).unwrap();
    drop(writer);
    let reader = with_lag(redis.url(), LONG_LAG);
    let stock = |id| reader.run(async { stocks(db, &[id]).await })[&id];
    assert_eq!([1, 2].map(stock), [1, 0]);
}

#[test]
fn a_value_ends_in_every_process_of_a_cluster_for_one_more_load() {
    let (cluster, db) = (Cluster::start(), db());
    let processes = [(); 2].map(|()| with_lag(cluster.url(), 3 * SECOND));
    let [a, b] = &processes;
    db.edit_primary(1);
    a.run(async { price_key(1).invalidate().await }).unwrap();
    catch_up(b, a);
    let offers = || {
        processes
            .each_ref()
            .map(|it| it.run(async { offer(db, 1).await }))
    };
    assert_eq!(offers(), [0; 2]);
    db.replicate();
    wait_until("the lag is over", || offers() == [1; 2]);
    assert_eq!(db.reads(), 2);
}

#[test]
fn a_load_that_outlasts_the_lag_answers_its_waiters_in_other_processes() {
    static GO: Semaphore = Semaphore::const_new(0);
    #[stampede_cached(name = "slow", ttl = "1h", distributed, on_timeout = "wait", skip(db))]
    async fn slow(db: Db) -> (u32, bool) {
        let version = db.read(1);
        drop(GO.acquire().await);
        (version, just_invalidated())
    }
    let (redis, db) = (Redis::start(), db());
    let [loader, waiter] = [(); 2].map(|()| with_lag(redis.url(), 2 * SECOND));
    let call = |process: &Simulated| process.run(async { [tokio::spawn(slow(db))] });
    loader.run(async { slow(db).invalidate().await }).unwrap();
    catch_up(&waiter, &loader);
    let [loading] = call(&loader);
    wait_until("the load has begun", || db.reads() == 1);
    let [waiting] = call(&waiter);
    wait_until("the other waits", || has_waiter(&redis));
    std::thread::sleep(Duration::from_millis(2100));
    db.edit(1);
    GO.add_permits(1);
    assert_eq!(loader.run(loading).unwrap(), (0, true));
    assert_eq!(waiter.run(waiting).unwrap(), (0, true));
    assert_eq!(waiter.run(async { slow(db).await }), (1, false));
}

#[test]
fn a_set_leaves_a_mark_too() {
    let (redis, db) = (Redis::start(), db());
    let (_proxy, reader) = deaf(&redis);
    db.heed_just_invalidated();
    db.edit_primary(1);
    Simulated::on(&redis)
        .run(async { price_key(1).set(1).await })
        .unwrap();
    assert_eq!(reader.run(async { price(db, 1).refresh().await }), 1);
}

#[test]
fn a_waiter_takes_no_ended_value_that_a_failover_brings_back() {
    static GO: Semaphore = Semaphore::const_new(1);
    #[stampede_cached(
        name = "slower",
        ttl = "1h",
        stale_if_error = "1h",
        distributed,
        on_timeout = "wait",
        skip(db)
    )]
    async fn slow(db: Db) -> Result<u32, String> {
        let version = db.read(1);
        GO.acquire().await.unwrap().forget();
        Ok(version)
    }
    const HASH: &str = "stampede:v1:slower()";
    let (redis, db) = (Redis::start(), db());
    let [loader, waiter] = [(); 2].map(|()| with_lag(redis.url(), SECOND));
    let invalidate = || loader.run(async { slow(db).invalidate().await }).unwrap();
    let call = |process: &Simulated| process.run(async { [tokio::spawn(slow(db))] });
    invalidate();
    assert_eq!(loader.run(async { slow(db).await }), Ok(0));
    assert_eq!(ends_early(&redis, "slower()"), Some(true));
    let _: () = redis.query(&["COPY", HASH, "on the replica"]);
    std::thread::sleep(SECOND * 11 / 10);

    db.edit(1);
    invalidate();
    catch_up(&waiter, &loader);
    let [_loading] = call(&loader);
    wait_until("the load has begun", || db.reads() == 2);
    let [waiting] = call(&waiter);
    wait_until("the other waits", || has_waiter(&redis));
    let _: () = redis.query(&["RENAME", "on the replica", HASH]);
    wait_until("it has looked again", || {
        waiting.is_finished() || db.reads() == 3
    });
    GO.add_permits(2);
    assert_eq!(waiter.run(waiting).unwrap(), Ok(1));
}

#[test]
fn invalidate_if_removes_from_redis_a_value_that_the_lag_has_ended() {
    #[stampede_cached(name = "token", ttl = "1h", distributed, stale_if_error = "1h", key = ())]
    async fn token(result: Result<u32, ()>) -> Result<u32, ()> {
        result
    }
    let redis = Redis::start();
    let process = with_lag(redis.url(), SECOND);
    wait_until("a load begins within the lag", || {
        process.run(async {
            token(Ok(1)).invalidate().await.unwrap();
            token(Ok(1)).await.unwrap();
        });
        ends_early(&redis, "token()") == Some(true)
    });
    wait_until("it has ended", || {
        process.run(async { token(Ok(1)).peek().await }).is_none()
    });
    process.run(async {
        assert_eq!(token(Err(())).await, Ok(1));
        assert!(token(Ok(1)).invalidate_if(|_| true).await.unwrap());
        assert_eq!(token(Err(())).await, Err(()));
    });
}
