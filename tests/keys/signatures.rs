//! Lifetimes that only an `async fn` may leave out.

use sqlx::{Connection, PgExecutor, SqliteConnection, SqliteExecutor, SqlitePool};

use crate::support::*;

#[stampede_cached(ttl = "1h", inline, skip(db), handle = double_key)]
async fn double(db: impl SqliteExecutor<'_>, n: i64) -> sqlx::Result<i64> {
    sqlx::query_scalar("SELECT 2 * ?")
        .bind(n)
        .fetch_one(db)
        .await
}

#[stampede_cached(ttl = "1h", inline, skip(db))]
async fn in_postgres(db: impl PgExecutor<'_>) -> sqlx::Result<i32> {
    sqlx::query_scalar("SELECT 1").fetch_one(db).await
}

#[tokio::test]
async fn an_executor_may_be_a_pool_or_a_connection() {
    let _guard = isolate();
    let pool = SqlitePool::connect(":memory:").await.unwrap();
    let mut connection = SqliteConnection::connect(":memory:").await.unwrap();
    assert_eq!(double(&mut connection, 1).await.unwrap(), 2);
    assert_eq!(double(&mut connection, 1).peek().await, Some(2));
    let spawned = tokio::spawn(async move { double(&pool, 2).await });
    assert_eq!(spawned.await.unwrap().unwrap(), 4);
    double_key(1).invalidate().await.unwrap();
    assert_eq!(double(&mut connection, 1).peek().await, None);

    let never_connected = sqlx::PgPool::connect_lazy_with(Default::default());
    assert_eq!(in_postgres(&never_connected).peek().await, None);
}

#[tokio::test]
async fn references_inside_impl_trait_need_no_lifetime() {
    struct Words;
    impl Words {
        #[stampede_cached(ttl = "1h", inline, key = id)]
        async fn count(
            &self,
            id: u32,
            words: impl Iterator<Item = &str> + Send,
            counts: impl Fn(&str) -> bool + Send,
        ) -> usize {
            words.filter(|word| counts(word)).count()
        }
    }
    let _guard = isolate();
    let text = String::from("a bb cc");
    for text in [&text, "dd"] {
        assert_eq!(Words.count(1, text.split(' '), |it| it.len() > 1).await, 2);
    }
}
