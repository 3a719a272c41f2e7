//! The manual's steps for skipping a ttl in a test that talks to a database.

use sqlx::PgPool;

use crate::support::*;

#[stampede_cached(ttl = "1h", skip(db))]
async fn next(db: &PgPool) -> sqlx::Result<i64> {
    sqlx::query_scalar("SELECT nextval('ids')")
        .fetch_one(db)
        .await
}

/// With `start_paused`, the clock would jump to the pool's timeout while it connects.
#[tokio::test]
async fn time_is_paused_only_for_the_jump() {
    let postgres = harness::Postgres::start();
    postgres.sql("CREATE SEQUENCE ids");
    let _guard = isolate();
    let db = PgPool::connect(&postgres.url()).await.unwrap();
    for expected in 1..=3 {
        assert_eq!(next(&db).await.unwrap(), expected);
        assert_eq!(next(&db).await.unwrap(), expected);
        tokio::time::pause();
        tokio::time::advance(HOUR).await;
        tokio::time::resume();
    }
}
