//! The traps that other crates' types set: each as it bites, and with its fix.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use axum::http::header::{HeaderMap, SET_COOKIE};
use serde_json::value::RawValue;
use stampede_cached::testing::isolate;
use stampede_cached::{Config, stampede_cached};

use crate::loads;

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
