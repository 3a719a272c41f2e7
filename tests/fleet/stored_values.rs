//! Values cross Redis unchanged, and one that cannot is still returned.

use std::collections::{BTreeMap, BTreeSet};

use harness::{Deployment, Redis};
use serde::{Deserialize, Serialize};
use stampede_cached::{Config, Source};

use crate::support::{Fleet, Simulated, Storable, product};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Leaf,
    Branch(Box<Tree>),
}

fn tree(depth: usize) -> Tree {
    (0..depth).fold(Tree::Leaf, |tree, _| Tree::Branch(Box::new(tree)))
}

struct Pair {
    redis: Redis,
    writer: Simulated,
    reader: Simulated,
}

impl Pair {
    fn with(configure: impl Fn(Config) -> Config) -> Self {
        let redis = Redis::start();
        let [writer, reader] =
            [(); 2].map(|()| Simulated::with(configure(Config::new().redis(redis.url()))));
        Self {
            redis,
            writer,
            reader,
        }
    }

    /// Whether the reader gets the writer's value from Redis. Either way, both get it unchanged.
    #[track_caller]
    fn shares<V: Storable>(&self, value: V) -> bool {
        self.redis.run(&["DEL", "stampede:v1:value(1)"]);
        assert!(self.writer.get(1, value.clone()) == (value.clone(), Source::Loaded));
        let (read, source) = self.reader.get(1, value.clone());
        assert!(read == value, "the value changed on its way");
        source == Source::Redis
    }
}

#[test]
fn serde_attributes_and_edge_values_round_trip() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Listing {
        #[serde(skip_serializing_if = "Option::is_none")]
        note: Option<String>,
        #[serde(flatten)]
        extra: BTreeMap<String, Price>,
        state: State,
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Price {
        Cents(u64),
        Text(String),
        Range { low: f64, high: f64 },
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum State {
        Sold { to: u32 },
        Open,
    }
    let pair = Pair::with(|config| config);
    let prices = [
        Price::Cents(u64::MAX),
        Price::Text("ask".into()),
        Price::Range {
            low: 0.1,
            high: 1e300,
        },
    ];
    let extra: BTreeMap<_, _> = ["a", "b", "c"]
        .map(String::from)
        .into_iter()
        .zip(prices)
        .collect();
    assert!(pair.shares(Listing {
        note: None,
        extra: extra.clone(),
        state: State::Open
    }));
    assert!(pair.shares(Listing {
        note: Some(String::new()),
        extra,
        state: State::Sold { to: 7 }
    }));
    assert!(pair.shares(None::<u8>));
    assert!(pair.shares(Some(None::<u8>)));
    assert!(pair.shares(Some(())));
    assert!(pair.shares(()));
    assert!(pair.shares(String::new()));
    assert!(pair.shares("\0\r\n☃".to_owned()));
    assert!(pair.shares((
        i128::MIN,
        u128::MAX,
        i64::MIN,
        f64::INFINITY,
        f32::MIN_POSITIVE,
        'é'
    )));
    assert!(pair.shares(BTreeMap::from([((1, 2), BTreeSet::from([Some(3), None]))])));
    assert!(pair.shares((0..=255).collect::<Vec<u8>>()));
    assert!(pair.shares(std::net::IpAddr::from([127, 0, 0, 1])));
}

#[test]
fn the_size_limit_is_sixteen_mebibytes() {
    let pair = Pair::with(|config| config);
    assert!(pair.shares("x".repeat((16 << 20) - 100)));
    assert!(!pair.shares("x".repeat((16 << 20) + 1)));
    assert_eq!(pair.writer.count(|stats| stats.unstorable), 1);
}

#[test]
fn the_depth_limit_is_128() {
    let pair = Pair::with(|config| config);
    assert!(pair.shares(tree(126)));
    assert!(!pair.shares(tree(130)));
    assert_eq!(pair.writer.count(|stats| stats.unstorable), 1);
}

#[test]
fn the_limits_can_be_set_and_hold_for_reading_too() {
    let pair = Pair::with(|config| config.max_value_size(1000).max_value_depth(8));
    assert!(pair.shares("x".repeat(900)) && pair.shares(tree(6)));
    assert!(!pair.shares("x".repeat(1001)) && !pair.shares(tree(10)));

    let generous = Simulated::on(&pair.redis);
    generous.get(2, "x".repeat(2000));
    generous.get(3, tree(20));
    assert_eq!(
        pair.reader.get(2, "small".to_owned()),
        ("small".to_owned(), Source::Loaded)
    );
    assert_eq!(pair.reader.get(3, tree(1)), (tree(1), Source::Loaded));
}

#[test]
fn a_value_whose_serialize_fails_or_panics_is_returned_counted_and_not_stored() {
    #[derive(Clone, Debug, PartialEq, Deserialize)]
    struct Stubborn {
        panics: bool,
    }
    impl Serialize for Stubborn {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            assert!(!self.panics, "a panic in Serialize");
            Err(serde::ser::Error::custom("no"))
        }
    }
    let pair = Pair::with(|config| config);
    assert!(!pair.shares(Stubborn { panics: false }));
    assert!(!pair.shares(Stubborn { panics: true }));
    assert_eq!(pair.writer.count(|stats| stats.unstorable), 2);
}

#[test]
fn setting_a_value_that_cannot_be_stored_does_not_leave_the_old_one_in_redis() {
    let pair = Pair::with(|config| config.max_value_size(100));
    assert!(pair.shares("old".to_owned()));
    let cache = pair.writer.cache();
    let _ = pair
        .writer
        .run(async { cache.set(1, "x".repeat(200)).await });
    assert_eq!(pair.reader.get(1, "new".to_owned()).0, "new");
}

#[test]
fn processes_that_wait_for_a_value_that_cannot_be_stored_are_released() {
    let mut fleet = Fleet::of(product);
    fleet.setup.max_value_size = Some(100);
    let members: [_; 3] = fleet.members();
    let large = "x".repeat(200);
    fleet.origin.set(&large);
    let (herds, load) = fleet
        .origin
        .catch(|| members.each_ref().map(|member| member.herd("k", 20)));
    fleet.wait_for_waiters("k", &members, 19);
    load.finish();
    assert!(herds.into_iter().all(|herd| herd.text() == large));
    assert_eq!(fleet.origin.loads(), 3);
}
