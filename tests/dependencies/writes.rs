//! The code of `docs/guide/writes.md`, on PostgreSQL.

use harness::Postgres;
use sqlx::PgPool;
use stampede_cached::{Invalidation, stampede_cached};

#[stampede_cached(name = "cents", ttl = "5m", skip(db), handle = cents_key)]
async fn cents(db: &PgPool, id: i64) -> sqlx::Result<i64> {
    let query = sqlx::query_scalar("SELECT cents FROM products WHERE id = $1");
    query.bind(id).fetch_one(db).await
}

async fn set_cents(db: &PgPool, id: i64, cents: i64) -> sqlx::Result<()> {
    let mut transaction = db.begin().await?;
    let update = sqlx::query("UPDATE products SET cents = $2 WHERE id = $1");
    let update = update.bind(id).bind(cents);
    update.execute(&mut *transaction).await?;

    let changed = Invalidation::new().key(cents_key(id));
    changed.after(transaction.commit()).await
}

/// A commit of a change to `products` waits while someone holds advisory lock 1.
const SCHEMA: &str = "
    CREATE TABLE products (id bigint PRIMARY KEY, cents bigint);
    INSERT INTO products VALUES (1, 100);
    CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER slow AFTER UPDATE ON products INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION wait();";

async fn database() -> (Postgres, PgPool) {
    let server = Postgres::start();
    server.sql(SCHEMA);
    let db = PgPool::connect(&server.url()).await.unwrap();
    (server, db)
}

async fn until(holds: impl AsyncFn() -> bool) {
    let poll = async {
        while !holds().await {
            tokio::time::sleep(crate::support::ms(5)).await;
        }
    };
    tokio::time::timeout(harness::PATIENCE, poll).await.unwrap();
}

#[test]
fn the_manual_shows_this_code() {
    let (_, code) = include_str!("../../docs/guide/writes.md")
        .split_once("```rust\n")
        .unwrap();
    assert!(include_str!("writes.rs").contains(code.split("```").next().unwrap()));
}

#[tokio::test]
async fn a_client_that_disconnects_during_the_commit_leaves_no_old_value() {
    let (_caches, (_server, db)) = (crate::support::isolate(), database().await);
    let mut blocker = db.begin().await.unwrap();
    let lock = sqlx::query("SELECT pg_advisory_xact_lock(1)");
    lock.execute(&mut *blocker).await.unwrap();
    let is_committing = async || {
        let waiting = "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted";
        sqlx::query_scalar(waiting).fetch_one(&db).await.unwrap()
    };
    tokio::select! {
        result = set_cents(&db, 1, 200) => panic!("it did not wait: {result:?}"),
        () = until(is_committing) => {}
    }
    assert_eq!(cents(&db, 1).await.unwrap(), 100);

    blocker.rollback().await.unwrap();
    until(async || cents(&db, 1).await.unwrap() == 200).await;
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn a_write_succeeds_while_redis_is_down_and_is_announced_later() {
    use harness::{Deployment, Redis};
    let (_caches, (_server, db)) = (crate::support::isolate(), database().await);
    let redis = Redis::start();
    let config = stampede_cached::Config::new().redis(redis.url());
    config.install().await.unwrap();
    assert_eq!(cents(&db, 1).await.unwrap(), 100);

    redis.kill();
    set_cents(&db, 1, 200).await.unwrap();
    assert_eq!(cents(&db, 1).await.unwrap(), 200);
    assert_eq!(stampede_cached::health().pending_invalidations, 1);

    redis.restart();
    until(async || stampede_cached::health().pending_invalidations == 0).await;
    let log: Vec<(String, Vec<String>)> = redis.query(&["XRANGE", "stampede:v1:#log", "-", "+"]);
    assert!(
        log.iter()
            .any(|(_, fields)| fields.contains(&"cents(1)".into()))
    );
}
