//! A healthy Redis stays in use, however much this process asks of it at once.

use std::collections::HashMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::join_all;
use harness::{Deployment, Direction, Options, PATIENCE, Proxy, Redis, wait_until};
use stampede_cached::stampede_cached;

use crate::service::{Service, at_once};
use crate::support::*;

/// Not kept in memory, so that each call asks Redis.
#[stampede_cached(
    name = "item",
    ttl = "1h",
    distributed,
    capacity = 0,
    lease = "1m",
    on_timeout = "wait"
)]
async fn item(id: u32) -> u32 {
    id
}

#[stampede_cached(name = "blob", ttl = "1h", distributed, capacity = 0)]
async fn blob(id: u32, bytes: usize) -> String {
    "x".repeat(bytes + id as usize % 2)
}

fn scripts_run(redis: &Redis) -> u64 {
    let calls = |field| {
        let stats = redis.info(field)?;
        stats.split(['=', ',']).nth(1)?.parse::<u64>().ok()
    };
    ["cmdstat_eval", "cmdstat_evalsha"]
        .into_iter()
        .flat_map(calls)
        .sum()
}

/// Stores so many keys in one burst, reads them in another, and invalidates them in a third.
fn assert_bursts_pass(calls: u32, timeout: Duration) -> [Duration; 3] {
    let redis = Redis::start();
    let service = Service::with(|config| config.redis(redis.url()).timeout(timeout));
    service.run(async { item(u32::MAX).await });
    let mut start = Instant::now();
    let mut lap = || std::mem::replace(&mut start, Instant::now()).elapsed();

    service.run(at_once(0..calls, item));
    let stored = lap();
    assert_eq!(service.loads("item"), u64::from(calls) + 1);
    let values = service.run(at_once(0..calls, item));
    let read = lap();
    assert!(values.into_iter().eq(0..calls));
    assert_eq!(service.loads("item"), u64::from(calls) + 1, "loaded again");

    let results = service.run(at_once(0..calls, |id| item(id).invalidate()));
    let invalidated = lap();
    assert_eq!(results.iter().find(|result| result.is_err()), None);
    assert_eq!(redis.keys("*item*"), ["stampede:v1:item(4294967295)"]);
    service.assert_never_lost_redis();
    [stored, read, invalidated]
}

#[test]
fn bursts_of_loads_reads_and_invalidations_all_go_through_redis() {
    // Long enough for a busy machine, and far shorter than a burst.
    assert_bursts_pass(10_000, ms(600));
}

#[test]
#[ignore = "takes minutes"]
fn long_bursts_take_time_and_memory_in_proportion() {
    for calls in [5_000, 50_000, 500_000] {
        let [stored, read, invalidated] = assert_bursts_pass(calls, ms(250));
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let peak = status.lines().find(|line| line.starts_with("VmHWM"));
        println!(
            "{calls}: loads {stored:.2?}, reads {read:.2?}, invalidations {invalidated:.2?}, {peak:?}"
        );
    }
}

#[test]
fn keys_with_hundreds_of_tags_are_all_stored() {
    let redis = Redis::start();
    let service = Service::on(&redis);
    service.run(async {
        let cache = stampede_cached::Cache::<u32, u32, ()>::builder("tagged")
            .ttl(Duration::from_secs(3600))
            .distributed(true)
            .tags(|id: &u32| {
                (0..300)
                    .map(|tag| format!("{id}/{tag}"))
                    .collect::<Vec<_>>()
            })
            .build()
            .unwrap();
        let load = |id| {
            let cache = cache.clone();
            async move { cache.get_or_load(id, move || async move { Ok(id) }).await }
        };
        at_once(0..200, load).await;
    });
    assert_eq!(redis.keys("*:tagged(*").len(), 200);
    service.assert_never_lost_redis();
}

