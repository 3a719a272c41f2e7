//! The origin: a slow query behind a bounded pool.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::PgPool;
use sqlx::postgres::PgPoolOptions;

/// Connections of one instance.
pub const POOL_SIZE: u32 = 32;

#[derive(Clone, Serialize, Deserialize)]
pub struct Product {
    id: i32,
    name: String,
    cents: i32,
}

/// Every caller of a failed load gets a copy of its error, and `sqlx::Error` is not `Clone`.
pub type Lookup = Result<Option<Product>, Arc<sqlx::Error>>;

pub async fn connect(url: &str) -> sqlx::Result<PgPool> {
    let pool = PgPoolOptions::new()
        .max_connections(POOL_SIZE)
        .acquire_timeout(Duration::from_secs(5))
        .connect_lazy(url)?;
    // Opened now, so that the first requests do not pay for it.
    let mut connections = Vec::new();
    for _ in 0..POOL_SIZE {
        connections.push(pool.acquire().await?);
    }
    Ok(pool)
}

/// The sleep stands for the joins of a real product page: it holds a connection for 200 ms.
pub async fn product(db: &PgPool, id: i32) -> Lookup {
    let row = sqlx::query_as("SELECT name, cents FROM products, pg_sleep(0.2) WHERE id = $1")
        .bind(id)
        .fetch_optional(db)
        .await?;
    Ok(row.map(|(name, cents)| Product { id, name, cents }))
}
