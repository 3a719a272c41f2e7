//! Each build reads what the other stores.

use std::thread::sleep;
use std::time::Duration;

use harness::Redis;

use crate::fleet::{Build, Member, both_ways};

#[test]
fn a_value_that_one_build_loads_is_a_hit_in_the_other() {
    both_ways(|_, loader, reader| {
        let long = "long".repeat(100);
        for function in ["price", "guarded", "search"] {
            for key in ["k", "{é*'%}", &long] {
                let call = format!("{function} {key} call");
                assert_eq!(loader.ask(&call), "v1 from Loaded");
                assert_eq!(reader.ask(&call), "v1 from Redis", "{call}");
            }
        }
    });
}

#[test]
fn a_value_that_the_release_would_read_back_changed_is_a_miss_there() {
    let redis = Redis::start();
    let [today, released] = [Build::Today, Build::Released].map(|b| Member::start(b, &redis));
    today.send("origin cleared");
    assert_eq!(today.ask("price k call"), "cleared from Loaded");
    released.send("price k call");
    assert!(released.process.read_line().contains("counts as a miss"));
    assert_eq!(released.answer(), "v1 from Loaded");
    let newcomer = Member::start(Build::Today, &redis);
    assert!(newcomer.ask("price k call").ends_with("from Redis"));
}

#[test]
fn a_batch_shares_its_values_and_its_absent_ids() {
    both_ways(|_, loader, reader| {
        assert_eq!(loader.ask("prices a absent"), "v1 absent");
        reader.send("origin v2");
        assert_eq!(reader.ask("prices a absent b"), "v1 absent v2");
        assert_eq!(reader.ask("loads"), "1");
    });
}

#[test]
fn a_set_and_a_refresh_replace_the_other_builds_copy() {
    both_ways(|_, writer, reader| {
        assert_eq!(reader.ask("price k call"), "v1 from Loaded");
        writer.tell("price k set v2");
        reader.hear_from(writer);
        assert_eq!(reader.ask("price k call"), "v2 from Redis");

        writer.send("origin v3");
        assert_eq!(writer.ask("price k refresh"), "v3");
        reader.hear_from(writer);
        assert_eq!(reader.ask("price k call"), "v3 from Redis");
    });
}

#[test]
fn a_value_from_the_other_build_expires_when_its_ttl_ends() {
    both_ways(|_, loader, reader| {
        assert_eq!(loader.ask("brief k call"), "v1 from Loaded");
        // Halfway, so that a copy with a whole new ttl would outlast the test.
        sleep(Duration::from_millis(500));
        reader.send("origin v2");
        reader.ask("brief k call");
        sleep(Duration::from_millis(520));
        assert!(reader.ask("brief k call").starts_with("v2 "));
    });
}
