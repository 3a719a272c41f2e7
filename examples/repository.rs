//! A repository over a sqlx pool, with a thiserror error type, behind axum handlers.
//!
//! `cargo run --example repository` serves on a loopback port, calls itself and exits.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, put};
use axum::{Json, Router};
use sqlx::sqlite::{SqlitePool, SqlitePoolOptions};
use stampede_cached::{Invalidation, stampede_cached};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

#[derive(Clone, serde::Serialize)]
struct Product {
    name: String,
    cents: i64,
}

/// It is `Clone`, so that one failed load answers all its callers. `sqlx::Error` is not, so it sits
/// in an `Arc`.
#[derive(Clone, Debug, thiserror::Error)]
enum RepositoryError {
    #[error("there is no product {0}")]
    NotFound(i64),
    #[error("the database failed")]
    Database(#[source] Arc<sqlx::Error>),
}

impl From<sqlx::Error> for RepositoryError {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(Arc::new(error))
    }
}

/// A load outlives its caller, so it takes a clone of `self`.
#[derive(Clone)]
struct Repository {
    pool: SqlitePool,
}

impl Repository {
    /// `skip(self)` is right because every `Repository` reads the same database.
    #[stampede_cached(ttl = "5m", jitter = 0.1, skip(self))]
    async fn product(&self, id: i64) -> Result<Product, RepositoryError> {
        let query = sqlx::query_as("SELECT name, cents FROM products WHERE id = ?").bind(id);
        let (name, cents) = query
            .fetch_optional(&self.pool)
            .await?
            .ok_or(RepositoryError::NotFound(id))?;
        Ok(Product { name, cents })
    }

    async fn set_price(&self, id: i64, cents: i64) -> Result<(), RepositoryError> {
        let pool = self.pool.clone();
        let write = async move {
            let update = sqlx::query("UPDATE products SET cents = ? WHERE id = ?");
            update.bind(cents).bind(id).execute(&pool).await
        };
        // Both steps happen even if the client disconnects between them.
        let outdated = Invalidation::new().key(self.product(id));
        outdated.after(write).await?;
        Ok(())
    }
}

impl IntoResponse for RepositoryError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Database(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (status, self.to_string()).into_response()
    }
}

async fn show(
    State(repository): State<Repository>,
    Path(id): Path<i64>,
) -> Result<Json<Product>, RepositoryError> {
    Ok(Json(repository.product(id).await?))
}

async fn reprice(
    State(repository): State<Repository>,
    Path((id, cents)): Path<(i64, i64)>,
) -> Result<(), RepositoryError> {
    repository.set_price(id, cents).await
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let pool = SqlitePoolOptions::new()
        .max_connections(1)
        .connect("sqlite::memory:")
        .await?;
    let schema = "CREATE TABLE products (id INTEGER PRIMARY KEY, name TEXT, cents INTEGER);
                  INSERT INTO products VALUES (1, 'Kettle', 2500);";
    sqlx::raw_sql(schema).execute(&pool).await?;

    let app = Router::new()
        .route("/products/{id}", get(show))
        .route("/products/{id}/price/{cents}", put(reprice))
        .with_state(Repository { pool });
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, app).into_future());

    for (times, line) in [
        (100, "GET /products/1"),
        (1, "PUT /products/1/price/1999"),
        (100, "GET /products/1"),
        (1, "GET /products/2"),
    ] {
        let requests = (0..times).map(|_| request(address, line));
        let mut answers = futures_util::future::try_join_all(requests).await?;
        answers.dedup();
        let loads: u64 = stampede_cached::stats()
            .iter()
            .map(|stats| stats.loads)
            .sum();
        println!(
            "{times:>3} x {line:<27} loads so far: {loads}   {}",
            answers.join(" | ")
        );
    }
    Ok(())
}

/// Sends one HTTP request, and returns the answer's status and body.
async fn request(address: SocketAddr, line: &str) -> anyhow::Result<String> {
    let mut stream = TcpStream::connect(address).await?;
    stream
        .write_all(format!("{line} HTTP/1.0\r\n\r\n").as_bytes())
        .await?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await?;
    let parts = answer.split(' ').nth(1).zip(answer.split_once("\r\n\r\n"));
    let (status, (_, body)) =
        parts.ok_or_else(|| anyhow::anyhow!("not an HTTP answer: {answer:?}"))?;
    Ok(format!("{status} {body}"))
}
