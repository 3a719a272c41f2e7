//! A value is shared only if it comes back as it was.

use std::collections::{HashMap, HashSet};
use std::marker::PhantomData;
use std::sync::{Arc, Barrier};

use harness::{Deployment, Redis};
use serde::{Deserialize, Serialize};
use stampede_cached::{Config, Source, stampede_cached};

use crate::support::{Process, Value, pair};

/// Whether a second process gets the value from Redis, and the first one's warnings. Either way, both
/// get it unchanged.
#[track_caller]
fn share<V: Value>(value: V) -> (bool, Vec<String>) {
    let (_redis, writer, reader) = pair();
    assert_eq!(writer.get(1, value.clone()).0, value);
    let (read, source) = reader.get(1, value.clone());
    assert_eq!(read, value);
    (source == Source::Redis, writer.warnings())
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Product {
    name: String,
    #[serde(skip)]
    draft: bool,
}

fn product(draft: bool) -> Product {
    let name = "a secret".into();
    Product { name, draft }
}

#[test]
fn a_skipped_field_keeps_its_value_in_memory_and_the_log_says_so_once() {
    #[stampede_cached(ttl = "1h", distributed)]
    async fn find(id: u32) -> Option<Arc<Product>> {
        Some(Arc::new(product(id > 0)))
    }
    let (_redis, writer, reader) = pair();
    for (process, published) in [(&writer, Source::Loaded), (&reader, Source::Redis)] {
        process.run(async {
            assert!(find(1).await.unwrap().draft && find(2).await.unwrap().draft);
            assert_eq!(find(1).detailed().await.1.source, Source::Memory);
            assert_eq!(find(0).detailed().await.1.source, published);
        });
        assert_eq!(process.count(|stats| stats.unstorable), 2);
        assert_eq!(process.count(|stats| stats.bad_entries), 0);
        let [warning] = &process.warnings()[..] else {
            panic!("{:?}", process.warnings())
        };
        assert!(warning.contains("serde(skip)") && warning.contains("PartialEq"));
        assert!(!warning.contains("secret"));
    }
}

#[test]
fn a_skipped_field_is_noticed_in_a_batch_a_synchronous_function_a_cache_and_a_set() {
    #[stampede_cached(ttl = "1h", distributed, batch = ids)]
    async fn many(ids: Vec<u32>) -> HashMap<u32, Product> {
        ids.into_iter().map(|id| (id, product(id > 0))).collect()
    }
    #[stampede_cached(ttl = "1h", distributed)]
    fn blocking() -> Vec<Product> {
        vec![product(false), product(true)]
    }
    #[stampede_cached(ttl = "1h", distributed)]
    async fn given() -> Product {
        product(true)
    }
    let (_redis, writer, reader) = pair();
    writer.run(async { given().set(product(true)).await.unwrap() });
    for process in [&writer, &reader] {
        process.run(async {
            assert!(many(vec![0, 1]).await[&1].draft);
            assert!(blocking()[1].draft);
            assert!(given().await.draft);
        });
        assert!(process.get(1, product(true)).0.draft);
    }
}

#[test]
fn debug_decides_without_partial_eq_or_for_a_value_that_differs_from_itself() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Shown(HashMap<u32, Product>);
    #[stampede_cached(ttl = "1h", distributed)]
    async fn shown(draft: bool) -> Shown {
        Shown((0..50).map(|id| (id, product(draft && id == 7))).collect())
    }
    #[stampede_cached(ttl = "1h", distributed)]
    async fn unequal(draft: bool) -> (f64, Product) {
        (f64::NAN, product(draft))
    }
    let (_redis, writer, reader) = pair();
    for (process, published) in [(&writer, Source::Loaded), (&reader, Source::Redis)] {
        process.run(async {
            assert!(shown(true).await.0[&7].draft && unequal(true).await.1.draft);
            assert_eq!(shown(false).detailed().await.1.source, published);
            assert_eq!(unequal(false).detailed().await.1.source, published);
        });
    }
}

#[test]
fn a_type_with_neither_trait_is_shared() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Opaque(u32);
    #[stampede_cached(ttl = "1h", distributed, batch = ids)]
    async fn opaque(ids: Vec<u32>) -> HashMap<u32, Opaque> {
        ids.into_iter().map(|id| (id, Opaque(id))).collect()
    }
    let (_redis, writer, reader) = pair();
    for process in [&writer, &reader] {
        assert_eq!(process.run(async { opaque(vec![7]).await[&7].0 }), 7);
    }
    assert_eq!(reader.count(|stats| stats.loads), 0);
}

