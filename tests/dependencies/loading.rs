//! Invalidations that come while a dependent loads.

use futures_util::future::join_all;

use crate::support::*;

/// Learns its tag only after the point "search".
#[stampede_cached(ttl = "1h", skip(db))]
async fn search(db: Db) -> u32 {
    let row = db.row(1);
    db.pass("search").await;
    depends_on(row_tag(1));
    row
}

#[tokio::test(start_paused = true)]
async fn a_late_tag_counts_from_the_start_and_calls_that_joined_after_its_invalidation_load_once_more()
 {
    let (_caches, db) = (isolate(), Db::new());
    db.hold_next("search");
    let early = [tokio::spawn(search(db)), tokio::spawn(search(db))];
    sleep(ms(1)).await;
    db.edit(1);
    invalidate_tag(row_tag(1)).await.unwrap();
    let late: Vec<_> = (0..100).map(|_| tokio::spawn(search(db))).collect();
    sleep(ms(1)).await;
    db.release("search");

    assert_eq!(early.into_iter().next().unwrap().await.unwrap(), 1);
    assert!(
        join_all(late)
            .await
            .into_iter()
            .all(|row| row.unwrap() == 2)
    );
    assert_eq!((search(db).await, db.passes("search")), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn a_load_stands_if_what_it_reads_was_invalidated_before_it_read_it() {
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn slow_start(db: Db) -> u32 {
        db.pass("start").await;
        rate(db, 1).await
    }
    let (_caches, db) = (isolate(), Db::new());
    rate(db, 1).await;
    db.hold_next("start");
    let call = tokio::spawn(slow_start(db));
    db.until_held("start").await;
    db.edit(1);
    rate(db, 1).invalidate().await.unwrap();
    db.release("start");

    assert_eq!(call.await.unwrap(), 2);
    assert_eq!((slow_start(db).await, db.passes("start")), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn a_load_that_read_a_value_before_and_after_its_invalidation_is_not_kept() {
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn twice(db: Db) -> (u32, u32) {
        let first = rate(db, 1).await;
        db.pass("between").await;
        (first, rate(db, 1).await)
    }
    let (_caches, db) = (isolate(), Db::new());
    rate(db, 1).await;
    db.hold_next("between");
    let call = tokio::spawn(twice(db));
    db.until_held("between").await;
    db.edit(1);
    rate(db, 1).invalidate().await.unwrap();
    db.release("between");

    assert_eq!(call.await.unwrap(), (1, 2));
    assert_eq!(twice(db).await, (2, 2));
}

#[tokio::test(start_paused = true)]
async fn a_background_refresh_records_anew_and_is_invalidated_while_it_runs() {
    /// Shows the rate that row 0 names.
    #[stampede_cached(ttl = "1m", stale = "1h", skip(db))]
    async fn featured(db: Db) -> (u32, u32) {
        let id = db.row(0);
        let rate = rate(db, id).await;
        db.pass("featured").await;
        (id, rate)
    }
    let (_caches, db) = (isolate(), Db::new());
    featured(db).await;
    db.edit(0);
    sleep(ms(61_000)).await;
    db.hold_next("featured");
    assert_eq!(featured(db).await, (1, 1));
    db.until_held("featured").await;
    db.edit(2);
    rate(db, 2).invalidate().await.unwrap();
    db.release("featured");
    sleep(ms(1000)).await;

    assert_eq!(featured(db).await, (1, 1), "the refresh was not stored");
    sleep(ms(1)).await;
    assert_eq!(featured(db).await, (2, 2));
    rate(db, 1).invalidate().await.unwrap();
    assert_eq!(featured(db).detailed().await.1.source, Source::Memory);
}

#[tokio::test(start_paused = true)]
async fn a_value_that_was_invalidated_is_neither_served_stale_nor_a_stand_in() {
    #[stampede_cached(ttl = "1m", stale = "1m", stale_if_error = "1h", skip(db))]
    async fn fragile(db: Db) -> Result<u32, &'static str> {
        let rate = rate(db, 1).await;
        (rate == 1).then_some(rate).ok_or("down")
    }
    for age in [90_000, 600_000] {
        let (_caches, db) = (isolate(), Db::new());
        fragile(db).await.unwrap();
        sleep(ms(age)).await;
        db.edit(1);
        rate(db, 1).invalidate().await.unwrap();
        assert_eq!(fragile(db).await, Err("down"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_remembered_error_is_invalidated_with_what_it_was_made_from() {
    #[stampede_cached(ttl = "1h", error_ttl = "1h", skip(db))]
    async fn checked(db: Db) -> Result<u32, &'static str> {
        let rate = rate(db, 1).await;
        (rate > 1).then_some(rate).ok_or("too low")
    }
    let (_caches, db) = (isolate(), Db::new());
    checked(db).await.unwrap_err();
    db.edit(1);
    checked(db).await.unwrap_err();
    rate(db, 1).invalidate().await.unwrap();
    assert_eq!(checked(db).await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn an_inner_value_invalidated_faster_than_the_outer_loads_starves_nobody() {
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn slow(db: Db) -> u32 {
        depends_on("churn");
        let rate = rate(db, 1).await;
        sleep(ms(1000)).await;
        rate
    }
    let (_caches, db) = (isolate(), Db::new());
    tokio::spawn(async move {
        loop {
            sleep(ms(300)).await;
            db.edit(1);
            rate(db, 1).invalidate().await.unwrap();
        }
    });
    let calls = (0..200).map(|i| async move {
        sleep(ms(i * 37 + 1)).await;
        let (began, row) = (tokio::time::Instant::now(), db.row(1));
        assert!(slow(db).await >= row);
        assert!(began.elapsed() <= ms(2010), "{:?}", began.elapsed());
    });
    join_all(calls).await;
    assert!(db.passes("row") <= 30, "{}", db.passes("row"));
}

#[tokio::test(start_paused = true)]
async fn a_late_caller_with_an_extra_load_gets_neither_a_value_nor_an_error_that_was_invalidated() {
    #[stampede_cached(ttl = "1h", wait_timeout = "1s", skip(db))]
    async fn overdue(db: Db, fails: bool) -> Result<u32, u32> {
        let row = db.row(1);
        sleep(ms(3000)).await;
        depends_on(row_tag(1));
        if fails { Err(row) } else { Ok(row) }
    }
    for (fails, early, late) in [(false, Ok(1), Ok(2)), (true, Err(1), Err(2))] {
        let (_caches, db) = (isolate(), Db::new());
        let call = tokio::spawn(overdue(db, fails));
        sleep(ms(2000)).await;
        db.edit(1);
        invalidate_tag(row_tag(1)).await.unwrap();
        assert_eq!(overdue(db, fails).await, late);
        assert_eq!(call.await.unwrap(), early);
    }
}
