//! Many dependencies, and deep ones.

use std::collections::HashMap;

use crate::support::*;

#[stampede_cached(ttl = "1h", capacity = 200_000)]
async fn leaf(id: u32) -> u32 {
    id
}

#[stampede_cached(ttl = "1h", skip(db))]
async fn sum(db: Db, leaves: u32) -> u64 {
    let mut sum = u64::from(rate(db, 1).await);
    for id in 0..leaves {
        sum += u64::from(leaf(id).await);
    }
    db.pass("sum").await;
    sum
}

#[tokio::test(start_paused = true)]
async fn ten_thousand_dependencies_are_exact() {
    let (_caches, db) = (isolate(), Db::new());
    // The rate and its tag are two of them.
    sum(db, 9998).await;
    leaf(9998).invalidate().await.unwrap();
    assert!(sum(db, 9998).peek().await.is_some());
    leaf(9997).invalidate().await.unwrap();
    assert!(sum(db, 9998).peek().await.is_none());
    assert_eq!(widened_loads(), 0);
}

fn widened_loads() -> u64 {
    stampede_cached::stats().iter().map(|it| it.widened).sum()
}

#[tokio::test(start_paused = true)]
async fn more_widen_to_their_function_and_none_is_lost() {
    let (_caches, db) = (isolate(), Db::new());
    for (leaves, id) in [
        (9999, 0),
        (12_000, 10_000),
        (12_000, 11_999),
        (30_000, 15_000),
    ] {
        sum(db, leaves).await;
        rate(db, 2).invalidate().await.unwrap();
        assert!(sum(db, leaves).peek().await.is_some(), "{id}");
        leaf(id).invalidate().await.unwrap();
        assert!(sum(db, leaves).peek().await.is_none(), "{id}");
    }
    sum(db, 12_000).await;
    rate(db, 1).invalidate().await.unwrap();
    assert!(sum(db, 12_000).peek().await.is_none());
    assert_eq!(widened_loads(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_list_with_eleven_hundred_tags_outlasts_another_tenants_edit() {
    #[stampede_cached(ttl = "1h")]
    async fn list() {
        (0..1100).for_each(|id| depends_on(row_tag(id)));
    }
    let _caches = isolate();
    list().await;
    invalidate_tag(row_tag(1100)).await.unwrap();
    assert!(list().peek().await.is_some());
    invalidate_tag(row_tag(1099)).await.unwrap();
    assert!(list().peek().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn merged_runs_lose_only_the_run_that_read_what_was_invalidated() {
    #[stampede_cached(ttl = "1h", batch = ids, merge = 500, skip(db))]
    async fn cards(db: Db, ids: &[u32]) -> HashMap<u32, u32> {
        db.pass("cards").await;
        ids.iter().for_each(|id| depends_on(row_tag(*id)));
        ids.iter().map(|id| (*id, *id)).collect()
    }
    let (_caches, db, ids) = (isolate(), Db::new(), Vec::from_iter(0..20_000));
    cards(db, &ids).await;
    assert_eq!(db.passes("cards"), 40);
    for (tag, runs) in [(20_000, 40), (7, 41)] {
        invalidate_tag(row_tag(tag)).await.unwrap();
        cards(db, &ids).await;
        assert_eq!(db.passes("cards"), runs);
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_between_a_read_and_the_widening_is_not_lost() {
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn paused_after(db: Db, reads: u32) {
        for id in 0..11_000 {
            leaf(id).await;
            if id == reads {
                db.pass("reading").await;
            }
        }
    }
    let (_caches, db) = (isolate(), Db::new());
    for reads in [0, 40, 9990, 10_010, 10_030, 10_999] {
        db.hold_next("reading");
        let call = tokio::spawn(paused_after(db, reads));
        db.until_held("reading").await;
        leaf(reads).invalidate().await.unwrap();
        db.release("reading");
        call.await.unwrap();
        assert!(paused_after(db, reads).peek().await.is_none(), "{reads}");
    }
}

#[tokio::test(start_paused = true)]
async fn late_tags_widen_too() {
    #[stampede_cached(ttl = "1h")]
    async fn everything() {
        (0..20_000).for_each(|id| depends_on(row_tag(id)));
    }
    let _caches = isolate();
    for id in [0, 19_999] {
        everything().await;
        assert!(everything().peek().await.is_some());
        invalidate_tag(row_tag(id)).await.unwrap();
        assert!(everything().peek().await.is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn tags_of_a_group_widen_to_that_group_alone() {
    fn grouped(group: &str, id: u32) -> String {
        format!("\x1f{group}\x1f{id}")
    }
    #[stampede_cached(ttl = "1h")]
    async fn report() {
        (0..10_001).for_each(|id| depends_on(grouped("orders", id)));
        depends_on(grouped("users", 1));
    }
    let _caches = isolate();
    for (tag, is_hit) in [
        (grouped("users", 2), false),
        (row_tag(1), false),
        (grouped("users", 1), true),
        (grouped("orders", 99_999), true),
    ] {
        report().await;
        invalidate_tag(&tag).await.unwrap();
        assert_eq!(report().peek().await.is_none(), is_hit, "{tag:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_chain_five_thousand_deep_is_invalidated_with_its_first_link() {
    #[stampede_cached(ttl = "1h", on_timeout = "wait", skip(db))]
    async fn link(db: Db, depth: u32) -> u32 {
        match depth {
            0 => rate(db, 1).await,
            _ => link(db, depth - 1).await,
        }
    }
    let (_caches, db) = (isolate(), Db::new());
    link(db, 5000).await;
    db.edit(1);
    assert_eq!(link(db, 5000).await, 1);
    assert_eq!(widened_loads(), 1);
    rate(db, 1).invalidate().await.unwrap();
    assert_eq!(link(db, 5000).peek().await, None);
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_calls_a_batch_is_invalidated_with_any_of_its_ids() {
    #[stampede_cached(ttl = "1h", batch = ids, capacity = 50_000, skip(db))]
    async fn rows(db: Db, ids: &[u32]) -> HashMap<u32, u32> {
        ids.iter().map(|id| (*id, db.row(*id))).collect()
    }
    #[stampede_cached(ttl = "1h", batch = ids, capacity = 50_000, skip(db))]
    async fn cards(db: Db, ids: &[u32]) -> HashMap<u32, u32> {
        db.pass("cards").await;
        rows(db, ids).await
    }
    let (_caches, db, ids) = (isolate(), Db::new(), Vec::from_iter(0..5000));
    cards(db, &ids).await;
    db.edit(2345);
    assert_eq!(cards(db, &ids).await[&2345], 1);
    rows(db, &[2345]).invalidate().await.unwrap();
    assert_eq!(cards(db, &ids).await[&2345], 2);
    assert_eq!(db.passes("cards"), 2);
}

#[tokio::test(start_paused = true)]
async fn a_load_outlasts_twenty_thousand_other_invalidations_and_its_own_is_found_among_more() {
    let (_caches, db) = (isolate(), Db::new());
    for (id, others, is_hit) in [(1, 20_000, false), (2, 150_000, true)] {
        db.hold_next("page");
        let call = tokio::spawn(page(db, id));
        db.until_held("page").await;
        if is_hit {
            rate(db, id).invalidate().await.unwrap();
        }
        for other in 0..others {
            invalidate_tag(format!("other:{other}")).await.unwrap();
        }
        db.release("page");
        call.await.unwrap();
        assert_eq!(page(db, id).peek().await.is_none(), is_hit);
    }
}
