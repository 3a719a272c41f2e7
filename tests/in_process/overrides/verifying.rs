//! `verify`.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;

use futures_util::future::join_all;
use stampede_cached::testing::isolate;
use stampede_cached::{Origin, Override, Source, Stats, invalidate_tag, stampede_cached, stats};
use tokio::time::sleep;

use super::{Db, HOUR, LATENCY, SECOND, Table};

#[stampede_cached(name = "stock", ttl = "1h", max_loads = 1, tags = ["stock"], skip(db))]
async fn stock(db: Db, id: u32) -> Result<u32, String> {
    let _ = id;
    db.read().await
}

async fn verify(function: &str, share: f64) {
    let rule = Override::new(function).verify(share);
    rule.apply(HOUR).await.unwrap();
}

fn stats_of(function: &str) -> Stats {
    stats().into_iter().find(|it| it.name == function).unwrap()
}

/// `verified` and `outdated`, once every check has ended.
async fn findings(function: &str) -> (u64, u64) {
    sleep(3 * SECOND).await;
    let stats = stats_of(function);
    (stats.verified, stats.outdated)
}

#[tokio::test(start_paused = true)]
async fn a_forgotten_invalidation_is_counted_named_and_made_up_for() {
    let (_guard, db) = (isolate(), Table::new());
    let (log, _logging) = harness::Log::capture(tracing::Level::TRACE);
    verify("stock", 1.0).await;
    for id in 0..20 {
        stock(db, id).await.unwrap();
    }
    db.edit();
    for id in 0..20 {
        let (value, outcome) = stock(db, id).detailed().await;
        assert_eq!((value, outcome.source), (Ok(0), Source::Memory));
        sleep(2 * LATENCY).await;
    }
    assert_eq!(findings("stock").await, (20, 20));
    let newest = Vec::from_iter((10..20).rev().map(|id| format!("stock({id})")));
    assert_eq!(stats_of("stock").outdated_keys, newest);
    assert_eq!(log.lines_with("was outdated").len(), 20);
    assert_eq!(stock(db, 0).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_hot_outdated_value_counts_once_and_costs_two_loads() {
    let (_guard, db) = (isolate(), Table::new());
    stock(db, 1).await.unwrap();
    db.edit();
    verify("stock", 1.0).await;
    for _ in 0..150 {
        assert_eq!(stock(db, 1).await, Ok(0));
        sleep(LATENCY).await;
    }
    assert_eq!((findings("stock").await, db.reads()), ((1, 1), 3));
}

#[tokio::test(start_paused = true)]
async fn about_that_share_of_hits_is_checked_until_the_override_is_cleared() {
    let (_guard, db) = (isolate(), Table::new());
    verify("stock", 0.1).await;
    for round in 0..2000 {
        if round == 1000 {
            Override::clear("stock").await.unwrap();
        }
        stock(db, 1).await.unwrap();
        sleep(2 * LATENCY).await;
    }
    let (verified, outdated) = findings("stock").await;
    assert!((70..130).contains(&verified), "{verified}");
    assert_eq!((outdated, u64::from(db.reads())), (0, verified + 1));
}

#[tokio::test(start_paused = true)]
async fn a_value_that_is_invalidated_or_replaced_soon_after_is_not_outdated() {
    let (_guard, db) = (isolate(), Table::new());
    verify("stock", 1.0).await;
    for id in 0..3 {
        stock(db, id).await.unwrap();
        db.edit();
        stock(db, id).await.unwrap();
        sleep(SECOND + SECOND / 2).await;
        match id {
            0 => stock(db, id).invalidate().await.unwrap(),
            1 => stock(db, id).set(2).await.unwrap(),
            _ => invalidate_tag("stock").await.unwrap(),
        }
        assert_eq!(findings("stock").await, (u64::from(id) + 1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn checks_run_one_at_a_time_behind_all_callers_and_rest_after_a_failure() {
    let (_guard, db) = (isolate(), Table::new());
    stock(db, 0).await.unwrap();
    verify("stock", 1.0).await;
    let callers = tokio::spawn(join_all((1..=5).map(|id| stock(db, id).into_future())));
    sleep(LATENCY / 2).await;
    for _ in 0..100 {
        stock(db, 0).await.unwrap();
    }
    callers.await.unwrap();
    assert_eq!(stats_of("stock").verified, 0);
    assert_eq!(findings("stock").await, (1, 0));
    assert_eq!((db.reads(), db.peak.load(SeqCst)), (7, 1));

    db.is_down.store(true, SeqCst);
    for _ in 0..250 {
        assert_eq!(stock(db, 0).await, Ok(0));
        sleep(LATENCY).await;
    }
    assert_eq!((findings("stock").await, db.reads()), ((1, 0), 7 + 3));
}

#[tokio::test(start_paused = true)]
async fn a_check_goes_past_inner_caches_and_reaches_each_id_of_a_batch() {
    #[stampede_cached(name = "shelf", ttl = "1h", batch = ids, skip(db))]
    async fn shelf(db: Db, ids: &[u32]) -> Result<HashMap<u32, u32>, String> {
        let version = stock(db, 0).await?;
        Ok(ids.iter().map(|id| (*id, id * version)).collect())
    }
    let (_guard, db) = (isolate(), Table::new());
    shelf(db, &[0, 1, 2]).await.unwrap();
    db.edit();
    verify("shelf", 1.0).await;
    for ids in [&[0][..], &[1], &[2, 3]] {
        let map = shelf(db, ids).await.unwrap();
        assert!(map.len() == ids.len() && map.values().all(|it| *it == 0));
        sleep(2 * LATENCY).await;
    }
    assert_eq!(findings("shelf").await, (3, 2));
    assert_eq!(stats_of("shelf").outdated_keys, ["shelf(2)", "shelf(1)"]);
    assert_eq!(stock(db, 0).await, Ok(0), "a check stores nothing");
}

#[tokio::test(start_paused = true)]
async fn every_id_of_a_batch_gets_its_turn() {
    #[stampede_cached(name = "rows", ttl = "1h", batch = ids, skip(db))]
    async fn rows(db: Db, ids: &[u32]) -> HashMap<u32, u32> {
        let version = db.read().await.unwrap();
        ids.iter()
            .map(|id| (*id, u32::from(*id == 3) * version))
            .collect()
    }
    let (_guard, db) = (isolate(), Table::new());
    rows(db, &[1, 2, 3, 4]).await;
    db.edit();
    verify("rows", 1.0).await;
    for _ in 0..50 {
        rows(db, &[1, 2, 3, 4]).await;
        sleep(2 * LATENCY).await;
    }
    assert_eq!(findings("rows").await.1, 1);
    assert_eq!(stats_of("rows").outdated_keys, ["rows(3)"]);
}

#[tokio::test(start_paused = true)]
async fn what_cannot_be_verified_is_reported_once_and_never_counted() {
    #[derive(Clone)]
    struct Opaque;
    #[stampede_cached(name = "opaque", ttl = "1h", skip(db))]
    async fn opaque(db: Db) -> Opaque {
        db.read().await.map(|_| Opaque).unwrap()
    }
    #[stampede_cached(name = "inline", ttl = "1h", inline, skip(db))]
    async fn inline(db: Db) -> u32 {
        db.read().await.unwrap()
    }
    #[stampede_cached(name = "inline batch", ttl = "1h", inline, batch = ids, skip(db))]
    async fn inline_batch(db: Db, ids: &[u32]) -> HashMap<u32, u32> {
        HashMap::from([(ids[0], db.read().await.unwrap())])
    }
    #[stampede_cached(name = "synchronous", ttl = "1h", skip(db))]
    fn synchronous(db: Db) -> u32 {
        db.reads.fetch_add(1, SeqCst)
    }
    #[stampede_cached(name = "varying", ttl = "1h", skip(clock))]
    async fn varying(clock: Db) -> u32 {
        clock.reads.fetch_add(1, SeqCst)
    }
    let _guard = isolate();
    let (log, _logging) = harness::Log::capture(tracing::Level::TRACE);
    let (db, clock) = (Table::new(), Table::new());
    let causes = [
        ("opaque", "cannot be compared"),
        ("inline", "runs in its caller"),
        ("inline batch", "runs in its caller"),
        ("synchronous", "runs in its caller"),
        ("varying", "another value each time"),
    ];
    for (function, _) in causes {
        verify(function, 1.0).await;
    }
    for _ in 0..50 {
        let _ = (opaque(db).await, inline(db).await, synchronous(db));
        assert_eq!(inline_batch(db, &[1]).await[&1], 0);
        assert_eq!(varying(clock).await, 0);
        sleep(10 * LATENCY).await;
    }
    assert_eq!(db.reads(), 4);
    for (function, cause) in causes {
        assert_eq!(findings(function).await, (0, 0));
        let mut lines = log.lines_with("cannot be verified");
        lines.retain(|line| line.contains(&format!("{function:?}")));
        assert!(lines.len() == 1 && lines[0].contains(cause), "{lines:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_check_that_got_a_fallback_finds_nothing_outdated() {
    #[stampede_cached(ttl = "1h", fallback = 99, skip(db))]
    async fn price(db: Db) -> Result<u32, String> {
        db.read().await
    }
    #[stampede_cached(name = "quote", ttl = "1h", skip(db))]
    async fn page(db: Db) -> Result<u32, String> {
        price(db).await
    }
    let (_guard, db) = (isolate(), Table::new());
    page(db).await.unwrap();
    verify("quote", 1.0).await;
    db.is_down.store(true, SeqCst);
    for _ in 0..500 {
        assert_eq!(page(db).await, Ok(0));
        sleep(LATENCY).await;
    }
    assert_eq!(findings("quote").await, (0, 0));
    assert!((2..=7).contains(&db.reads()), "{}", db.reads());
}

#[tokio::test(start_paused = true)]
async fn the_calls_within_a_check_keep_their_limits_and_can_have_its_permit() {
    static DATABASE: Origin = Origin::new("verified", 1);
    #[stampede_cached(ttl = "1ms", origin = DATABASE, skip(db))]
    async fn token(db: Db) -> Result<u32, String> {
        db.read().await
    }
    #[stampede_cached(ttl = "1h", origin = DATABASE, skip(db))]
    async fn item(db: Db, _id: u32) -> Result<u32, String> {
        db.read().await
    }
    #[stampede_cached(name = "items", ttl = "1h", origin = DATABASE, skip(db))]
    async fn list(db: Db) -> Vec<Result<u32, String>> {
        token(db).untracked().await.unwrap();
        join_all((0..50).map(|id| item(db, id))).await
    }
    let (_guard, db) = (isolate(), Table::new());
    list(db).await;
    verify("items", 1.0).await;
    list(db).await;
    assert_eq!(findings("items").await, (1, 0));
    assert_eq!((db.reads(), db.peak.load(SeqCst)), (102, 1));
}

#[tokio::test(start_paused = true)]
async fn a_value_that_was_set_is_not_outdated_by_a_replica_that_is_behind() {
    #[stampede_cached(name = "outer", ttl = "1h", skip(replica))]
    async fn page(replica: Db) -> Result<u32, String> {
        stock(replica, 1).await
    }
    let (_guard, replica) = (isolate(), Table::new());
    for function in ["stock", "outer"] {
        verify(function, 1.0).await;
    }
    stock(replica, 1).set(1).await.unwrap();
    for tick in 0..100 {
        replica.version.store((tick >= 40).into(), SeqCst);
        assert_eq!(
            (stock(replica, 1).await, page(replica).await),
            (Ok(1), Ok(1))
        );
        sleep(SECOND / 10).await;
    }
    assert_eq!(
        (findings("stock").await.1, findings("outer").await.1),
        (0, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn an_error_inside_a_value_finds_nothing_outdated() {
    #[stampede_cached(name = "found", ttl = "1h", skip(db))]
    async fn found(db: Db) -> Option<Result<u32, String>> {
        Some(db.read().await)
    }
    let (_guard, db) = (isolate(), Table::new());
    found(db).await;
    verify("found", 1.0).await;
    db.is_down.store(true, SeqCst);
    for _ in 0..500 {
        assert_eq!(found(db).await, Some(Ok(0)));
        sleep(LATENCY).await;
    }
    assert_eq!(findings("found").await, (0, 0));
}

#[tokio::test(start_paused = true)]
async fn the_calls_within_a_check_queue_behind_callers() {
    #[stampede_cached(name = "stocks", ttl = "1h", skip(db))]
    async fn stocks(db: Db) -> Vec<Result<u32, String>> {
        join_all((0..50).map(|id| stock(db, id))).await
    }
    let (_guard, db) = (isolate(), Table::new());
    stocks(db).await;
    verify("stocks", 1.0).await;
    stocks(db).await;
    sleep(LATENCY / 2).await;
    stock(db, 99).await.unwrap();
    assert!(db.reads() <= 53, "{}", db.reads());
}

#[tokio::test(start_paused = true)]
async fn a_bypass_within_a_check_stores_nothing() {
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn dry_run(db: Db) {
        stock(db, 1).set(99).await.unwrap();
    }
    #[stampede_cached(name = "preview", ttl = "1h", skip(db))]
    async fn preview(db: Db) {
        dry_run(db).bypass().await;
    }
    let (_guard, db) = (isolate(), Table::new());
    preview(db).await;
    verify("preview", 1.0).await;
    preview(db).await;
    assert_eq!(findings("preview").await, (1, 0));
    assert_eq!(stock(db, 1).await, Ok(0));
}

#[tokio::test(start_paused = true)]
async fn a_call_that_times_out_within_a_check_finds_nothing_outdated() {
    #[stampede_cached(
        ttl = "1h",
        max_loads = 1,
        wait_timeout = LATENCY * 3,
        on_timeout = "error",
        skip(db)
    )]
    async fn item(db: Db, _id: u32) -> Result<u32, stampede_cached::Error> {
        Ok(db.read().await.unwrap())
    }
    #[stampede_cached(name = "first", ttl = "1h", skip(db))]
    async fn first(db: Db) -> Option<u32> {
        item(db, 0).await.ok()
    }
    let (_guard, db) = (isolate(), Table::new());
    first(db).await;
    verify("first", 1.0).await;
    // Two callers at a time keep the queue from ever being empty.
    let callers = [1000, 2000].map(|from| async move {
        for id in from..from + 10 {
            item(db, id).await.unwrap();
        }
    });
    tokio::join!(join_all(callers), first(db));
    assert_eq!(findings("first").await, (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_hits_is_enough_to_find_that_a_body_varies() {
    #[stampede_cached(name = "count", ttl = "1h", skip(db))]
    async fn count(db: Db) -> u32 {
        db.read().await.unwrap();
        db.reads()
    }
    let (_guard, db) = (isolate(), Table::new());
    count(db).await;
    verify("count", 1.0).await;
    for _ in 0..100 {
        assert_eq!(count(db).await, 1);
    }
    assert_eq!(findings("count").await, (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_check_waits_for_the_callers_of_other_functions_of_its_origin() {
    static SHARED: Origin = Origin::new("shared", 1);
    #[stampede_cached(name = "checked", ttl = "1h", origin = SHARED, skip(db))]
    async fn checked(db: Db) -> Result<u32, String> {
        db.read().await
    }
    #[stampede_cached(ttl = "1h", origin = SHARED, skip(db))]
    async fn other(db: Db, _id: u32) -> Result<u32, String> {
        db.read().await
    }
    let (_guard, db, others) = (isolate(), Table::new(), Table::new());
    checked(db).await.unwrap();
    verify("checked", 1.0).await;
    let began = tokio::time::Instant::now();
    let callers = join_all((0..5).map(|id| other(others, id)));
    let _ = tokio::join!(biased; callers, checked(db));
    assert_eq!(began.elapsed(), 5 * LATENCY);
    assert_eq!(findings("checked").await, (1, 0));
}

#[tokio::test(start_paused = true)]
async fn an_error_that_is_not_transient_shows_that_a_row_has_gone() {
    #[stampede_cached(name = "row", ttl = "1h", transient = |error| error != "gone", skip(db))]
    async fn row(db: Db) -> Result<(), String> {
        (db.read().await? == 0).then_some(()).ok_or("gone".into())
    }
    let (_guard, db) = (isolate(), Table::new());
    row(db).await.unwrap();
    verify("row", 1.0).await;
    db.is_down.store(true, SeqCst);
    row(db).await.unwrap();
    assert_eq!(findings("row").await, (0, 0));
    db.is_down.store(false, SeqCst);
    db.edit();
    assert_eq!([row(db).await, row(db).await], [Ok(()), Ok(())]);
    assert_eq!(findings("row").await, (1, 1));
    assert_eq!(row(db).await, Err("gone".into()));
}
