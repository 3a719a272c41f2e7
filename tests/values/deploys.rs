//! A build reads only what it could have written itself.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stampede_cached::{Source, stampede_cached};

use crate::support::{Process, Value, pair, plant};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Old {
    price: u32,
}

const OLD: Old = Old { price: 1 };
/// `OLD`, as the first two releases wrote it.
const RELEASED: &[u8] = b"\x81\xa5price\x01";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Recalled {
    price: u32,
    recalled: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Terse {
    price: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    recalled: Option<String>,
}

/// The new build loads once for the fleet, and then neither build loads again.
#[track_caller]
fn assert_reloads_once<A: Value, B: Value>(old: A, new: B) {
    let (redis, first, second) = pair();
    first.get(1, old.clone());
    assert_eq!(second.get(1, new.clone()), (new.clone(), Source::Loaded));
    assert_eq!(first.get(1, old.clone()), (old, Source::Redis));
    let third = Process::on(&redis);
    assert_eq!(third.get(1, new.clone()), (new, Source::Redis));
}

#[test]
fn a_new_field_is_loaded_once_for_the_fleet() {
    let (price, recalled) = (1, Some("fire".to_owned()));
    let new = Recalled { price, recalled };
    assert_reloads_once(OLD, new.clone());
    let nested = (HashMap::from([(1, [OLD])]), HashMap::from([(1, [new])]));
    assert_reloads_once(nested.0, nested.1);
}

#[test]
fn a_new_field_under_skip_serializing_if_is_loaded_once_for_the_fleet() {
    for recalled in [Some("fire".to_owned()), None] {
        assert_reloads_once(vec![OLD], vec![Terse { price: 1, recalled }]);
    }
}

#[test]
fn a_field_that_serde_does_not_report_is_not_invented_either() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Flat<T> {
        #[serde(flatten)]
        inner: T,
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Skipped {
        #[serde(skip)]
        price: u32,
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Draft {
        price: u32,
        #[serde(skip)]
        draft: bool,
    }
    let (price, recalled) = (1, Some("fire".to_owned()));
    let inner = Terse { price, recalled };
    assert_reloads_once(Flat { inner: OLD }, Flat { inner });

    let (_redis, old, new) = pair();
    old.get(1, OLD);
    assert!(new.get(1, Draft { price, draft: true }).0.draft);
    old.get(2, OLD);
    assert_eq!(new.get(2, Skipped { price }).0.price, 1);
}

#[test]
fn values_that_fit_the_new_type_do_not_vouch_for_those_that_do_not() {
    #[stampede_cached(name = "list", ttl = "1h", distributed)]
    async fn value(key: u64) -> Vec<Terse> {
        let (price, recalled) = (1, Some("fire".to_owned()));
        vec![Terse { price, recalled }; key as usize % 2]
    }
    let (_redis, old, new) = pair();
    let cache = old.cache("list");
    for key in 0..6 {
        let stored = vec![OLD; key as usize % 2];
        old.run(async { cache.set(key, stored).await }).unwrap();
        let source = new.run(async { value(key).detailed().await.1.source });
        assert_eq!(source, [Source::Redis, Source::Loaded][key as usize % 2]);
    }
}

#[test]
fn a_type_without_debug_still_notices_a_new_field_under_skip_serializing_if() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Opaque(Terse);
    #[stampede_cached(name = "opaque", ttl = "1h", distributed)]
    async fn value(key: u64) -> Opaque {
        let (price, recalled) = (1, Some(key.to_string()));
        Opaque(Terse { price, recalled })
    }
    let (_redis, old, new) = pair();
    let cache = old.cache("opaque");
    old.run(async { cache.set(1, OLD).await }).unwrap();
    assert!(new.run(async { value(1).await }).0.recalled.is_some());
}

#[test]
fn a_renamed_struct_may_lose_a_field() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Wide {
        price: u32,
        list_price: u32,
    }
    let (_redis, old, new) = pair();
    let (price, list_price) = (1, 2);
    old.get(1, Wide { price, list_price });
    assert_eq!(new.get(1, Old { price: 5 }), (OLD, Source::Redis));
}

#[test]
fn an_earlier_releases_entries_are_distrusted_once_a_value_would_have_changed() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Product {
        price: u32,
        #[serde(skip)]
        draft: bool,
    }
    #[stampede_cached(name = "draft", ttl = "1h", distributed)]
    async fn value(key: u64) -> Product {
        let (price, draft) = (1, key > 0);
        Product { price, draft }
    }
    let (redis, process, _) = pair();
    plant(&redis, "draft", 2, RELEASED, Duration::ZERO);
    assert!(process.run(async { value(1).await.draft && value(2).await.draft }));
}

