//! What does not decode is a miss, and is reloaded once for the fleet.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use harness::Redis;
use serde::{Deserialize, Serialize};
use stampede_cached::{Cache, Source};

use crate::support::{Fleet, Simulated, product, redis_key};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Old {
    price: u32,
    stock: u32,
}

const OLD: Old = Old {
    price: 100,
    stock: 7,
};

#[test]
fn a_field_is_never_read_as_another_when_a_struct_changes() {
    #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Reordered {
        stock: u32,
        price: u32,
    }
    #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Shrunk {
        stock: u32,
    }
    #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Grown {
        weight: u32,
        price: u32,
        stock: u32,
    }
    #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Retyped {
        price: String,
        stock: u32,
    }
    let redis = Redis::start();
    let (old, new) = (Simulated::on(&redis), Simulated::on(&redis));
    for key in 0..4 {
        old.get(key, OLD);
    }
    assert_eq!(
        new.get(0, Reordered::default()),
        (
            Reordered {
                stock: 7,
                price: 100
            },
            Source::Redis
        )
    );
    assert_eq!(
        new.get(1, Shrunk::default()),
        (Shrunk { stock: 7 }, Source::Redis)
    );
    assert_eq!(
        new.get(2, Grown::default()),
        (Grown::default(), Source::Loaded)
    );
    assert_eq!(
        new.get(3, Retyped::default()),
        (Retyped::default(), Source::Loaded)
    );
    assert_eq!(new.count(|stats| stats.bad_entries), 2);
}

#[test]
fn two_builds_that_cannot_read_each_other_do_not_reload_in_turns() {
    use stampede_cached::Cache;

    let redis = Redis::start();
    let (old, new) = (Simulated::on(&redis), Simulated::on(&redis));
    let hour = std::time::Duration::from_secs(3600);
    let numbers: Cache<u8, u32, ()> = old
        .run(async { Cache::builder("shared").ttl(hour).distributed(true).build() })
        .unwrap();
    let texts: Cache<u8, String, ()> = new
        .run(async { Cache::builder("shared").ttl(hour).distributed(true).build() })
        .unwrap();
    for _ in 0..20 {
        assert_eq!(
            old.run(async { numbers.get_or_load(1, || async { Ok(5) }).await }),
            Ok(5)
        );
        assert_eq!(
            new.run(async { texts.get_or_load(1, || async { Ok("five".into()) }).await }),
            Ok("five".into())
        );
        std::thread::sleep(crate::support::ms(5));
    }
    assert_eq!(
        [
            old.count(|stats| stats.loads),
            new.count(|stats| stats.loads)
        ],
        [1, 1]
    );
}

#[test]
fn an_entry_with_any_field_damaged_or_missing_is_reloaded_at_most_once_for_the_fleet() {
    let fleet = Fleet::of(product);
    let [writer, readers @ ..] = fleet.members::<4>();
    writer.get("sample");
    let fields: Vec<String> = fleet.redis.query(&["HKEYS", &redis_key("sample")]);
    let nested = "\u{91}".repeat(10_000);
    let damages = [
        Some(""),
        Some("garbage"),
        Some("-1"),
        Some("1e400"),
        Some(&nested),
        None,
    ];
    let mut wrong = Vec::new();
    for (field, (number, damage)) in fields.iter().flat_map(|field| {
        damages
            .iter()
            .enumerate()
            .map(move |damage| (field, damage))
    }) {
        let key = format!("{field}-{number}");
        writer.get(&key);
        match damage {
            Some(damage) => fleet.redis.run(&["HSET", &redis_key(&key), field, damage]),
            None => fleet.redis.run(&["HDEL", &redis_key(&key), field]),
        }
        for herd in readers.each_ref().map(|reader| reader.herd(&key, 5)) {
            assert_eq!(herd.text(), "v1");
        }
        if fleet.origin.loads_of(&key) > 2 {
            wrong.push((fleet.origin.loads_of(&key), key));
        }
    }
    assert!(wrong.is_empty(), "{wrong:?}");
    assert!(
        readers
            .iter()
            .map(|reader| reader.stats().bad_entries)
            .sum::<u64>()
            > 0
    );
}

#[test]
fn a_key_of_another_type_is_a_miss_that_costs_the_other_keys_nothing() {
    let fleet = Fleet::of(product);
    let [a, b] = fleet.members();
    fleet
        .redis
        .run(&["SET", &redis_key("k"), "not a hash", "EX", "600"]);
    assert_eq!(
        [a.get("k"), b.get("k"), a.get("other"), b.get("other")],
        ["v1"; 4]
    );
    assert_eq!(
        [fleet.origin.loads_of("k"), fleet.origin.loads_of("other")],
        [1, 1]
    );
}

#[test]
fn a_deserialize_that_panics_is_a_miss() {
    #[derive(Clone, Debug, PartialEq, Serialize)]
    struct Touchy;
    impl<'de> Deserialize<'de> for Touchy {
        fn deserialize<D: serde::Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
            panic!("a panic in Deserialize")
        }
    }
    let redis = Redis::start();
    let process = Simulated::on(&redis);
    process.get(1, ());
    assert_eq!(process.get(1, Touchy), (Touchy, Source::Loaded));
    assert_eq!(process.count(|stats| stats.bad_entries), 1);
    assert_eq!(process.count(|stats| stats.unstorable), 1);
}

#[test]
fn a_weigher_that_panics_on_a_value_from_redis_fails_its_callers_with_that_panic() {
    let redis = Redis::start();
    let process = Simulated::on(&redis);
    process.get(1, 7_u32);
    let panic = process.run(async {
        let cache: Cache<u32, u32, ()> = Cache::builder("value")
            .ttl(Duration::from_secs(60))
            .distributed(true)
            .weigher(|_| panic!("the scales broke"))
            .build()
            .unwrap();
        let call = cache.get_or_load(1, || async { Ok(8) });
        AssertUnwindSafe(call).catch_unwind().await.unwrap_err()
    });
    assert_eq!(*panic.downcast::<String>().unwrap(), "the scales broke");
}
