//! What an `Invalidation` takes, in one process.

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn it_takes_calls_batches_handles_and_tags_and_nothing_else() {
    let (_caches, db) = (isolate(), db());
    let ids = Vec::from_iter(0..8);
    for id in &ids {
        offer(db, *id).await;
    }
    stocks(db, &ids).await;
    ids.iter().for_each(|id| db.edit(*id));
    let invalidation = Invalidation::new()
        .key(price(db, 0))
        .keys([1, 2].map(price_key))
        .tag(row_tag(3))
        .tags([4, 5].map(row_tag))
        .key(stocks(db, &[0, 1]))
        .key(stock_keys(&[7]));
    assert_eq!(offer(db, 0).await, 0, "nothing happens before the await");
    invalidation.await.unwrap();
    let stocks = stocks(db, &ids).await;
    for id in ids {
        assert_eq!(offer(db, id).await, u32::from(id < 6), "{id}");
        assert_eq!(stocks[&id], u32::from([0, 1, 7].contains(&id)), "{id}");
    }
}

#[tokio::test(start_paused = true)]
async fn past_fifty_thousand_keys_it_takes_their_function_and_no_other() {
    let (_caches, db) = (isolate(), db());
    price(db, 0).await;
    stocks(db, &[0]).await;
    let twice = (1..=50_000).chain(1..=50_000).map(price_key);
    Invalidation::new().keys(twice).await.unwrap();
    assert!(price_key(0).peek().await.is_some());
    let more = Invalidation::new().keys((1..=50_001).map(price_key));
    more.key(stock_keys(&[1])).await.unwrap();
    assert!(price_key(0).peek().await.is_none());
    stocks(db, &[0]).await;
    assert_eq!(db.reads(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_key_that_cannot_be_written_is_an_error_and_stops_no_other() {
    #[derive(Clone, Hash)]
    struct Broken;
    impl serde::Serialize for Broken {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom("no"))
        }
    }
    #[stampede_cached(name = "odd", ttl = "1h")]
    async fn odd(_broken: Broken) {}

    let (_caches, db) = (isolate(), db());
    price(db, 1).await;
    let result = Invalidation::new().key(odd(Broken)).key(price_key(1)).await;
    assert!(matches!(result, Err(Error::Key(cause)) if cause.contains("`odd`")));
    assert!(price_key(1).peek().await.is_none());
}

#[test]
fn synchronous_code_can_block_on_it() {
    #[stampede_cached(ttl = "1h", skip(db), handle = width_key)]
    fn width(db: Db, id: u32) -> u32 {
        db.read(id)
    }
    let db = db();
    assert_eq!(width(db, 1), 0);
    let write = async move { db.edit(1) };
    block_on(Invalidation::new().key(width_key(1)).after(write));
    assert_eq!(width(db, 1), 1);
    db.edit(1);
    block_on(Invalidation::new().key(width_key(1))).unwrap();
    assert_eq!(width(db, 1), 2);
}