#[test]
fn an_integer_is_not_read_as_a_float_or_a_variant() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    enum Band {
        Low,
        High,
    }
    assert_reloads_once([150_u32], [1.5_f64]);
    assert_reloads_once([1_u32], [Band::Low]);
}

#[test]
fn an_entry_of_an_earlier_release_is_read_unless_a_field_is_missing() {
    let (redis, process, _) = pair();
    (1..=3).for_each(|key| plant(&redis, "value", key, RELEASED, Duration::ZERO));
    assert_eq!(process.get(1, Old { price: 2 }), (OLD, Source::Redis));
    let (price, recalled) = (1, None);
    assert_eq!(process.get(2, Terse { price, recalled }).1, Source::Redis);
    let recalled = None;
    let new = Recalled { price, recalled };
    assert_eq!(process.get(3, new).1, Source::Loaded);
}

#[test]
fn a_lower_ttl_caps_the_age_of_a_value_in_redis() {
    #[stampede_cached(name = "brief", ttl = "1m", none_ttl = "10s", distributed)]
    async fn value(key: u64) -> Option<u64> {
        Some(key + 100)
    }
    let (redis, first, second) = pair();
    // Enough hits first, for the read that takes no script.
    for key in 0..6 {
        plant(&redis, "brief", key, b"\x07", Duration::from_secs(30));
        assert_eq!(first.run(async { value(key).await }), Some(7));
    }
    for (key, bytes, age) in [(6, b"\x07", 70), (7, b"\x07", 70), (8, b"\xc0", 20)] {
        plant(&redis, "brief", key, bytes, Duration::from_secs(age));
        assert_eq!(second.run(async { value(key).peek().await }), None);
        assert_eq!(first.run(async { value(key).await }), Some(key + 100));
        assert_eq!(second.run(async { value(key).await }), Some(key + 100));
    }
    assert_eq!(second.count(|stats| stats.loads), 0);
    assert_eq!(first.count(|stats| stats.bad_entries), 0);

    // The copy in memory has what was left of the minute, not of the hour.
    for _ in 0..3 {
        first.run(async {
            tokio::time::pause();
            tokio::time::advance(Duration::from_secs(11)).await;
            tokio::time::resume();
        });
    }
    let source = first.run(async { value(0).detailed().await.1.source });
    assert_ne!(source, Source::Memory);
}

#[test]
fn the_stale_windows_count_from_the_readers_ttl() {
    #[stampede_cached(
        name = "stale",
        ttl = "1m",
        stale = "1m",
        stale_if_error = "2m",
        distributed
    )]
    async fn value(key: u64) -> Result<u64, u64> {
        if key % 2 == 1 { Ok(key) } else { Err(key) }
    }
    let (redis, process, _) = pair();
    for (age, result) in [(91, Ok(7)), (151, Ok(151)), (150, Ok(7)), (210, Err(210))] {
        plant(&redis, "stale", age, b"\x07", Duration::from_secs(age));
        let (got, outcome) = process.run(async { value(age).detailed().await });
        assert_eq!(got, result);
        assert_eq!(outcome.source == Source::Stale, got == Ok(7));
    }
}

#[test]
fn a_new_field_is_noticed_though_another_struct_leaves_out_one_of_that_name() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Order<Line> {
        #[serde(skip_serializing_if = "Option::is_none")]
        recalled: Option<String>,
        lines: Vec<Line>,
    }
    fn order<Line>(line: Line) -> Order<Line> {
        let (recalled, lines) = (None, vec![line]);
        Order { recalled, lines }
    }
    let (price, recalled) = (1, Some("fire".to_owned()));
    assert_reloads_once(order(OLD), order(Terse { price, recalled }));
}

#[test]
fn a_lower_ttl_that_the_call_brings_caps_a_peek_too() {
    #[stampede_cached(name = "each", ttl = ttl, skip(ttl), distributed, handle = value_key)]
    async fn value(key: u64, ttl: Duration) -> u64 {
        key
    }
    let (redis, process, _) = pair();
    plant(&redis, "each", 1, b"\x07", Duration::from_secs(70));
    process.run(async {
        assert_eq!(value(1, Duration::from_secs(60)).peek().await, None);
        assert_eq!(value_key(1).peek().await, Some(7));
    });
}
