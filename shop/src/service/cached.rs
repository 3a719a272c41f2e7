//! The shop's cache, with the attribute.

use sqlx::PgPool;
use stampede_cached::postgres::row;
use stampede_cached::{Invalidation, Origin, WarmReport, stampede_cached, warm};

use super::database::{self, Lookup, POOL_SIZE, Product, Products};
use super::{DEAL, ttl};

/// The `jitter` of [`products`], for the drill.
pub const JITTER: f64 = 0.5;

/// The most ids in one query.
pub const RUN: usize = 500;

pub static DB: Origin = Origin::new("postgres", POOL_SIZE as usize);

/// The front page's offer: one key that every visitor reads.
#[stampede_cached(name = "deal", ttl = ttl(), strategy = "lock", origin = DB, skip(db))]
pub async fn deal(db: &PgPool) -> Lookup<Option<Product>> {
    database::product(db, DEAL).await
}

/// Separate requests share a query. If the database is down or overdue, the last known product is
/// served.
#[stampede_cached(
    name = "products",
    ttl = ttl(),
    jitter = JITTER,
    strategy = "lock",
    batch = ids,
    merge = RUN,
    origin = DB,
    stale_if_error = "1h",
    wait_timeout = "1s",
    on_timeout = "wait",
    skip(db)
)]
pub async fn products(db: &PgPool, ids: &[i32]) -> Lookup<Products> {
    database::products(db, ids).await
}

/// It has no tags, and nothing invalidates it by name: it is invalidated with any product that it read.
#[stampede_cached(name = "category", ttl = ttl(), strategy = "lock", origin = DB, skip(db))]
pub async fn category(db: &PgPool, id: i32) -> Lookup<Vec<Product>> {
    let ids = database::members(db, id).await?;
    Ok(database::by_price(products(db, &ids).await?))
}

/// What a change to a product makes outdated. The categories that show it need no mention.
pub fn outdated_by(db: &PgPool, id: i32) -> Invalidation {
    let product = Invalidation::new().key(products(db, &[id]));
    product.keys((id == DEAL).then(|| deal(db)))
}

/// Every instance warms the same list, and between them they load each product once.
pub async fn warm_products(db: &PgPool, ids: &[i32]) -> WarmReport {
    warm(ids.chunks(RUN).map(|ids| products(db, ids)))
        .per_second(10)
        .await
}

/// For comparison: one query for each product, with nothing but the defaults.
#[stampede_cached(name = "default", ttl = ttl(), strategy = "lock", skip(db))]
pub async fn product_by_default(db: &PgPool, id: i32) -> Lookup<Option<Product>> {
    database::product(db, id).await
}

/// For comparison: the same, with a limit at the pool's size.
#[stampede_cached(name = "limited", ttl = ttl(), strategy = "lock", origin = DB, skip(db))]
pub async fn product_limited(db: &PgPool, id: i32) -> Lookup<Option<Product>> {
    database::product(db, id).await
}

/// Nothing in the shop invalidates it: the feed does, whoever writes the row.
#[stampede_cached(name = "followed", ttl = ttl(), distributed, skip(db), tags = [row("products", "id", id)])]
pub async fn product_followed(db: &PgPool, id: i32) -> Lookup<Option<Product>> {
    database::product(db, id).await
}
