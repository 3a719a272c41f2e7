//! Format 1, as docs/reference/redis-format.md describes it. Other releases read it, so it cannot change.

use std::collections::{BTreeMap, HashMap};

use harness::{Deployment, Redis};
use stampede_cached::stampede_cached;

use crate::support::*;

/// `Product { key: "shoes/1", text: "v1" }`.
const VALUE: &[u8] = b"\x82\xa3key\xa7shoes/1\xa4text\xa2v1";

/// Of the tags `all` and `shoes`, with the tokens that `plant_tags` gives them.
const STAMP: &str = "47b9fab4.b457cd876aa22254be87d54b9b32da55";

fn plant_tags(redis: &Redis) {
    redis.run(&[
        "SET",
        "stampede:v1:#tag:all",
        "00000000000000aa",
        "EX",
        "600",
    ]);
    redis.run(&[
        "SET",
        "stampede:v1:#tag:shoes",
        "00000000000000bb",
        "EX",
        "600",
    ]);
}

fn now(redis: &Redis) -> u64 {
    let (seconds, micros): (u64, u64) = redis.query(&["TIME"]);
    seconds * 1000 + micros / 1000
}

/// Names the words that differ from run to run. A time becomes the nearest minute from now.
fn shape(redis: &Redis, text: &str) -> String {
    let word = |word: &str| match (word.len(), word.parse::<u64>()) {
        (16, _) if word.bytes().all(|byte| byte.is_ascii_hexdigit()) => "ID".into(),
        (13, Ok(time)) => format!("T+{}m", (time + 30_000 - now(redis)) / 60_000),
        (23, _) if word.starts_with("fields=00000000") => "fields=DIGEST".into(),
        _ if word.matches('/').count() == 2 => "MEMBER".into(),
        _ => word.to_owned(),
    };
    text.split(' ').map(word).collect::<Vec<_>>().join(" ")
}

/// The fields of a key's hash but for its value, as `name: shape`.
fn fields(redis: &Redis, key: &str) -> Vec<String> {
    let mut fields: BTreeMap<String, Vec<u8>> = redis.query(&["HGETALL", &redis_key(key)]);
    fields.remove("v0:value");
    let show = |(name, text)| {
        format!(
            "{name}: {}",
            shape(redis, &String::from_utf8(text).unwrap())
        )
    };
    fields.into_iter().map(show).collect()
}

#[test]
fn a_hash_holds_a_lease_then_a_failure_then_a_value() {
    let fleet = Fleet::of(tagged_product);
    let ([member], redis) = (fleet.members(), &fleet.redis);
    plant_tags(redis);
    let (call, load) = fleet.origin.catch(|| member.call("shoes/1"));
    let lease = format!("v0:lease: T+1m 1 ID {STAMP} T+0m 0 MEMBER");
    assert_eq!(fields(redis, "shoes/1"), ["starts: 1", "token: ID", &lease]);

    load.fail(Failure::Down);
    call.wait();
    assert_eq!(
        fields(redis, "shoes/1"),
        ["starts: 1", "token: ID", "v0:failed: T+1m 1 T+0m 1"]
    );

    fleet.origin.take(ms(20));
    let took = member.served("shoes/1").took;
    let found = fields(redis, "shoes/1");
    let micros: u128 = found[3].split(' ').nth(5).unwrap().parse().unwrap();
    assert!((20_000..=took.as_micros()).contains(&micros), "{micros}");
    let meta = format!("v0:meta: T+60m ID T+0m T+60m {micros} {STAMP} fields=DIGEST");
    assert_eq!(found, ["starts: 2", "token: ID", "v0:landed: 2", &meta]);
    assert_eq!(
        redis.query::<Vec<u8>>(&["HGET", &redis_key("shoes/1"), "v0:value"]),
        VALUE
    );
}

#[test]
fn an_entry_written_from_the_description_is_a_hit_whatever_other_fields_it_has() {
    let fleet = Fleet::of(tagged_product);
    let ([member], redis) = (fleet.members(), &fleet.redis);
    plant_tags(redis);
    let (key, born) = (redis_key("shoes/1"), now(redis) - 60_000);
    let meta = format!(
        "{0} 0123456789abcdef {born} {0} 1500 {STAMP}",
        born + 3_600_000
    );
    let mut write = harness::redis::cmd("HSET");
    write.arg((
        &key,
        "token",
        "00000000000000cc",
        "starts",
        1,
        "v0:landed",
        1,
        "v0:later",
        "x",
    ));
    write
        .arg(("v0:meta", meta, "v0:value", VALUE))
        .exec(&mut redis.connect().unwrap())
        .unwrap();
    redis.run(&["EXPIRE", &key, "3600"]);

    let served = member.served("shoes/1");
    assert_eq!(served.how(), ("v1", Source::Redis));
    assert!(served.age >= ms(60_000));
}

#[test]
fn the_log_has_one_numbered_entry_for_each_change() {
    let fleet = Fleet::of(tagged_product);
    let [member] = fleet.members();
    member.set("k", "given").unwrap();
    assert_eq!(member.invalidate_if("k", "given").wait(), Ok(true));
    for (_, removal) in removals() {
        member.tell(removal).unwrap();
    }
    let log: Vec<(String, HashMap<String, String>)> =
        fleet.redis.query(&["XRANGE", "stampede:v1:#log", "-", "+"]);
    let show = |(id, fields): &(String, HashMap<String, String>)| {
        let words = ["at", "op", "what", "id", "from"]
            .map(|name| fields.get(name).map_or("", String::as_str));
        shape(
            &fleet.redis,
            format!("{} {}", id.replace('-', " "), words.join(" ")).trim_end(),
        )
    };
    let expected = [
        "T+0m 1 T+0m start",
        "T+0m 2 T+0m key product('k')  MEMBER",
        "T+0m 3 T+0m value product('k') ID MEMBER",
        "T+0m 4 T+0m key product('by-key')  MEMBER",
        "T+0m 5 T+0m tag by-tag  MEMBER",
        "T+0m 6 T+0m function product  MEMBER",
    ];
    assert_eq!(log.iter().map(show).collect::<Vec<_>>(), expected);
}

#[test]
fn keys_versions_and_nested_options_are_written_as_described() {
    #[stampede_cached(name = "shop::find", version = 3, ttl = "1h", distributed, secret(token), tags = ["a b*"])]
    async fn find(text: &str, page: Option<i8>, token: &str) -> Option<Option<u8>> {
        let _ = (text, page, token);
        Some(None)
    }
    const SECRET: &str = "#43dc5fa3e7decc6f471e8b2aa60a5713d641c9d7e7929f8993b149549e1a0b3b";
    const LONG: &str = "c9f2ea5d8e90c3e775a4df4ea0fb1f787438722dcc897010ceb3e5c7e0905d9b";
    let redis = Redis::start();
    Simulated::on(&redis).run(async {
        find("{é} 'a'", Some(-7), "token").await;
        find(&"x".repeat(300), None, "token").await;
    });
    let short = format!("stampede:v1:shop::find('%7B%C3%A9%7D %27a%27',Some(-7),{SECRET})");
    let long = format!("stampede:v1:shop::find(~'{}~{LONG})", "x".repeat(47));
    assert_eq!(redis.keys("*find*"), [&*short, &long]);
    assert_eq!(redis.keys("*#tag*"), ["stampede:v1:#tag:a b%2A"]);
    assert_eq!(
        redis.query::<Vec<u8>>(&["HGET", &short, "v3:value"]),
        b"\xc1\xc0"
    );
}