#[test]
fn an_invalidation_and_a_renewal_overtake_a_queue_of_reads() {
    const READS: u32 = 4000;
    #[stampede_cached(name = "slow", ttl = "1h", distributed, lease = "3s")]
    async fn slow() {
        std::future::pending().await
    }
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let service = Service::with(|config| config.redis(redis.url_through(&proxy)).timeout(PATIENCE));
    service.spawn(async { slow().await });
    wait_until("the lease is taken", || !redis.keys("*slow*").is_empty());
    linger();

    let mut monitor = redis.monitor();
    proxy.hold(Direction::ToClient);
    service.run(async {
        let mut reads: Vec<_> = (0..READS).map(|id| item(id).peek().boxed()).collect();
        let mut invalidation = item(READS).invalidate().boxed();
        // One poll puts each in its queue, and the sleep the renewal.
        assert!(reads.iter_mut().all(|read| read.now_or_never().is_none()));
        assert!((&mut invalidation).now_or_never().is_none());
        sleep(ms(1200));
        proxy.heal();
        invalidation.await.unwrap();
        join_all(reads).await;
    });
    let commands = monitor.client_commands();
    for wanted in ["slow()", &format!("item({READS})")] {
        let place = commands.iter().position(|line| line.contains(wanted));
        assert!(place.unwrap() < READS as usize / 2, "{wanted}: {place:?}");
    }
}

#[test]
fn a_slow_redis_costs_the_last_of_a_long_queue_one_timeout() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let service = Service::with(|config| config.redis(redis.url_through(&proxy)).timeout(ms(1000)));
    proxy.delay(Direction::ToClient, ms(800));
    let start = Instant::now();
    service.run(at_once(0..3000, |id| item(id).peek()));
    assert!(
        start.elapsed() < ms(1000) + 2 * SLACK,
        "{:?}",
        start.elapsed()
    );
}

#[test]
fn large_values_on_a_slow_link_hold_up_no_small_ones_and_are_shared() {
    const BYTES: usize = 12 << 20;
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let service = Service::with(|config| config.redis(redis.url_through(&proxy)).timeout(ms(1000)));
    service.run(async { item(0).await });
    // Each transfer takes three timeouts, at four times the least rate that counts as moving.
    proxy.throttle(BYTES as u64 / 3);
    for _ in 0..2 {
        let large = service.spawn(async { blob(0, BYTES).await.len() });
        let mut small_reads = 0;
        while !large.is_finished() {
            service.run(async { item(0).await });
            small_reads += 1;
            sleep(ms(2));
        }
        assert_eq!(service.run(large).unwrap(), BYTES);
        assert!(small_reads > 5, "{small_reads} {}", service.log());
    }
    assert_eq!([service.loads("blob"), service.loads("item")], [1, 1]);
    service.assert_never_lost_redis();
}

#[test]
#[ignore = "needs an idle machine"]
fn long_run_of_large_values_over_a_gigabit_link_sends_no_small_read_to_the_origin() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let service = Service::with(|config| config.redis(redis.url_through(&proxy)));
    service.run(at_once(0..500, item));
    proxy.throttle(125_000_000);
    let slowest = service.run(async {
        let (mut calls, mut pace) = (Vec::new(), tokio::time::interval(ms(2)));
        for tick in 0..5000 {
            pace.tick().await;
            if tick % 125 == 0 {
                // Each is written once and read once.
                tokio::spawn(async move { blob(tick / 125 % 20, 8 << 20).await.len() });
            }
            let start = Instant::now();
            calls.push(tokio::spawn(
                item(tick % 500).into_future().map(move |_| start.elapsed()),
            ));
        }
        join_all(calls).await.into_iter().flatten().max().unwrap()
    });
    println!("the slowest of 5000 small reads took {slowest:.2?}");
    assert_eq!([service.loads("blob"), service.loads("item")], [20, 500]);
    service.assert_never_lost_redis();
}

#[test]
fn silence_during_a_large_transfer_costs_one_timeout() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let service = Service::with(|config| config.redis(redis.url_through(&proxy)));
    proxy.throttle(1 << 20);
    let large = service.spawn(async { blob(0, 15 << 20).await });
    wait_until("the value has its connection", || proxy.connections() == 4);
    linger();
    proxy.silence();
    let start = Instant::now();
    service.run(large).unwrap();
    assert!(start.elapsed() < ms(250) + SLACK);
    wait_until("the breaker opens", || {
        service.health().redis == Some(false)
    });
}

