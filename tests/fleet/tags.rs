//! Tags remove many keys at the cost of one.

use harness::{Deployment, Redis};
use stampede_cached::stampede_cached;

use crate::support::*;

#[test]
fn a_tag_removes_the_keys_that_carry_it_everywhere_and_no_others() {
    let fleet = Fleet::of(tagged_product);
    let [loader, reader, invalidator, newcomer] = fleet.members();
    let (shoes, hats) = (keys("shoes", 20), keys("hats", 20));
    for member in [&loader, &reader] {
        assert_eq!(
            [
                member.call_each(&shoes).text(),
                member.call_each(&hats).text()
            ],
            ["v1", "v1"]
        );
    }
    invalidator.set(&shoes[0], "given").unwrap();
    fleet.origin.set("v2");
    invalidator.invalidate_tag("shoes").unwrap();
    for member in [&newcomer, &invalidator, &loader, &reader] {
        member.hear_from(&invalidator);
        assert_eq!(
            [
                member.call_each(&shoes).text(),
                member.call_each(&hats).text()
            ],
            ["v2", "v1"]
        );
    }
    assert_eq!(fleet.origin.loads(), 60);
}

#[test]
fn invalidating_a_tag_costs_redis_the_same_for_one_key_and_a_thousand() {
    let fleet = Fleet::of(tagged_product);
    let [a] = fleet.members();
    a.invalidate_tag("so that Redis knows the scripts").unwrap();
    let cost = |tag, count| {
        a.call_each(&keys(tag, count)).wait();
        let mut monitor = fleet.redis.monitor();
        a.invalidate_tag(tag).unwrap();
        let commands = monitor.commands();
        assert!(
            !commands
                .iter()
                .any(|command| command.contains("product") || command.contains("SCAN"))
        );
        commands
            .iter()
            .filter(|command| command.contains(tag))
            .count()
    };
    assert_eq!(cost("thousand", 1000), cost("single", 1));
}

#[test]
fn an_entry_whose_tag_was_evicted_is_a_miss_even_after_the_tag_is_made_anew() {
    let fleet = Fleet::of(tagged_product);
    let [a, b] = fleet.members();
    assert_eq!([a.get("shoes/1"), a.get("shoes/2")], ["v1", "v1"]);
    assert_eq!(
        fleet.redis.query::<u8>(&["DEL", "stampede:v1:#tag:shoes"]),
        1
    );
    fleet.origin.set("v2");
    assert_eq!(b.peek("shoes/1"), None);
    assert_eq!([b.get("shoes/1"), b.get("shoes/2")], ["v2", "v2"]);
}

#[test]
fn a_tag_outlives_its_entries_however_long_they_took_to_load() {
    #[stampede_cached(name = "product", ttl = "1h", jitter = 0.5, stale = "1h", distributed, tags = ["all"])]
    async fn product(key: String) -> Answer {
        load(key).await
    }
    #[stampede_cached(name = "brief", ttl = "1s", strategy = "lock", tags = ["all"])]
    async fn brief(key: String) -> Answer {
        load(key).await
    }
    let fleet = Fleet::on(Redis::start, [Function::of(product), Function::of(brief)]);
    let [long, short] = [0, 1].map(|build| {
        fleet.member_with(Setup {
            build,
            ..fleet.setup.clone()
        })
    });
    fleet.origin.take(ms(300));
    long.call_each(&keys("long", 50)).wait();
    short.get("k");
    let expiry = |key: &str| fleet.redis.query::<i64>(&["PEXPIRETIME", key]);
    let last = fleet
        .redis
        .keys("*product*")
        .iter()
        .map(|key| expiry(key))
        .max()
        .unwrap();
    assert!(expiry("stampede:v1:#tag:all") >= last);
}

#[test]
fn an_invalidated_tag_leaves_no_stale_value_to_stand_in() {
    #[stampede_cached(name = "product", ttl = "1h", strategy = "lock", stale_if_error = "1h", tags = ["all"])]
    async fn product(key: String) -> Answer {
        load(key).await
    }
    let fleet = Fleet::of(product);
    let [a, b] = fleet.members();
    assert_eq!(a.get("k"), "v1");
    fleet.origin.fail(Failure::Down);
    a.invalidate_tag("all").unwrap();
    assert_eq!(
        [a.served("k").result, b.served("k").result],
        [Err(Failure::Down), Err(Failure::Down)]
    );
}

#[test]
fn any_text_is_a_tag() {
    let fleet = Fleet::of(tagged_product);
    let [a, b] = fleet.members();
    let long = "long".repeat(5000);
    let tags = [
        "",
        "*",
        "{",
        "}",
        "{}",
        "a b\r\n",
        "\0",
        "naïve ☃",
        "#log",
        &long,
        &format!("{long}er"),
    ];
    let keys = tags.map(|tag| format!("{tag}/1"));
    assert_eq!(b.call_each(&keys).text(), "v1");
    fleet.origin.set("v2");
    for (index, tag) in tags.iter().enumerate() {
        a.invalidate_tag(tag).unwrap();
        b.hear_from(&a);
        let renewed = b
            .call_each(&keys)
            .wait()
            .iter()
            .filter(|call| call.text() == "v2")
            .count();
        assert_eq!(renewed, index + 1, "tag number {index}");
    }
}
