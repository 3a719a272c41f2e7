//! `bypass` reaches the cached calls that its body makes.

use std::collections::BTreeMap;
use std::convert::Infallible;

use futures_util::future::BoxFuture;
use stampede_cached::Cache;

use crate::support::*;

/// A row as one connection sees it. Inside a transaction, that may be rolled back.
#[derive(Clone, Copy)]
struct Connection {
    row: u32,
    origin: Origin,
}

fn connection(row: u32) -> Connection {
    let origin = Origin::taking(ms(10));
    Connection { row, origin }
}

impl Connection {
    async fn read(self) -> u32 {
        self.origin.value().await;
        self.row
    }
}

#[stampede_cached(ttl = "1h", skip(db))]
async fn in_task(db: Connection) -> u32 {
    db.read().await
}

#[stampede_cached(ttl = "1h", skip(db), inline)]
async fn inline(db: &mut Connection) -> u32 {
    db.read().await
}

#[stampede_cached(ttl = "1h", skip(db))]
fn synchronous(db: Connection) -> u32 {
    db.row
}

#[stampede_cached(ttl = "1h", skip(db), batch = ids, merge = 10)]
async fn batch(db: Connection, ids: &[u32]) -> BTreeMap<u32, u32> {
    [(ids[0], db.read().await)].into()
}

#[stampede_cached(ttl = "1h", skip(db))]
async fn deeper(db: Connection) -> u32 {
    in_task(db).await
}

#[stampede_cached(ttl = "1h", skip(db, cache), inline)]
async fn page(db: &mut Connection, cache: &Cache<u32, u32, Infallible>) -> [u32; 6] {
    let copy = *db;
    [
        in_task(copy).await,
        inline(db).await,
        synchronous(copy),
        batch(copy, &[1]).await[&1],
        deeper(copy).await,
        cache.get_with(1, copy.read().map(Ok)).await.unwrap(),
    ]
}

fn cache() -> Cache<u32, u32, Infallible> {
    Cache::builder("rows").ttl(secs(3600)).build().unwrap()
}

#[tokio::test(start_paused = true)]
async fn what_a_rolled_back_transaction_read_is_not_stored() {
    let _guard = isolate();
    let cache = cache();
    assert_eq!(page(&mut connection(2), &cache).bypass().await, [2; 6]);
    assert_eq!(page(&mut connection(1), &cache).await, [1; 6]);
}

#[tokio::test(start_paused = true)]
async fn a_transaction_reads_its_own_writes_and_leaves_the_stored_values() {
    let _guard = isolate();
    let cache = cache();
    assert_eq!(page(&mut connection(1), &cache).await, [1; 6]);
    assert_eq!(page(&mut connection(2), &cache).bypass().await, [2; 6]);
    page(&mut connection(3), &cache).refresh().await;
    assert_eq!(page(&mut connection(3), &cache).await, [1; 6]);
}

#[tokio::test(start_paused = true)]
async fn a_set_within_a_bypass_only_invalidates() {
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn primes(db: Connection) {
        in_task(db).set(db.row).await.unwrap();
    }
    let _guard = isolate();
    in_task(connection(1)).await;
    primes(connection(2)).bypass().await;
    assert_eq!(in_task(connection(3)).await, 3);
}

#[tokio::test(start_paused = true)]
async fn others_do_not_join_a_load_within_a_bypass() {
    let _guard = isolate();
    let within = start(deeper(connection(2)).bypass()).await;
    assert_eq!((in_task(connection(1)).await, within.await), (1, 2));
}

#[tokio::test(start_paused = true)]
async fn an_untracked_call_still_uses_its_cache() {
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn both(db: Connection) -> (u32, u32) {
        (in_task(db).untracked().await, in_task(db).await)
    }
    let _guard = isolate();
    in_task(connection(1)).await;
    assert_eq!(both(connection(2)).bypass().await, (1, 2));
}

#[tokio::test(start_paused = true)]
async fn each_key_runs_once_within_one_bypass() {
    #[stampede_cached(ttl = "1h", skip(origin))]
    async fn fibonacci(origin: Origin, n: u64) -> u64 {
        fn term(origin: Origin, n: u64) -> BoxFuture<'static, u64> {
            fibonacci(origin, n).boxed()
        }
        origin.value().await;
        match n {
            0 | 1 => n,
            _ => term(origin, n - 1).await + term(origin, n - 2).await,
        }
    }
    let _guard = isolate();
    let origin = Origin::instant();
    for round in 1..=2 {
        assert_eq!(fibonacci(origin, 60).bypass().await, 1_548_008_755_920);
        assert_eq!(origin.loads(), 61 * round);
    }
    assert_eq!(only_stats().entries, 0);
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_reaches_into_a_bypass() {
    #[stampede_cached(ttl = "1h", skip(origin))]
    async fn count(origin: Origin) -> u32 {
        origin.value().await
    }
    #[stampede_cached(ttl = "1h", skip(origin))]
    async fn twice(origin: Origin) -> [u32; 3] {
        let (first, again) = (count(origin).await, count(origin).await);
        count(origin).invalidate().await.unwrap();
        [first, again, count(origin).await]
    }
    let _guard = isolate();
    assert_eq!(twice(Origin::instant()).bypass().await, [1, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_failure_within_a_bypass_does_not_outlive_its_invalidation() {
    cached!(find, ttl = "1h", error_ttl = "1h");
    #[stampede_cached(ttl = "1h", skip(origin))]
    async fn create(origin: Origin) -> Result<u32, Failure> {
        find(origin, 1).await.unwrap_err();
        origin.recover();
        find(origin, 1).invalidate().await.unwrap();
        find(origin, 1).await
    }
    let (_guard, origin) = (isolate(), Origin::instant());
    origin.fail(Failure::Forbidden);
    assert_eq!(create(origin).bypass().await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_within_a_bypass_only_invalidates() {
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn row(db: Connection) -> u32 {
        db.read().await
    }
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn rebuild(db: Connection) -> u32 {
        row(db).refresh().await
    }
    let _guard = isolate();
    assert_eq!(row(connection(1)).await, 1);
    assert_eq!(rebuild(connection(2)).bypass().await, 2);
    assert_eq!(row(connection(3)).await, 3);
}
