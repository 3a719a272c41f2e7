//! `invalidate_key` with parts that fit no key.

use crate::support::*;

fn message(result: Result<(), Error>) -> String {
    match result {
        Err(Error::Key(message)) => message,
        other => panic!("expected a refusal, got {other:?}"),
    }
}

#[tokio::test]
async fn the_wrong_number_of_parts_is_an_error_that_shows_the_key() {
    #[stampede_cached(ttl = "1h", name = "price", skip(db))]
    async fn price(db: Db, shop: &str, id: u32) -> Rows {
        db.read(shop.len() as u32 + id)
    }
    #[stampede_cached(ttl = "1h", name = "prices", key = shop.trim(), batch = ids)]
    async fn prices(shop: &str, ids: &[u32]) -> HashMap<u32, u32> {
        ids.iter().map(|id| (*id, 0)).collect()
    }
    let (_guard, db) = (isolate(), Table::new());
    let cache: Cache<(u8, u8), (), ()> = Cache::builder("pairs").ttl(HOUR).build().unwrap();
    tokio::join!(price(db, "a", 7), prices("a", &[7]), cache.peek(&(1, 2)));

    assert_eq!(
        message(invalidate_key("price", (7,)).await),
        "the key is `price(shop, id)`; give `invalidate_key` a tuple of 2, not of 1"
    );
    assert!(message(invalidate_key("price", ((), "a", 7)).await).contains("not of 3"));
    assert!(message(invalidate_key("prices", (7,)).await).contains("`prices(shop.trim(), ids)`"));
    assert!(message(invalidate_key("pairs", (1, 2)).await).contains("`pairs(key)`"));

    invalidate_key("price", ("a", 7)).await.unwrap();
    assert_eq!(price(db, "a", 7).peek().await, None);
    invalidate_key("elsewhere", (7,)).await.unwrap();
}

#[tokio::test]
async fn a_part_of_the_wrong_kind_is_an_error_that_names_it() {
    #[stampede_cached(ttl = "1h", name = "search", key = (text, page), batch = ids)]
    async fn search(text: &str, page: Option<u8>, ids: Vec<i64>) -> HashMap<i64, usize> {
        ids.iter().map(|id| (*id, text.len())).collect()
    }
    let _guard = isolate();
    let cache: Cache<String, (), ()> = Cache::builder("words").ttl(HOUR).build().unwrap();
    search("a", Some(1), vec![7]).await;
    cache.peek(&String::new()).await;

    for (result, expected) in [
        (
            invalidate_key("search", (1, Some(1), 7)).await,
            "`text` is a string",
        ),
        (
            invalidate_key("search", ("a", 1, 7)).await,
            "`page` is an `Option`",
        ),
        (
            invalidate_key("search", ("a", Some(1), "7")).await,
            "`ids` is an integer",
        ),
        (
            invalidate_key("search", ("a", Some(1), [7])).await,
            "`ids` is an integer",
        ),
        (invalidate_key("words", (7,)).await, "`key` is a string"),
    ] {
        assert!(message(result).ends_with(expected), "{expected}");
    }
    let long = "a".repeat(300);
    invalidate_key("search", (long, None::<u8>, -7_i8))
        .await
        .unwrap();
}

#[tokio::test]
async fn a_secret_part_is_an_error_that_points_to_the_handle() {
    #[stampede_cached(ttl = "1h", name = "user", secret(token))]
    async fn user(token: &str) -> usize {
        token.len()
    }
    let _guard = isolate();
    user("hunter2").await;
    let message = message(invalidate_key("user", ("hunter2",)).await);
    assert!(message.contains("`handle`") && !message.contains("hunter2"));
}

#[tokio::test]
async fn a_tuple_is_not_taken_for_the_option_within_it() {
    let _guard = isolate();
    let cache = Cache::<(u64, Option<u32>), (), ()>::builder("pages").ttl(HOUR);
    let (cache, key) = (cache.build().unwrap(), (7, Some(1)));
    cache.set(key, ()).await.unwrap();
    invalidate_key("pages", (key,)).await.unwrap();
    assert_eq!(cache.peek(&key).await, None);
}
