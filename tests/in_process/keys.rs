//! What a key is made of: the function's name, and `skip`, `key` and `secret`.

use std::collections::HashMap;

use serde::Serialize;

use crate::support::*;

#[stampede_cached(ttl = "1m", name = "echo")]
async fn echo<T: Serialize + Clone + Send + Sync + 'static>(value: T) -> Vec<T> {
    vec![value]
}

#[tokio::test(start_paused = true)]
async fn functions_of_one_name_in_different_places_share_nothing() {
    mod a {
        use crate::support::*;
        #[stampede_cached(ttl = "1m", skip(origin))]
        pub async fn get(origin: Origin, _id: u32) -> Result<u32, Failure> {
            origin.read().await
        }
    }
    mod b {
        use crate::support::*;
        #[stampede_cached(ttl = "1m", skip(origin))]
        pub async fn get(origin: Origin, _id: u32) -> Result<u32, Failure> {
            origin.read().await
        }
    }
    struct Users;
    struct Orders;
    impl Users {
        cached!(get, ttl = "1m");
    }
    impl Orders {
        cached!(get, ttl = "1m");
    }
    let _guard = isolate();
    let origin = Origin::instant();
    for _ in 0..2 {
        assert_eq!(
            [a::get(origin, 1).await, b::get(origin, 1).await],
            [Ok(1), Ok(2)]
        );
        assert_eq!(
            [Users::get(origin, 1).await, Orders::get(origin, 1).await],
            [Ok(3), Ok(4)]
        );
    }
    let test = "in_process::keys::functions_of_one_name_in_different_places_share_nothing";
    assert_eq!(a::get(origin, 1).key(), format!("{test}::a::get(1)"));
    assert_eq!(
        Users::get(origin, 1).key(),
        format!("{test}::Users::get(1)")
    );
}

#[tokio::test(start_paused = true)]
async fn one_type_keeps_its_inherent_and_trait_methods_of_one_name_apart() {
    struct Shop;
    trait Prices {
        async fn get(origin: Origin, id: u32) -> Result<u32, Failure>;
    }
    trait Stock {
        async fn get(origin: Origin, id: u32) -> Result<u32, Failure>;
    }
    impl Shop {
        cached!(get, ttl = "1m");
    }
    impl Prices for Shop {
        cached!(get, ttl = "1m");
    }
    impl Stock for Shop {
        cached!(get, ttl = "1m");
    }
    let _guard = isolate();
    let origin = Origin::instant();
    assert_eq!(Shop::get(origin, 1).await, Ok(1));
    assert_eq!(<Shop as Prices>::get(origin, 1).await, Ok(2));
    assert_eq!(<Shop as Stock>::get(origin, 1).await, Ok(3));
}

#[tokio::test(start_paused = true)]
async fn self_counts_unless_it_is_skipped_or_left_out_of_key() {
    #[derive(Clone, Serialize)]
    struct Shop {
        tenant: u32,
        replica: u32,
    }
    impl Shop {
        #[stampede_cached(ttl = "1m")]
        async fn whole(&self) -> u32 {
            self.replica
        }
        #[stampede_cached(ttl = "1m", skip(self))]
        async fn shared(&self) -> u32 {
            self.replica
        }
        #[stampede_cached(ttl = "1m", key = (self.tenant, id))]
        async fn by_tenant(&self, id: u32) -> u32 {
            self.replica + id
        }
    }
    let _guard = isolate();
    let shops = [(1, 10), (1, 20), (2, 30)].map(|(tenant, replica)| Shop { tenant, replica });
    assert_eq!(join_all(shops.iter().map(Shop::whole)).await, [10, 20, 30]);
    assert_eq!(join_all(shops.iter().map(Shop::shared)).await, [10, 10, 10]);
    assert_eq!(
        join_all(shops.iter().map(|shop| shop.by_tenant(1))).await,
        [11, 11, 31]
    );
    assert_eq!(shops[1].by_tenant(2).await, 22);
}

#[tokio::test(start_paused = true)]
async fn a_key_expression_may_compute_and_leaves_the_arguments_to_the_body() {
    #[stampede_cached(ttl = "1m", key = email.to_lowercase())]
    async fn computed(email: String) -> String {
        email
    }
    #[stampede_cached(ttl = "1m", key = (&first, &last))]
    async fn borrowed(first: String, last: String) -> String {
        first + &last
    }
    #[stampede_cached(ttl = "1m", key = (first, last))]
    async fn named(first: String, last: String) -> String {
        first + &last
    }
    let _guard = isolate();
    assert_eq!(
        [computed("Ann".into()).await, computed("ANN".into()).await],
        ["Ann", "Ann"]
    );
    assert_eq!(borrowed("a".into(), "b".into()).await, "ab");
    assert_eq!(named("a".into(), "b".into()).await, "ab");
}