#[test]
fn a_field_that_partial_eq_ignores_may_be_lost() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Page {
        text: String,
        #[serde(skip)]
        _rendered: bool,
        #[serde(skip_deserializing)]
        views: u32,
    }
    impl PartialEq for Page {
        fn eq(&self, other: &Self) -> bool {
            self.text == other.text
        }
    }
    let page = Page {
        text: "hello".into(),
        _rendered: true,
        views: 3,
    };
    assert_eq!(share(page), (true, vec![]));
}

#[test]
fn options_are_shared_unchanged_at_any_depth() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Patch {
        Edit {
            note: Option<Option<String>>,
            json: Option<serde_json::Value>,
            #[serde(flatten)]
            rest: HashMap<String, Option<Option<()>>>,
        },
    }
    let rest = [None, Some(None), Some(Some(()))].map(|value| (format!("{value:?}"), value));
    let patch = Patch::Edit {
        note: Some(None),
        json: Some(serde_json::Value::Null),
        rest: rest.into(),
    };
    assert_eq!(share(vec![Some(patch)]), (true, vec![]));
    assert!(share((1, [Some(Some(None::<u8>)), Some(None), None])).0);
}

#[test]
fn maps_and_sets_are_shared_whatever_their_order() {
    let set = |n| (0..n).collect::<HashSet<u32>>();
    let map: HashMap<_, _> = (0..300).map(|n| (n, set(n))).collect();
    assert_eq!(share(map), (true, vec![]));
}

#[test]
fn an_untagged_enum_keeps_its_variant() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Owner {
        User(u64),
        Team(u64),
        Wide { id: u128 },
        Typed { id: u8, of: PhantomData<u8> },
        Other { id: serde_json::Value },
    }
    assert!(share(Owner::User(7)).0);
    share(Owner::Team(7));
    share(Owner::Wide { id: 7 });
    let of = PhantomData;
    share(vec![Owner::Typed { id: 7, of }]);
}

#[test]
fn the_writer_names_the_cause_of_a_value_that_cannot_be_read_back() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Payment {
        Coins { amount: u128 },
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Post {
        #[serde(skip_serializing_if = "Vec::is_empty")]
        labels: Vec<String>,
    }
    for ((is_shared, warnings), cause) in [
        (share(Payment::Coins { amount: 5 }), "`u128`"),
        (share(Post { labels: vec![] }), "`labels`"),
    ] {
        assert!(!is_shared);
        assert!(warnings.concat().contains(cause), "{warnings:?}");
        assert!(!warnings.concat().contains("version"), "{warnings:?}");
    }
}

#[test]
fn processes_load_side_by_side_a_value_that_was_not_shared() {
    let redis = Redis::start();
    Process::on(&redis).get(1, product(true));
    // No body ends until all are running, so a process that waited for another's would be stuck.
    let all_loading = Arc::new(tokio::sync::Barrier::new(4));
    let ready = Barrier::new(4);
    let call = || {
        let (process, all_loading) = (Process::on(&redis), all_loading.clone());
        ready.wait();
        let cache = process.cache("value");
        process.run(async {
            let body = || async move {
                all_loading.wait().await;
                Ok(product(true))
            };
            assert_eq!(cache.get_or_load(1, body).await, Ok(product(true)));
        });
    };
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(call))));

    let (writer, reader) = (Process::on(&redis), Process::on(&redis));
    assert_eq!(writer.get(1, product(false)).1, Source::Loaded);
    assert_eq!(reader.get(1, product(false)).1, Source::Redis);
}

#[test]
fn max_value_depth_holds_up_to_1024_and_is_refused_above() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Tree(Vec<Tree>);
    let redis = Redis::start();
    let config = |depth| Config::new().redis(redis.url()).max_value_depth(depth);
    let tree = (1..1024).fold(Tree(vec![]), |tree, _| Tree(vec![tree]));
    let process = Process::with(config(1024));
    process.get(1, tree.clone());
    assert_eq!(process.get(1, tree).1, Source::Redis);

    let error = process.run(async {
        let _isolation = stampede_cached::testing::isolate();
        config(1025).install().await.unwrap_err().to_string()
    });
    assert!(error.contains("`max_value_depth`") && error.contains("1024"));
}

#[test]
fn a_type_that_cannot_be_compared_is_not_shared_as_another_variant() {
    #[derive(Clone, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Item {
        Basic { id: u32 },
        Full { id: u32, stock: u32 },
    }
    #[stampede_cached(ttl = "1h", distributed)]
    async fn item() -> Item {
        Item::Full { id: 1, stock: 2 }
    }
    let (_redis, writer, reader) = pair();
    for process in [writer, reader] {
        assert!(matches!(
            process.run(async { item().await }),
            Item::Full { .. }
        ));
    }
}
