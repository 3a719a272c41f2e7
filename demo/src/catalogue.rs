//! The shop's database: SQLite in a temporary folder, behind a small pool.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Context;
use sqlx::sqlite::{SqliteConnectOptions, SqlitePool, SqlitePoolOptions};
use tempfile::TempDir;

pub const CONNECTIONS: u32 = 4;
pub const POOL_TIMEOUT: Duration = Duration::from_secs(3);

const FILL: &str = "
    CREATE TABLE products (id INTEGER PRIMARY KEY, name TEXT NOT NULL, cents INTEGER NOT NULL);
    WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 19999)
    INSERT INTO products SELECT i, 'Product ' || i, 100 + i * 37 % 9900 FROM n;

    CREATE TABLE sales (product INTEGER NOT NULL, quantity INTEGER NOT NULL);
    WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 59999)
    INSERT INTO sales SELECT i * 7919 % 20000, 1 + i * i % 7 FROM n;
    CREATE INDEX sales_by_product ON sales (product, quantity);";

const BEST_SELLERS: &str = "
    SELECT name, sum(quantity * cents) AS revenue FROM products JOIN sales ON product = id
    GROUP BY id ORDER BY revenue DESC LIMIT 10";

/// Any key names some product, so that any trace can be replayed.
const PRODUCT: &str = "
    SELECT name, sum(quantity * cents) FROM products JOIN sales ON product = id
    WHERE id = abs(? % 20000)";

#[derive(Clone, Copy, PartialEq, Eq, Hash, serde::Serialize)]
pub enum Query {
    BestSellers,
    Product(u64),
}

/// Products with their revenue. A hit clones it, so it is shared.
pub type Page = Arc<[(String, i64)]>;

#[derive(Clone)]
pub struct Catalogue {
    pool: SqlitePool,
    queries: Arc<AtomicU64>,
    _folder: Arc<TempDir>,
}

impl Catalogue {
    pub async fn fill() -> anyhow::Result<Self> {
        let folder = TempDir::new().context("cannot create a folder for the database")?;
        let file = SqliteConnectOptions::new()
            .filename(folder.path().join("catalogue.db"))
            .create_if_missing(true);
        let pool = SqlitePoolOptions::new()
            .max_connections(CONNECTIONS)
            .acquire_timeout(POOL_TIMEOUT)
            .test_before_acquire(false)
            .connect_with(file)
            .await?;
        sqlx::raw_sql(FILL).execute(&pool).await?;
        Ok(Self {
            pool,
            queries: Arc::default(),
            _folder: Arc::new(folder),
        })
    }

    pub async fn run(&self, query: Query) -> sqlx::Result<Page> {
        let mut connection = self.pool.acquire().await?;
        self.queries.fetch_add(1, Ordering::Relaxed);
        let statement = match query {
            Query::BestSellers => sqlx::query_as(BEST_SELLERS),
            Query::Product(key) => sqlx::query_as(PRODUCT).bind(key.cast_signed()),
        };
        Ok(statement.fetch_all(&mut *connection).await?.into())
    }

    /// How many queries got a connection since this was last asked.
    pub fn take_query_count(&self) -> u64 {
        self.queries.swap(0, Ordering::Relaxed)
    }
}
