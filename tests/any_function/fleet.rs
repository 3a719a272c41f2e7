//! The same kinds of function on a real Redis.

mod programs;
#[allow(dead_code, reason = "the other fleet tests use the rest")]
#[path = "../fleet/support/simulated.rs"]
mod simulated;

use std::collections::BTreeMap;

use harness::{Deployment, Redis};
use simulated::Simulated;

use crate::support::*;
use crate::threads::*;
use crate::unshared::{Own, read};

const DAY: u64 = 24 * 3600;

fn two() -> (Redis, [Simulated; 2]) {
    let redis = Redis::start();
    let processes = [(); 2].map(|()| Simulated::on(&redis));
    (redis, processes)
}

/// The seconds that a key has left.
fn expiry(redis: &Redis, key: &str) -> u64 {
    redis.query(&["TTL", &format!("stampede:v1:{key}")])
}

async fn until(holds: impl AsyncFn() -> bool) {
    while !holds().await {
        sleep(ms(5)).await;
    }
}

#[test]
fn forever_is_thirty_days_in_redis() {
    #[stampede_cached(name = "fixed", ttl = "forever", strategy = "swr", distributed, tags = ["t"])]
    async fn fixed(id: u32) -> u32 {
        id
    }
    let (redis, [first, second]) = two();
    first.run(async { fixed(1).await });
    first.run(async { fixed(2).set(2).await }).unwrap();
    for id in [1, 2] {
        let left = expiry(&redis, &format!("fixed({id})"));
        assert!((30 * DAY - 600..=30 * DAY + 600).contains(&left), "{left}");
        assert_eq!(
            second.run(async { served(fixed(id).detailed()).await }),
            (id, Source::Redis)
        );
    }
    assert_eq!(redis.keys_without_expiry(), [""; 0]);
}

#[test]
fn a_ttl_from_an_argument_holds_in_redis() {
    #[stampede_cached(name = "one", ttl = secs(ttl), distributed, tags = [ttl], handle = one_key)]
    async fn one(ttl: u64) -> u64 {
        ttl
    }
    #[stampede_cached(name = "many", ttl = secs(ids[0]), distributed, batch = ids)]
    async fn many(ids: &[u64]) -> BTreeMap<u64, u64> {
        join_all(ids.iter().map(|id| async { (*id, one(1000).await) }))
            .await
            .into_iter()
            .collect()
    }
    let (redis, [first, second]) = two();
    first.run(async {
        join_all([0, 1000, 90 * DAY].map(one)).await;
        one_key(5000).set(1).await.unwrap();
        many(&[0, 2000, 90 * DAY]).await;
    });
    let long = 90 * DAY;
    for (name, ttl) in [
        ("one", 1000),
        ("one", 5000),
        ("one", long),
        ("many", 2000),
        ("many", long),
    ] {
        let left = expiry(&redis, &format!("{name}({ttl})"));
        assert!(left.abs_diff(ttl) < 400, "{name}({ttl}) has {left}");
    }
    assert!(expiry(&redis, &format!("#tag:{long}")) >= long);
    assert_eq!(second.run(async { one_key(0).peek().await }), None);
    assert_eq!(second.run(async { one_key(5000).peek().await }), Some(1));
    assert_eq!(redis.keys_without_expiry(), [""; 0]);
}

#[test]
fn a_handle_reaches_a_process_that_runs_the_function() {
    #[stampede_cached(ttl = "1h", distributed, skip(origin), handle = price_key)]
    async fn price(origin: Origin, _id: u32) -> u32 {
        origin.value().await
    }
    #[stampede_cached(ttl = "1h", distributed, inline, skip(origin), handle = generic_key)]
    async fn generic<D: Into<Origin> + Send>(origin: D, _id: u32) -> u32 {
        origin.into().value().await
    }
    let (_redis, [reader, writer]) = two();
    let origin = Origin::instant();
    assert_eq!(reader.run(async { price(origin, 7).await }), 1);
    assert_eq!(writer.run(async { price_key(7).peek().await }), Some(1));
    writer.run(async { price_key(7).set(50).await }).unwrap();
    reader.run(until(async || price(origin, 7).await == 50));
    writer
        .run(async { price_key(7).invalidate().await })
        .unwrap();
    reader.run(until(async || price(origin, 7).await == 2));

    assert_eq!(reader.run(async { generic(origin, 7).await }), 3);
    writer
        .run(async { generic_key(7).invalidate().await })
        .unwrap();
    assert_eq!(writer.run(async { generic(origin, 7).await }), 4);
    reader.run(until(async || generic(origin, 7).await == 4));
}

#[test]
fn a_synchronous_function_shares_its_value_and_falls_with_its_tags_and_dependencies() {
    static RUNS: Runs = Runs::new();
    #[stampede_cached(ttl = "1h", distributed, tags = ["rates"], handle = rate_key)]
    fn rate() -> u32 {
        RUNS.next()
    }
    #[stampede_cached(ttl = "1h", distributed)]
    fn price(id: u32) -> u32 {
        id + rate()
    }
    let (_redis, [first, second]) = two();
    assert_eq!(first.run(async { price(100) }), 101);
    assert_eq!(second.run(async { price(100) }), 101);
    first
        .run(async { block_on(invalidate_tag("rates")) })
        .unwrap();
    assert_eq!(first.run(async { price(100) }), 102);
    second.run(until(async || price(100) == 102));
    second
        .run(async { block_on(rate_key().invalidate()) })
        .unwrap();
    first.run(until(async || price(100) == 103));
    assert_eq!(RUNS.count(), 3);
}

