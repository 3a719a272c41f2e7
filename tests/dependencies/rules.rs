//! What is recorded, and what flows.

use std::collections::HashMap;

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn an_invalidation_passes_through_a_value_that_has_expired_or_was_never_kept() {
    #[stampede_cached(ttl = "1s", skip(db))]
    async fn brief(db: Db) -> u32 {
        rate(db, 1).await
    }
    #[stampede_cached(ttl = "1h", capacity = 0, skip(db))]
    async fn unkept(db: Db) -> u32 {
        brief(db).await
    }
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn top(db: Db) -> u32 {
        unkept(db).await
    }
    let (_caches, db) = (isolate(), Db::new());
    top(db).await;
    sleep(ms(60_000)).await;
    assert_eq!(top(db).detailed().await.1.source, Source::Memory);
    db.edit(1);
    rate(db, 1).invalidate().await.unwrap();
    assert_eq!(top(db).await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_peek_is_recorded_whether_or_not_it_finds_a_value() {
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn glance(db: Db) -> Option<u32> {
        page(db, 1).peek().await
    }
    let (_caches, db) = (isolate(), Db::new());
    assert_eq!(glance(db).await, None);
    page(db, 1).set(7).await.unwrap();
    assert_eq!(glance(db).await, Some(7));

    page(db, 1).invalidate().await.unwrap();
    page(db, 1).await;
    assert_eq!(glance(db).await, Some(1));
    rate(db, 1).invalidate().await.unwrap();
    assert_eq!(glance(db).await, None);
}

#[tokio::test(start_paused = true)]
async fn nothing_flows_inwards_and_a_refresh_or_invalidate_if_does_not_flow_outwards() {
    let (_caches, db) = (isolate(), Db::new());
    page(db, 1).await;
    page(db, 1).invalidate().await.unwrap();
    page(db, 1).await;
    assert_eq!(db.passes("row"), 1);

    db.edit(1);
    assert_eq!(rate(db, 1).refresh().await, 2);
    assert_eq!(page(db, 1).await, 1);
    assert!(rate(db, 1).invalidate_if(|_| true).await.unwrap());
    assert_eq!(page(db, 1).await, 1);
}

#[tokio::test(start_paused = true)]
async fn an_untracked_call_and_a_spawned_task_are_not_recorded_and_a_call_beside_them_is() {
    #[stampede_cached(ttl = "1h", batch = ids, skip(db))]
    async fn rates(db: Db, ids: &[u32]) -> HashMap<u32, u32> {
        depends_on("rates");
        ids.iter().map(|id| (*id, db.row(*id))).collect()
    }
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn mixed(db: Db) -> u32 {
        let spawned = tokio::spawn(rate(db, 2));
        let (_, _, tracked) = tokio::join!(
            page(db, 1).untracked(),
            rates(db, &[1]).untracked(),
            rate(db, 3)
        );
        spawned.await.unwrap();
        tracked
    }
    for is_hit in [false, true] {
        let (_caches, db) = (isolate(), Db::new());
        if is_hit {
            tokio::join!(page(db, 1), rates(db, &[1]), rate(db, 3));
        }
        mixed(db).await;
        for tag in ["row:1", "row:2", "rates"] {
            invalidate_tag(tag).await.unwrap();
        }
        assert_eq!(mixed(db).peek().await, Some(1));
        assert_eq!(page(db, 1).peek().await, None, "its own body is recorded");
        rate(db, 3).invalidate().await.unwrap();
        assert_eq!(mixed(db).peek().await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_changes_a_value_and_then_reads_it_is_stored() {
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn renewing(db: Db) -> u32 {
        rate(db, 1).invalidate().await.unwrap();
        rate(db, 2).set(5).await.unwrap();
        rate(db, 1).await + rate(db, 2).await
    }
    let (_caches, db) = (isolate(), Db::new());
    assert_eq!(renewing(db).await, 6);
    assert_eq!(renewing(db).peek().await, Some(6));
}

#[tokio::test(start_paused = true)]
async fn a_value_does_not_depend_on_its_own_key() {
    #[stampede_cached(ttl = "1h")]
    async fn counter(id: u32) -> u32 {
        let own: Option<u32> = counter(id).peek().await;
        own.unwrap_or(0) + 1
    }
    let _caches = isolate();
    assert_eq!((counter(1).await, counter(1).refresh().await), (1, 2));
    assert_eq!(counter(1).peek().await, Some(2));
}

#[tokio::test(start_paused = true)]
async fn a_late_tag_of_a_batch_covers_its_run_and_no_other() {
    #[stampede_cached(ttl = "1h", batch = ids, skip(db))]
    async fn rows(db: Db, ids: &[u32]) -> HashMap<u32, u32> {
        depends_on(row_tag(ids[0]));
        ids.iter().map(|id| (*id, db.row(*id))).collect()
    }
    let (_caches, db) = (isolate(), Db::new());
    rows(db, &[1, 2]).await;
    rows(db, &[3]).await;
    (1..=3).for_each(|id| _ = db.edit(id));
    invalidate_tag(row_tag(1)).await.unwrap();
    assert_eq!(rows(db, &[1, 2, 3]).await, [(1, 2), (2, 2), (3, 1)].into());
}

#[tokio::test(start_paused = true)]
async fn a_late_tag_outside_a_load_sticks_to_no_later_one() {
    let (_caches, db) = (isolate(), Db::new());
    depends_on("stray");
    page(db, 1).await;
    invalidate_tag("stray").await.unwrap();
    assert_eq!(page(db, 1).peek().await, Some(1));
}

#[tokio::test(start_paused = true)]
async fn invalidating_one_product_reloads_the_pages_that_used_it_and_no_others() {
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn listing(db: Db, first: u32) -> Vec<u32> {
        join_all((first..first + 20).map(|id| rate(db, id))).await
    }
    let (_caches, db) = (isolate(), Db::new());
    join_all((0..1000).map(|first| listing(db, first))).await;
    rate(db, 500).invalidate().await.unwrap();
    let mut reloaded = Vec::new();
    for first in 0..1000 {
        if listing(db, first).detailed().await.1.source == Source::Loaded {
            reloaded.push(first);
        }
    }
    assert_eq!(reloaded, Vec::from_iter(481..=500));
    assert_eq!(db.passes("row"), 1019 + 1);
}

#[tokio::test(start_paused = true)]
async fn a_value_made_from_an_inner_error_is_invalidated_with_that_key() {
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn stock(db: Db) -> Result<u32, &'static str> {
        (db.row(1) > 1).then_some(9).ok_or("not found")
    }
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn label(db: Db) -> u32 {
        stock(db).await.unwrap_or(0)
    }
    let (_caches, db) = (isolate(), Db::new());
    assert_eq!(label(db).await, 0);
    db.edit(1);
    stock(db).invalidate().await.unwrap();
    assert_eq!(label(db).await, 9);
}

#[tokio::test(start_paused = true)]
async fn the_tags_of_a_value_count_although_the_call_that_peeked_at_it_had_others() {
    #[stampede_cached(ttl = "1h", key = (), tags = [row_tag(shop)])]
    async fn banner(shop: u32) -> u32 {
        shop
    }
    #[stampede_cached(ttl = "1h")]
    async fn header() -> Option<u32> {
        banner(2).peek().await
    }
    let _caches = isolate();
    banner(1).await;
    assert_eq!(header().await, Some(1));
    invalidate_tag(row_tag(1)).await.unwrap();
    assert_eq!(header().await, None);
}
