//! The traps of docs/reference/keys.md that other crates' types set: each as it bites, and with its fix.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use axum::http::header::{HeaderMap, SET_COOKIE};
use indexmap::IndexMap;
use serde_json::value::RawValue;
use stampede_cached::testing::isolate;
use stampede_cached::{Config, stampede_cached};

use crate::loads;

#[tokio::test]
async fn the_order_of_an_index_map_counts_only_as_a_list_of_pairs() {
    #[stampede_cached(ttl = "1m")]
    async fn trap(sort: &IndexMap<char, bool>) -> String {
        sort.keys().collect()
    }
    #[stampede_cached(ttl = "1m", key = Vec::from_iter(sort))]
    async fn fixed(sort: &IndexMap<char, bool>) -> String {
        sort.keys().collect()
    }
    let _guard = isolate();
    let [ab, ba] = [['a', 'b'], ['b', 'a']].map(|columns| columns.map(|c| (c, true)).into());
    assert_eq!([trap(&ab).await, trap(&ba).await], ["ab", "ab"]);
    assert_eq!([fixed(&ab).await, fixed(&ba).await], ["ab", "ba"]);
}

#[tokio::test]
async fn an_error_inside_an_option_is_stored_until_it_is_transposed() {
    #[stampede_cached(ttl = "1m")]
    async fn trap() -> Option<Result<u8, ()>> {
        Some(Err(()))
    }
    #[stampede_cached(ttl = "1m")]
    async fn fixed() -> Result<Option<u8>, ()> {
        Some(Err(())).transpose()
    }
    let _guard = isolate();
    assert_eq!(
        (trap().await, trap().await, loads()),
        (Some(Err(())), Some(Err(())), 1)
    );
    assert_eq!(
        (fixed().await, fixed().await, loads()),
        (Err(()), Err(()), 3)
    );
}

#[tokio::test]
async fn an_error_inside_a_batchs_map_is_stored_unless_its_ttl_is_zero() {
    fn odd_ids_fail(ids: &[u8]) -> HashMap<u8, Result<u8, ()>> {
        let result = |id: u8| if id % 2 == 1 { Err(()) } else { Ok(id) };
        ids.iter().map(|id| (*id, result(*id))).collect()
    }
    static ASKED: AtomicU32 = AtomicU32::new(0);
    #[stampede_cached(ttl = "1m", batch = ids)]
    async fn trap(ids: &[u8]) -> HashMap<u8, Result<u8, ()>> {
        ASKED.fetch_add(ids.len() as u32, Ordering::Relaxed);
        odd_ids_fail(ids)
    }
    #[stampede_cached(ttl = "1m", batch = ids, ttl_for = |v| if v.is_ok() { Duration::MAX } else { Duration::ZERO })]
    async fn fixed(ids: &[u8]) -> HashMap<u8, Result<u8, ()>> {
        ASKED.fetch_add(ids.len() as u32, Ordering::Relaxed);
        odd_ids_fail(ids)
    }
    let _guard = isolate();
    assert_eq!(trap(&[1, 2]).await, trap(&[1, 2]).await);
    assert_eq!(ASKED.swap(0, Ordering::Relaxed), 2);
    assert_eq!(fixed(&[1, 2]).await, fixed(&[1, 2]).await);
    assert_eq!(ASKED.swap(0, Ordering::Relaxed), 3);
}

#[tokio::test]
async fn raw_json_crosses_redis_only_as_a_string() {
    #[stampede_cached(ttl = "1m", distributed)]
    async fn trap() -> Box<RawValue> {
        RawValue::from_string("[1]".into()).unwrap()
    }
    #[stampede_cached(ttl = "1m", distributed)]
    async fn fixed() -> String {
        "[1]".into()
    }
    let redis = harness::Redis::start();
    // Each isolation stands for a process of its own.
    for expected_loads in [2, 1] {
        let _guard = isolate();
        let config = Config::new().redis(harness::Deployment::url(&redis));
        config
            .timeout(Duration::from_secs(10))
            .install()
            .await
            .unwrap();
        assert_eq!(trap().await.get(), "[1]");
        assert_eq!(RawValue::from_string(fixed().await).unwrap().get(), "[1]");
        assert_eq!(loads(), expected_loads);
    }
}

#[tokio::test]
async fn a_cookie_is_shared_unless_it_is_set_outside_the_cached_function() {
    fn new_session() -> HeaderMap {
        static SESSIONS: AtomicU32 = AtomicU32::new(0);
        HeaderMap::from_iter([(SET_COOKIE, SESSIONS.fetch_add(1, Ordering::Relaxed).into())])
    }
    #[stampede_cached(ttl = "1m")]
    async fn trap() -> (HeaderMap, String) {
        (new_session(), "page".into())
    }
    #[stampede_cached(ttl = "1m")]
    async fn page() -> String {
        "page".into()
    }
    async fn fixed() -> (HeaderMap, String) {
        (new_session(), page().await)
    }
    let _guard = isolate();
    assert_eq!(trap().await.0, trap().await.0);
    assert_ne!(fixed().await.0, fixed().await.0);
    assert_eq!(loads(), 2);
}
