//! A Redis that is full evicts values, and not what the whole fleet depends on.

use harness::{Redis, wait_until};
use stampede_cached::{Origin, stampede_cached};

use super::Simulated;

static DB: Origin = Origin::new("db", 100);

#[stampede_cached(ttl = "7 days", distributed, origin = DB)]
async fn page(id: u32) -> String {
    id.to_string().repeat(20_000)
}

#[test]
fn volatile_ttl_evicts_values_of_a_week_before_the_log_and_the_shares() {
    let redis = Redis::start();
    let process = Simulated::on(&redis);
    process.run(async { DB.set_max_fleet_loads(100) });
    let (log, shares) = ("stampede:v1:#log", "stampede:v1:#origin:db");
    wait_until("it is counted", || redis.query(&["EXISTS", shares]));
    // One that nobody would write again.
    redis.run(&["HSET", shares, "another", "9000000000000"]);
    let first_entry = || redis.query::<harness::redis::Value>(&["XRANGE", log, "-", "+"]);
    let before = first_entry();

    redis.run(&["CONFIG", "SET", "maxmemory-policy", "volatile-ttl"]);
    redis.run(&["CONFIG", "SET", "maxmemory", "6mb"]);
    (100..400).for_each(|id| _ = process.run(async { page(id).await }));
    assert!(redis.query::<u32>(&["DBSIZE"]) < 150, "most are evicted");
    assert_eq!(first_entry(), before);
    assert!(redis.query::<bool>(&["HEXISTS", shares, "another"]));
}