#[tokio::test(start_paused = true)]
async fn arguments_that_look_alike_never_share_a_key() {
    #[stampede_cached(ttl = "1m")]
    async fn pair(a: &str, b: Option<&str>) -> (String, Option<String>) {
        (a.into(), b.map(Into::into))
    }
    let _guard = isolate();
    let cases = [
        ("a:b", Some("c")),
        ("a", Some("b:c")),
        ("a',Some('b", Some("c")),
        ("a", Some("b',Some('c")),
        ("Ann", None),
        ("ann", None),
        ("ann", Some("None")),
        ("ann", Some("")),
        ("ann ", None),
        ("ann\0", None),
        ("é", None),
        ("e\u{301}", None),
        ("\n", None),
        ("\\n", None),
        ("%0A", None),
    ];
    let mut keys = std::collections::HashSet::new();
    for (a, b) in cases {
        assert_eq!(pair(a, b).await, (a.into(), b.map(Into::into)));
        assert!(keys.insert(pair(a, b).key()), "{}", pair(a, b).key());
    }
}

#[test]
fn a_key_reads_like_the_call() {
    #[stampede_cached(ttl = "1m", name = "app::product", skip(db))]
    async fn product(db: Origin, id: u64, text: &str, page: Option<u8>) -> String {
        format!("{} {id} {text} {page:?}", db.value().await)
    }
    #[stampede_cached(ttl = "1m", name = "app::settings", version = 3)]
    async fn settings() {}
    let call = product(Origin::instant(), 42, "text", Some(3));
    assert_eq!(call.key(), "app::product(42,'text',Some(3))");
    assert_eq!(settings().key(), "app::settings()");
}

