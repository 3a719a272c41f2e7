//! The shop's cache, with the attribute.

use std::ops::RangeInclusive;

use sqlx::PgPool;
use stampede_cached::{WarmReport, stampede_cached, warm};

use super::database::{self, Lookup};
use super::ttl;

/// The `jitter` of [`product`], for the drill.
pub const JITTER: f64 = 0.5;

/// The front page's offer: one key that every visitor reads.
#[stampede_cached(name = "deal", ttl = ttl(), strategy = "lock", skip(db))]
pub async fn deal(db: &PgPool) -> Lookup {
    database::product(db, super::DEAL).await
}

/// A product's page. If the database is down or overdue, the last known page is served.
#[stampede_cached(
    name = "product",
    ttl = ttl(),
    jitter = JITTER,
    strategy = "lock",
    stale_if_error = "1h",
    wait_timeout = "300ms",
    on_timeout = "wait",
    skip(db)
)]
pub async fn product(db: &PgPool, id: i32) -> Lookup {
    database::product(db, id).await
}

/// Every instance warms the same list, and between them they load each product once.
pub async fn warm_products(db: &PgPool, ids: RangeInclusive<i32>) -> WarmReport {
    warm(ids.map(|id| product(db, id)))
        .concurrency(96)
        .per_second(100)
        .await
}
