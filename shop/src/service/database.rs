//! The origin: a slow query behind a bounded pool.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::PgPool;
use sqlx::postgres::PgPoolOptions;

/// Connections of one instance.
pub const POOL_SIZE: u32 = 32;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Product {
    pub id: i32,
    name: String,
    pub cents: i32,
}

pub type Products = HashMap<i32, Product>;

/// Every caller of a failed load gets a copy of its error, and `sqlx::Error` is not `Clone`.
pub type Lookup<T> = Result<T, Arc<sqlx::Error>>;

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

/// The sleep stands for the joins of a real product page: it holds a connection for 200 ms, and
/// 0.1 ms more for each row.
pub async fn products(db: &PgPool, ids: &[i32]) -> Lookup<Products> {
    let query = sqlx::query_as(
        "SELECT id, name, cents FROM products, \
         pg_sleep(duration(0.2 + 0.0001 * cardinality($1))) \
         WHERE id = ANY($1)",
    );
    let rows = query.bind(ids).fetch_all(db).await?.into_iter();
    let product = |(id, name, cents)| (id, Product { id, name, cents });
    Ok(rows.map(product).collect())
}

pub async fn product(db: &PgPool, id: i32) -> Lookup<Option<Product>> {
    Ok(products(db, &[id]).await?.remove(&id))
}

/// The ids in a category.
pub async fn members(db: &PgPool, category: i32) -> Lookup<Vec<i32>> {
    let query = sqlx::query_scalar("SELECT id FROM products WHERE category = $1");
    Ok(query.bind(category).fetch_all(db).await?)
}

/// A category's page, which has the cheapest product first.
pub fn by_price(products: Products) -> Vec<Product> {
    let mut page: Vec<_> = products.into_values().collect();
    page.sort_by_key(|product| (product.cents, product.id));
    page
}

/// Commits a new price. Says whether there is such a product.
pub async fn set_price(db: &PgPool, id: i32, cents: i32) -> Lookup<bool> {
    let update = sqlx::query("UPDATE products SET cents = $2 WHERE id = $1");
    Ok(update
        .bind(id)
        .bind(cents)
        .execute(db)
        .await?
        .rows_affected()
        > 0)
}