#[tokio::test(start_paused = true)]
async fn maps_give_one_key_in_any_order() {
    let _guard = isolate();
    let mut keys = Vec::new();
    for _ in 0..20 {
        // Every `HashMap` has a random order of its own.
        let map: HashMap<_, _> = (0..8).map(|i| (format!("k{i}"), i)).collect();
        keys.push(echo(map.clone()).key());
        echo(map).await;
    }
    keys.dedup();
    assert_eq!((keys.len(), only_stats().loads), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn long_keys_are_shortened_and_still_differ_in_their_last_byte() {
    let _guard = isolate();
    let [a, b] = ["a", "b"].map(|last| "é".repeat(100_000) + last);
    assert!(echo(a.clone()).key().len() < 512);
    assert_ne!(echo(a.clone()).key(), echo(b.clone()).key());
    assert_eq!(
        (echo(a.clone()).await, echo(b.clone()).await),
        (vec![a], vec![b])
    );
}

#[tokio::test(start_paused = true)]
async fn a_secret_tells_calls_apart_and_shows_in_no_key_or_stat() {
    #[stampede_cached(ttl = "1m", secret(token))]
    async fn user(realm: &str, token: &str) -> usize {
        realm.len() + token.len()
    }
    let _guard = isolate();
    assert_eq!(
        [
            user("shop", "hunter2").await,
            user("shop", "hunter22").await
        ],
        [11, 12]
    );
    assert_eq!(user("shop", "hunter2").peek().await, Some(11));
    let shown = format!("{} {:?}", user("shop", "hunter2").key(), only_stats());
    assert!(
        shown.contains("'shop'") && !shown.contains("hunter"),
        "{shown}"
    );
}

#[tokio::test(start_paused = true)]
async fn an_argument_that_fails_to_serialise_runs_uncached() {
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn before_epoch(origin: Origin, _when: std::time::SystemTime) -> u32 {
        origin.value().await
    }
    let _guard = isolate();
    let (origin, when) = (Origin::instant(), std::time::UNIX_EPOCH - secs(1));
    assert_eq!(
        [
            before_epoch(origin, when).await,
            before_epoch(origin, when).await
        ],
        [1, 2]
    );
    assert!(matches!(
        before_epoch(origin, when).set(7).await,
        Err(Error::Key(_))
    ));
}

#[tokio::test(start_paused = true)]
async fn the_calls_within_one_that_runs_uncached_still_use_their_caches() {
    use std::collections::HashMap;
    use std::time::{SystemTime, UNIX_EPOCH};

    cached!(settings, ttl = "1m");
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn one(origin: Origin, _when: SystemTime) {
        settings(origin, 1).await.unwrap();
    }
    #[stampede_cached(ttl = "1m", skip(origin), batch = times)]
    async fn many(origin: Origin, times: &[SystemTime]) -> HashMap<SystemTime, ()> {
        settings(origin, 1).await.unwrap();
        times.iter().map(|time| (*time, ())).collect()
    }
    let _guard = isolate();
    let (origin, when) = (Origin::instant(), UNIX_EPOCH - secs(1));
    for _ in 0..2 {
        one(origin, when).await;
        many(origin, &[when]).await;
    }
    assert_eq!(origin.loads(), 1);
    one(origin, when).bypass().await;
    many(origin, &[when]).bypass().await;
    assert_eq!(origin.loads(), 3);
}

#[tokio::test(start_paused = true)]
async fn two_functions_with_one_name_panic_at_first_use_naming_both() {
    cached!(original, ttl = "1m", name = "taken");
    cached!(impostor, ttl = "1m", name = "taken");
    let _guard = isolate();
    let origin = Origin::instant();
    assert_eq!(original(origin, 1).await, Ok(1));
    let message = panic_of(async { impostor(origin, 1).await }).await;
    assert!(
        ["taken", "original", "impostor"]
            .iter()
            .all(|word| message.contains(word)),
        "{message}"
    );
    assert_eq!(original(origin, 1).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_secret_stays_hidden_inside_a_key_expression() {
    #[stampede_cached(ttl = "1m", key = (realm, token.trim()), secret(token))]
    async fn user(realm: &str, token: &str) -> usize {
        realm.len() + token.len()
    }
    let _guard = isolate();
    assert_eq!(
        [
            user("a", "hunter2").await,
            user("a", " hunter2").await,
            user("a", "hunter22").await
        ],
        [8, 8, 9]
    );
    assert!(!user("a", "hunter2").key().contains("hunter"));
}

#[tokio::test(start_paused = true)]
async fn serde_attributes_do_not_merge_different_forms() {
    #[derive(Clone, Debug, PartialEq, Serialize)]
    #[serde(untagged)]
    enum Filter {
        Range {
            #[serde(skip_serializing_if = "Option::is_none")]
            from: Option<u8>,
            #[serde(skip_serializing_if = "Option::is_none")]
            to: Option<u8>,
        },
        Flat {
            #[serde(flatten)]
            rest: HashMap<String, u8>,
        },
        Json(serde_json::Value),
        Named(Named),
    }
    #[derive(Clone, Debug, PartialEq, Serialize)]
    enum Named {
        #[serde(rename = "1")]
        Number,
        #[serde(rename = "true")]
        Truth,
        #[serde(rename = "'1'")]
        Quoted,
    }
    let _guard = isolate();
    let json = [
        "1",
        "1.0",
        "-1",
        "\"1\"",
        "[1]",
        "[[1]]",
        "true",
        "null",
        "[]",
        "{\"1\":1}",
    ];
    let filters = [
        Filter::Range {
            from: Some(1),
            to: None,
        },
        Filter::Range {
            from: None,
            to: Some(1),
        },
        Filter::Flat {
            rest: [("size".into(), 1)].into(),
        },
        Filter::Named(Named::Number),
        Filter::Named(Named::Truth),
        Filter::Named(Named::Quoted),
    ];
    let mut keys = std::collections::HashSet::new();
    for filter in filters
        .into_iter()
        .chain(json.map(|text| Filter::Json(text.parse().unwrap())))
    {
        let key = echo(filter.clone()).key();
        assert_eq!(echo(filter.clone()).await, [filter]);
        assert!(keys.insert(key.clone()), "{key}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_label_or_unit_as_the_key_shares_one_value_on_purpose() {
    #[stampede_cached(ttl = "1m", key = "all-users")]
    async fn labelled(id: u32) -> u32 {
        id
    }
    #[stampede_cached(ttl = "1m", key = ())]
    async fn unit(id: u32) -> u32 {
        id
    }
    let _guard = isolate();
    assert_eq!([labelled(1).await, labelled(2).await], [1, 1]);
    assert_eq!([unit(1).await, unit(2).await], [1, 1]);
}