#[test]
fn a_value_over_the_servers_limit_is_unstorable_and_harms_no_other() {
    for limit in ["proto-max-bulk-len 1mb", "client-query-buffer-limit 1mb"] {
        let redis = Redis::start_with(&Options::new().config(limit));
        let service = Service::patient(&redis.url());
        let size = |id| if id % 4 == 0 { 2 << 20 } else { 200 << 10 };
        service.run(at_once(0..8, |id| blob(id, size(id))));
        service
            .run(async { blob(8, 0).set("x".repeat(2 << 20)).await })
            .unwrap();
        assert_eq!(service.stats("blob").unstorable, 3, "{limit}");
        let has_value = |key: &&String| redis.query(&["HEXISTS", key, "v0:value"]);
        let stored = redis.keys("*blob*").iter().filter(has_value).count();
        assert_eq!(stored, 6, "{limit}");
        service.run(async { blob(1, size(1)).await });
        assert_eq!(service.loads("blob"), 8);
        service.assert_never_lost_redis();
    }
}

#[test]
fn a_pause_of_the_process_leaves_the_breaker_closed() {
    let fleet = Fleet::of(product).impatient();
    let (member, proxy) = fleet.proxied();
    let [other] = fleet.members();
    for key in keys("paused", 3) {
        assert_eq!(other.get(&key), "v1");
        // The reply is held until the process has stopped, so the pause finds a command in flight.
        proxy.hold_from(Direction::ToServer, &key);
        let call = member.call(&key);
        while proxy.held() == 0 {
            std::thread::yield_now();
        }
        member.process().pause();
        sleep(ms(600));
        member.process().resume();
        sleep(ms(10));
        proxy.heal();
        assert_eq!(call.served().source, Source::Redis);
    }
    assert_eq!(member.warnings(), [""; 0]);
}

#[test]
fn invalidate_all_of_a_function_that_is_not_distributed_does_not_wait_for_the_scan() {
    let fleet = Fleet::on(
        Redis::start,
        [Function::of(local_product), Function::of(product)],
    );
    let [other] = fleet.members();
    let (member, proxy) = fleet.proxied();
    let distributed = fleet.member_with(Setup {
        build: 1,
        ..fleet.setup.clone()
    });
    let all = [&member, &other, &distributed];
    assert!(all.iter().all(|member| member.get("k") == "v1"));
    fleet.origin.set("v2");

    proxy.hold_from(Direction::ToServer, "MATCH");
    let invalidation = member.begin::<Result<(), String>>(Op::InvalidateAll);
    wait_until("the scan is on its way", || proxy.held() == 1);
    assert_eq!(member.get("k"), "v2");
    other.comes_to_serve("k", "v2");
    // A build in which it is distributed reads the old value back, and must be told again.
    wait_until("it has heard", || {
        distributed.served("k").source == Source::Redis
    });
    proxy.heal();
    invalidation.wait().unwrap();
    distributed.comes_to_serve("k", "v2");
}

/// The load outlasts its leases, so they are renewed several times.
fn assert_two_scripts_for_each_id(count: u32) {
    #[stampede_cached(name = "items", ttl = "1h", distributed, batch = ids, lease = "2s", on_timeout = "wait")]
    async fn items(ids: Vec<u32>) -> HashMap<u32, u32> {
        tokio::time::sleep(ms(2500)).await;
        ids.into_iter().map(|id| (id, id)).collect()
    }
    let redis = Redis::start();
    let service = Service::patient(&redis.url());
    let start = Instant::now();
    let batch = service.spawn(async move { items((0..count).collect()).await });
    let lease = || redis.query::<Option<String>>(&["HGET", "stampede:v1:items(7)", "v0:lease"]);
    let first = harness::wait_for("the lease is taken", lease);
    wait_until("it is renewed", || lease().is_some_and(|now| now != first));
    assert_eq!(service.run(batch).unwrap().len(), count as usize);
    assert_eq!(redis.keys("*items*").len(), count as usize);
    let each = scripts_run(&redis) as f64 / f64::from(count);
    println!("{each:.2} scripts for each of {count} ids");
    // A slow machine has more rounds of renewals, and a script renews up to 32 leases.
    let rounds = start.elapsed().div_duration_f64(ms(2000) / 3);
    assert!(each < 2.25 + rounds / 16.0, "{each} in {rounds} rounds");
    service.assert_never_lost_redis();
}

#[test]
fn a_slow_batch_costs_about_two_scripts_for_each_id() {
    assert_two_scripts_for_each_id(5000);
}

#[test]
#[ignore = "takes a minute"]
fn long_batch_of_a_hundred_thousand_ids_costs_about_two_scripts_for_each() {
    assert_two_scripts_for_each_id(100_000);
}
