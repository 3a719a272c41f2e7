//! `off` and `max_age`.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use stampede_cached::testing::isolate;
use stampede_cached::{Cache, Config, Error, Override, stampede_cached};
use tokio::time::advance;

use super::{Db, HOUR, SECOND, Table};

#[stampede_cached(
    name = "price",
    ttl = "forever",
    stale_if_error = "1h",
    max_loads = 4,
    skip(db)
)]
async fn price(db: Db, id: u32) -> Result<u32, String> {
    let _ = id;
    db.read().await
}

#[stampede_cached(name = "page", ttl = "forever", skip(db))]
async fn page(db: Db) -> Result<u32, String> {
    price(db, 1).await
}

#[tokio::test(start_paused = true)]
async fn off_serves_and_keeps_nothing_until_it_ends_and_nothing_from_before_afterwards() {
    let (_guard, db) = (isolate(), Table::new());
    assert_eq!([page(db).await, price(db, 2).await], [Ok(0), Ok(0)]);
    Override::new("price").off().apply(HOUR).await.unwrap();
    for version in 1..4 {
        db.edit();
        assert_eq!(price(db, 1).await, Ok(version));
    }
    price(db, 1).set(7).await.unwrap();
    assert_eq!(price(db, 1).peek().await, None);
    advance(HOUR).await;
    assert_eq!([page(db).await, price(db, 2).await], [Ok(3), Ok(3)]);
    db.edit();
    assert_eq!(price(db, 2).await, Ok(3));
}

#[tokio::test(start_paused = true)]
async fn off_keeps_no_error_and_warms_nothing() {
    #[stampede_cached(name = "rate", ttl = "1h", error_ttl = "1m", skip(db))]
    async fn rate(db: Db) -> Result<u32, String> {
        db.read().await
    }
    let (_guard, db) = (isolate(), Table::new());
    Override::new("rate").off().apply(HOUR).await.unwrap();
    stampede_cached::warm([rate(db)]).await;
    assert_eq!(db.reads(), 0);
    db.is_down.store(true, SeqCst);
    assert!(rate(db).await.is_err());
    db.is_down.store(false, SeqCst);
    assert_eq!(rate(db).await, Ok(0));
}

#[tokio::test(start_paused = true)]
async fn ten_thousand_requests_to_a_function_that_is_off_share_loads_within_its_limit() {
    let (_guard, db) = (isolate(), Table::new());
    Override::new("price").off().apply(HOUR).await.unwrap();
    let calls = (0..10_000).map(|n| tokio::spawn(async move { price(db, n % 100).await }));
    assert!(
        join_all(calls)
            .await
            .into_iter()
            .all(|call| call.unwrap() == Ok(0))
    );
    assert_eq!((db.reads(), db.peak.load(SeqCst)), (100, 4));
}

#[tokio::test(start_paused = true)]
async fn a_disabled_process_keeps_limits_timeouts_and_fallbacks() {
    #[stampede_cached(ttl = "1h", load_timeout = "1s", fallback = 7)]
    async fn hung() -> u32 {
        std::future::pending().await
    }
    let (_guard, db) = (isolate(), Table::new());
    Config::new().disabled(true).install().await.unwrap();
    Override::clear("price").await.unwrap();
    for _ in 0..2 {
        join_all((0..20).map(|id| price(db, id).into_future())).await;
    }
    assert_eq!((db.reads(), db.peak.load(SeqCst)), (40, 4));
    assert_eq!(hung().await, 7);
}

#[tokio::test(start_paused = true)]
async fn max_age_applies_on_reading_so_clearing_it_restores_the_ttl() {
    let (_guard, db) = (isolate(), Table::new());
    join_all((0..3).map(|id| price(db, id).into_future())).await;
    db.edit();
    advance(5 * SECOND).await;
    Override::new("price")
        .max_age(10 * SECOND)
        .apply(HOUR)
        .await
        .unwrap();
    assert_eq!(price(db, 0).await, Ok(0));
    advance(5 * SECOND).await;
    assert_eq!(price(db, 0).peek().await, None);
    assert_eq!(price(db, 0).await, Ok(1));
    db.is_down.store(true, SeqCst);
    assert!(price(db, 1).await.is_err(), "not even for a failed load");
    Override::clear("price").await.unwrap();
    assert_eq!(price(db, 2).await, Ok(0));
}

#[tokio::test(start_paused = true)]
async fn an_override_reaches_batches_synchronous_functions_and_caches_made_later() {
    #[stampede_cached(name = "batch", ttl = "1h", batch = ids, skip(db))]
    async fn batch(db: Db, ids: &[u32]) -> HashMap<u32, u32> {
        ids.iter()
            .map(|id| (*id, db.version.load(SeqCst)))
            .collect()
    }
    #[stampede_cached(name = "blocking", ttl = "1h", skip(db))]
    fn blocking(db: Db) -> u32 {
        db.version.load(SeqCst)
    }
    for rule in [Override::off, |it: Override| it.max_age(SECOND)] {
        let (_guard, db) = (isolate(), Table::new());
        for name in ["batch", "blocking", "a b"] {
            rule(Override::new(name)).apply(HOUR).await.unwrap();
        }
        let cache = Cache::<u8, u32, String>::builder("a b")
            .ttl(HOUR)
            .build()
            .unwrap();
        for version in 0..3 {
            assert_eq!(batch(db, &[1]).await[&1], version);
            assert_eq!(blocking(db), version);
            assert_eq!(cache.get_or_load(1, move || db.read()).await, Ok(version));
            db.edit();
            advance(SECOND).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_override_that_makes_no_sense_is_refused_with_the_fix() {
    let (_guard, price) = (isolate(), || Override::new("price"));
    for (bad, duration, fix) in [
        (price(), HOUR, "does nothing"),
        (price().verify(1.5), HOUR, "from 0 to 1"),
        (price().verify(f64::NAN), HOUR, "from 0 to 1"),
        (price().max_age(Duration::ZERO), HOUR, "use `off`"),
        (price().off(), Duration::ZERO, "use `clear`"),
        (price().off(), Duration::MAX, "30 days"),
        (Override::new("").off(), HOUR, "name"),
    ] {
        let refusal = bad.apply(duration).await;
        assert!(
            matches!(&refusal, Err(Error::Config(text)) if text.contains(fix)),
            "{refusal:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn invalidate_if_removes_a_value_that_max_age_hides() {
    let (_guard, db) = (isolate(), Table::new());
    assert_eq!(price(db, 1).await, Ok(0));
    db.edit();
    advance(2 * SECOND).await;
    let rule = Override::new("price").max_age(SECOND);
    rule.apply(HOUR).await.unwrap();
    assert!(price(db, 1).invalidate_if(|it| *it == 0).await.unwrap());
    Override::clear("price").await.unwrap();
    assert_eq!(price(db, 1).await, Ok(1));
}