/// Runs `work` in two processes at once.
fn in_both<F: Future<Output: Send>>(
    redis: &Redis,
    work: impl Fn(u32) -> F + Sync,
) -> [F::Output; 2] {
    let connected = std::sync::Barrier::new(2);
    let run = |number| {
        let process = Simulated::on(redis);
        connected.wait();
        process.run(async { work(number).await })
    };
    std::thread::scope(|scope| {
        [0, 1]
            .map(|n| scope.spawn(move || run(n)))
            .map(|t| t.join().unwrap())
    })
}

#[test]
fn errors_that_cannot_be_copied_reach_each_caller_of_a_fleet() {
    #[stampede_cached(ttl = "1h", distributed, key = (), on_timeout = "wait")]
    async fn get(origin: Origin, caller: u32) -> Result<u32, Own> {
        read(origin, caller).await
    }
    let (redis, origin) = (Redis::start(), Origin::taking(ms(20)));
    origin.fail(Failure::Down);
    for results in in_both(&redis, |_| herd(100, move |caller| get(origin, caller))) {
        for (caller, result) in (0..).zip(results) {
            assert_eq!(result, Err(Own(caller, Failure::Down)));
        }
    }
    assert_eq!(origin.loads(), 200);
}

#[test]
fn one_such_error_in_a_fleet_fails_one_caller() {
    static RUNS: Runs = Runs::new();
    #[stampede_cached(ttl = "1h", distributed, on_timeout = "wait")]
    async fn get() -> Result<u32, Own> {
        let run = RUNS.next();
        sleep(ms(100)).await;
        Some(7).filter(|_| run > 1).ok_or(Own(run, Failure::Down))
    }
    let redis = Redis::start();
    let results = in_both(&redis, |_| herd(500, |_| get()));
    assert_eq!(results.iter().flatten().flatten().count(), 999);
    assert!(
        RUNS.count() <= 4,
        "two retries, and the other process's turn"
    );
    assert_eq!(
        Simulated::on(&redis).run(async { get().peek().await }),
        Some(7)
    );
}

#[test]
fn an_inline_caller_does_not_wait_for_the_refresh_of_another_process() {
    #[stampede_cached(ttl = "1ms", stale = "1h", distributed, inline, key = ())]
    async fn get(origin: Origin) -> u32 {
        origin.value().await
    }
    let (_redis, [first, second]) = two();
    let origin = Origin::instant();
    assert_eq!(first.run(async { get(origin).await }), 1);
    origin.set_latency(FOREVER);
    first.run(async {
        sleep(ms(5)).await;
        tokio::spawn(get(origin));
        until(async || origin.running() == 1).await;
    });
    for _ in 0..3 {
        assert_eq!(second.run(async { get(origin).await }), 1);
    }
    assert_eq!(origin.loads(), 2);
}

#[test]
fn an_inline_batch_that_found_its_ids_in_redis_holds_no_permit_while_it_waits() {
    static PEER_FAILS: tokio::sync::Notify = tokio::sync::Notify::const_new();
    static RUNS: Runs = Runs::new();
    #[stampede_cached(name = "rows", ttl = "1h", distributed, inline, batch = ids, max_loads = 1)]
    async fn rows(ids: Vec<u32>) -> Result<BTreeMap<u32, u32>, Failure> {
        if RUNS.next() == 2 {
            PEER_FAILS.notified().await;
            return Err(Failure::Down);
        }
        Ok(ids.into_iter().map(|id| (id, id)).collect())
    }
    let (redis, [peer, here]) = two();
    peer.run(async { rows(vec![1]).await }).unwrap();
    let _failing = peer.run(async { [tokio::spawn(rows(vec![2]))] });
    wait_until("the peer loads", || RUNS.count() == 2);
    here.run(async {
        let waiting = tokio::spawn(rows(vec![2]));
        let channels = || redis.query::<Vec<String>>(&["PUBSUB", "SHARDCHANNELS", "*rows*"]);
        until(async || !channels().is_empty()).await;
        let joining = tokio::spawn(rows(vec![1, 2]));
        until(async || only_stats().entries == 1).await;
        PEER_FAILS.notify_one();
        for call in [waiting, joining] {
            let result = timeout(harness::PATIENCE, call).await;
            assert_eq!(result.unwrap().unwrap().unwrap()[&2], 2);
        }
    });
}

#[test]
fn the_extra_load_of_a_slow_refresh_takes_no_value_from_redis() {
    static RUNS: Runs = Runs::new();
    #[stampede_cached(name = "slow_refresh", ttl = "1h", distributed, wait_timeout = "50ms")]
    async fn get() -> u32 {
        match RUNS.next() {
            2 => std::future::pending().await,
            run => run,
        }
    }
    let (_redis, [peer, here]) = two();
    assert_eq!(peer.run(async { get().await }), 1);
    here.run(async {
        let refresh = tokio::spawn(get().refresh());
        until(async || RUNS.count() == 2).await;
        assert_eq!((get().await, refresh.await.unwrap()), (3, 3));
    });
}
