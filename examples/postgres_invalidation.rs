//! PostgreSQL announces each changed row with NOTIFY. One listener process turns that into
//! invalidations for the whole fleet, so even an UPDATE typed into psql reaches every cache.
//!
//! `cargo run --features redis --example postgres_invalidation` starts its own PostgreSQL and Redis.

use std::env;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use harness::{Deployment, Postgres, Process, Redis};
use sqlx::PgPool;
use sqlx::postgres::PgListener;
use stampede_cached::{Config, invalidate_tag, stampede_cached};

/// A notification is sent when its transaction commits, so a load that it causes sees the new row.
const SCHEMA: &str = "
    CREATE TABLE products (id int PRIMARY KEY, category text NOT NULL, price int NOT NULL);
    INSERT INTO products VALUES (1, 'hats', 20), (2, 'hats', 35), (3, 'shoes', 80);

    CREATE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        IF TG_OP <> 'INSERT' THEN PERFORM pg_notify('products', OLD.id || ' ' || OLD.category); END IF;
        IF TG_OP <> 'DELETE' THEN PERFORM pg_notify('products', NEW.id || ' ' || NEW.category); END IF;
        RETURN NULL;
    END $$;
    CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON products
        FOR EACH ROW EXECUTE FUNCTION announce();";

#[stampede_cached(name = "price", ttl = "1h", distributed, skip(db))]
async fn price(db: &PgPool, id: i32) -> Result<Option<i32>, Arc<sqlx::Error>> {
    let query = sqlx::query_scalar("SELECT price FROM products WHERE id = $1");
    Ok(query.bind(id).fetch_optional(db).await?)
}

/// A row's change does not say which budgets it affects. The tag covers them all.
#[stampede_cached(
    name = "affordable",
    ttl = "1h",
    distributed,
    skip(db),
    tags = ["products", format!("category:{category}")]
)]
async fn affordable(
    db: &PgPool,
    category: &str,
    budget: i32,
) -> Result<Vec<i32>, Arc<sqlx::Error>> {
    let query = sqlx::query_scalar(
        "SELECT id FROM products WHERE category = $1 AND price <= $2 ORDER BY id",
    );
    Ok(query.bind(category).bind(budget).fetch_all(db).await?)
}

/// Listens until the connection is lost. An invalidation that fails is replayed by the cache, so
/// its error needs no handling here.
async fn listen(db: &PgPool) -> Result<()> {
    let mut listener = PgListener::connect_with(db).await?;
    listener.listen("products").await?;
    // PostgreSQL keeps no notifications for a listener that is away.
    let _ = price(db, 0).invalidate_all().await;
    let _ = invalidate_tag("products").await;
    println!("listening");

    while let Some(notification) = listener.try_recv().await? {
        if let Some((id, category)) = notification.payload().split_once(' ') {
            let _ = price(db, id.parse()?).invalidate().await;
            let _ = invalidate_tag(&format!("category:{category}")).await;
        }
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let Some(database) = env::args().nth(1) else {
        return demonstrate().await;
    };
    Config::from_env()?.install().await?;
    let db = PgPool::connect_lazy(&database)?;
    loop {
        if let Err(error) = listen(&db).await {
            eprintln!("the listener reconnects: {error}");
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

/// Plays a server that only reads, while the data changes behind its back.
async fn demonstrate() -> Result<()> {
    let (postgres, redis) = (Postgres::start(), Redis::start());
    postgres.sql(SCHEMA);
    let mut command = Command::new(env::current_exe()?);
    let listener = Process::spawn(
        command
            .arg(postgres.url())
            .env("STAMPEDE_REDIS_URL", redis.url()),
    );
    listener.read_line();

    Config::new().redis(redis.url()).install().await?;
    let db = PgPool::connect(&postgres.url()).await?;
    let read = async || anyhow::Ok((price(&db, 2).await?, affordable(&db, "hats", 30).await?));
    let mut seen = read().await?;
    println!(
        "product 2 costs {:?}; the hats up to 30 are {:?}",
        seen.0, seen.1
    );

    for (change, listener_away) in [
        ("UPDATE products SET price = 25 WHERE id = 2", false),
        ("DELETE FROM products WHERE id = 2", false),
        ("INSERT INTO products VALUES (2, 'hats', 10)", true),
    ] {
        if listener_away {
            println!("the listener loses its connection");
            listener.pause();
            postgres.restart();
        }
        println!("{change}");
        postgres.sql(change);
        listener.resume();

        let (before, start) = (seen.clone(), Instant::now());
        while seen.0 == before.0 || seen.1 == before.1 {
            ensure!(
                start.elapsed() < harness::PATIENCE,
                "the change never reached the cache"
            );
            tokio::time::sleep(Duration::from_millis(5)).await;
            seen = read().await?;
        }
        println!(
            "product 2 costs {:?}; the hats up to 30 are {:?}",
            seen.0, seen.1
        );
    }
    Ok(())
}
