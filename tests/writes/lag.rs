//! A replica that is behind, in one process.

use futures_util::future::join;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep, sleep_until};

use crate::support::*;

const LAG: Duration = Duration::from_secs(5);
const INSTANT: Duration = Duration::from_millis(1);

/// Edits a row, which the replica does not get yet, and invalidates its tag.
async fn write(db: Db, id: u32) {
    db.edit_primary(id);
    invalidate_tag(row_tag(id)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn what_was_read_after_a_write_expires_when_the_lag_is_over_for_one_more_load() {
    for invalidate in WAYS {
        let (_caches, db) = (isolate(), db());
        let offers = async || {
            let mut sum = 0;
            for id in 0..100 {
                sum += offer(db, id).await;
            }
            sum
        };
        for id in 0..100 {
            db.edit_primary(id);
            invalidate(id).await.unwrap();
        }
        sleep(SECOND).await;
        assert_eq!(offers().await, 0);
        db.replicate();
        sleep(LAG - SECOND - INSTANT).await;
        assert_eq!((offers().await, db.reads()), (0, 100));
        sleep(INSTANT).await;
        assert_eq!(offers().await, 100);
        sleep(100 * LAG).await;
        assert_eq!((offers().await, db.reads()), (100, 200));
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_tag_and_an_id_of_a_batch_expire_too_and_nothing_else_does() {
    let (_caches, db) = (isolate(), db());
    write(db, 1).await;
    stock_keys(&[1]).invalidate().await.unwrap();
    let read = async || {
        let stocks = stocks(db, &[1, 2]).await;
        [
            listing(db, 1).await,
            listing(db, 2).await,
            stocks[&1],
            stocks[&2],
        ]
    };
    assert_eq!(read().await, [0; 4]);
    db.edit(2);
    sleep(LAG).await;
    assert_eq!(read().await, [1, 0, 1, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_second_write_does_not_put_off_the_end_of_the_first() {
    let (_caches, db) = (isolate(), db());
    write(db, 1).await;
    sleep(SECOND).await;
    write(db, 1).await;
    assert_eq!(price(db, 1).await, 0);
    db.replicate();
    sleep(LAG - SECOND).await;
    assert_eq!(price(db, 1).await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_writes_costs_a_few_loads_once_it_is_over() {
    let (_caches, db) = (isolate(), db());
    for _ in 0..1000 {
        write(db, 1).await;
        sleep(10 * INSTANT).await;
    }
    for _ in 0..1000 {
        price(db, 1).await;
        sleep(10 * INSTANT).await;
    }
    assert!((2..=6).contains(&db.reads()), "{}", db.reads());
}

#[tokio::test(start_paused = true)]
async fn however_writes_are_spaced_a_value_outlasts_the_lag_of_none_by_more_than_a_quarter() {
    let mut rng = StdRng::seed_from_u64(1);
    for lag in [LAG, 6 * LAG].repeat(100) {
        let (_caches, db) = (isolate(), db());
        Config::new().replica_lag(lag).install().await.unwrap();
        let (mut writes, longest_gap) = (Vec::new(), lag / rng.random_range(1..8));
        for _ in 0..rng.random_range(1..20) {
            write(db, 1).await;
            writes.push(Instant::now());
            sleep(longest_gap.mul_f64(rng.random::<f64>().powi(3))).await;
        }
        price(db, 1).await;
        if let Some(&lacking) = writes.iter().find(|write| write.elapsed() < lag) {
            sleep_until(lacking + lag + lag / 4).await;
            price(db, 1).await;
            assert_eq!(db.reads(), 2, "{writes:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn many_writes_cost_few_loads_under_a_long_lag_too() {
    let (_caches, db) = (isolate(), db());
    Config::new().replica_lag(60 * LAG).install().await.unwrap();
    for _ in 0..20 {
        write(db, 1).await;
        sleep(2 * SECOND).await;
    }
    for _ in 0..400 {
        price(db, 1).await;
        sleep(SECOND).await;
    }
    assert!((2..=11).contains(&db.reads()), "{}", db.reads());
}

#[tokio::test(start_paused = true)]
async fn a_write_is_not_forgotten_among_more_than_the_history_holds() {
    let (_caches, db) = (isolate(), db());
    write(db, 1).await;
    let others = Invalidation::new().tags((2..150_000).map(row_tag));
    others.await.unwrap();
    assert_eq!(price(db, 1).await, 0);
    db.replicate();
    sleep(LAG).await;
    assert_eq!(price(db, 1).await, 1);
}

#[tokio::test(start_paused = true)]
async fn stale_does_not_reach_past_the_end_and_stale_if_error_does() {
    #[stampede_cached(ttl = "1h", strategy = "swr", stale_if_error = "1h", skip(db), tags = [row_tag(id)])]
    async fn until_edited(db: Db, id: u32) -> Result<u32, String> {
        match (id, db.read(id)) {
            (2, 1) => Err("down".into()),
            (_, version) => Ok(version),
        }
    }
    let (_caches, db) = (isolate(), db());
    for id in [1, 2] {
        write(db, id).await;
        assert_eq!(until_edited(db, id).await, Ok(0));
    }
    db.replicate();
    sleep(LAG).await;
    assert_eq!(until_edited(db, 1).await, Ok(1));
    let (value, outcome) = until_edited(db, 2).detailed().await;
    assert_eq!((value, outcome.source), (Ok(0), Source::Stale));
}

#[tokio::test(start_paused = true)]
async fn not_found_ends_with_the_lag_under_error_ttl_and_in_what_is_made_from_it() {
    #[stampede_cached(ttl = "1h", error_ttl = "1h", skip(db), tags = [row_tag(id)])]
    async fn found(db: Db, id: u32) -> Result<(), &'static str> {
        (db.read(id) > 0).then_some(()).ok_or("not found")
    }
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn exists(db: Db, id: u32) -> bool {
        found(db, id).await.is_ok()
    }
    let (_caches, db) = (isolate(), db());
    write(db, 1).await;
    assert!(!exists(db, 1).await);
    db.replicate();
    sleep(LAG).await;
    assert!(exists(db, 1).await);
}

#[tokio::test(start_paused = true)]
async fn an_error_passes_on_the_lag_of_its_own_function() {
    #[stampede_cached(ttl = "1h", replica_lag = "30s", skip(db), tags = [row_tag(id)])]
    async fn found(db: Db, id: u32) -> Result<(), &'static str> {
        (db.read(id) > 0).then_some(()).ok_or("not found")
    }
    #[stampede_cached(ttl = "1h", error_ttl = "1h", skip(db))]
    async fn passed_on(db: Db, id: u32) -> Result<(), &'static str> {
        found(db, id).await
    }
    #[stampede_cached(ttl = "1h", skip(db))]
    async fn exists(db: Db, id: u32) -> bool {
        passed_on(db, id).await.is_ok()
    }
    let (_caches, db) = (isolate(), db());
    write(db, 1).await;
    sleep(LAG + SECOND).await;
    assert!(!exists(db, 1).await);
    db.replicate();
    sleep(24 * SECOND).await;
    assert!(exists(db, 1).await);
}

#[tokio::test(start_paused = true)]
async fn error_ttl_holds_for_a_body_that_used_an_old_value_past_its_end() {
    #[stampede_cached(ttl = "1h", stale_if_error = "1h", key = ())]
    async fn inner(result: Result<(), ()>) -> Result<(), ()> {
        result
    }
    #[stampede_cached(ttl = "1h", error_ttl = "30s", skip(db))]
    async fn outer(db: Db) -> Result<(), ()> {
        inner(Err(())).await.expect("it has an old value");
        db.read(0);
        Err(())
    }
    let (_caches, db) = (isolate(), db());
    inner(Ok(())).invalidate().await.unwrap();
    inner(Ok(())).await.unwrap();
    sleep(LAG + SECOND).await;
    for _ in 0..10 {
        outer(db).await.unwrap_err();
    }
    assert_eq!(db.reads(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_load_that_outlasts_the_lag_answers_its_waiters_and_nobody_else() {
    #[stampede_cached(ttl = "1h", skip(db), tags = [row_tag(id)])]
    async fn slow(db: Db, id: u32) -> u32 {
        let version = db.read(id);
        sleep(LAG + SECOND).await;
        version
    }
    let (_caches, db) = (isolate(), db());
    write(db, 1).await;
    let late = async {
        sleep(LAG + SECOND / 2).await;
        slow(db, 1).await
    };
    assert_eq!(join(slow(db, 1), late).await, (0, 0));
    assert_eq!(db.reads(), 1);
    db.replicate();
    assert_eq!(slow(db, 1).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_value_from_set_is_exempt() {
    let (_caches, db) = (isolate(), db());
    write(db, 1).await;
    price_key(1).set(7).await.unwrap();
    sleep(2 * LAG).await;
    assert_eq!(price(db, 1).await, 7);
}

#[tokio::test(start_paused = true)]
async fn the_config_sets_the_lag_and_an_option_overrules_it() {
    #[stampede_cached(ttl = "1h", replica_lag = "0s", skip(db), tags = [row_tag(1)])]
    async fn costly(db: Db) -> u32 {
        db.read(1)
    }
    for (lag, at_two_seconds) in [(2 * SECOND, 1), (Duration::ZERO, 0)] {
        let (_caches, db) = (isolate(), db());
        Config::new().replica_lag(lag).install().await.unwrap();
        let distant = Cache::<u32, u32, ()>::builder("distant").ttl(3600 * SECOND);
        let distant = distant.replica_lag(60 * SECOND).build().unwrap();
        let distant = || distant.get_with(1, async move { Ok(db.read(1)) });
        let read = async || {
            [
                price(db, 1).await,
                costly(db).await,
                distant().await.unwrap(),
            ]
        };
        write(db, 1).await;
        distant().invalidate().await.unwrap();
        assert_eq!(read().await, [0; 3]);
        db.replicate();
        sleep(2 * SECOND).await;
        assert_eq!(read().await, [at_two_seconds, 0, 0]);
        sleep(58 * SECOND).await;
        assert_eq!(read().await, [at_two_seconds, 0, 1]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_heeds_just_invalidated_serves_no_old_value() {
    for invalidate in WAYS {
        let (_caches, db) = (isolate(), db());
        db.heed_just_invalidated();
        db.edit_primary(1);
        invalidate(1).await.unwrap();
        assert_eq!(offer(db, 1).await, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn just_invalidated_is_true_only_in_a_body_whose_own_key_was_and_only_for_the_lag() {
    #[stampede_cached(ttl = "1h", capacity = 0)]
    fn inner(_id: u32) -> bool {
        just_invalidated()
    }
    #[stampede_cached(ttl = "1h", capacity = 0)]
    async fn outer(id: u32) -> [bool; 3] {
        [just_invalidated(), inner(id), just_invalidated()]
    }
    let _caches = isolate();
    outer(1).invalidate().await.unwrap();
    assert!(!just_invalidated());
    assert_eq!(outer(1).await, [true, false, true]);
    assert_eq!(outer(2).await, [false; 3]);
    sleep(LAG).await;
    assert_eq!(outer(1).await, [false; 3]);
}

#[test]
fn the_variable_sets_the_lag_with_no_config_too() {
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    child.args([
        "lag::lag_of_this_process",
        "--exact",
        "--ignored",
        "--nocapture",
    ]);
    for (text, seconds) in [("30s", 30), ("0", 0), ("soon", 5)] {
        let output = child.env("STAMPEDE_REPLICA_LAG", text).output().unwrap();
        let output = String::from_utf8(output.stdout).unwrap();
        assert!(output.contains(&format!("lag: {seconds} s")), "{output}");
    }
}

#[tokio::test(start_paused = true)]
#[ignore = "it is the process that the test above starts"]
async fn lag_of_this_process() {
    #[stampede_cached(ttl = "1ms")]
    async fn is_recent() -> bool {
        just_invalidated()
    }
    let (_caches, began) = (isolate(), Instant::now());
    is_recent().invalidate().await.unwrap();
    while is_recent().await {
        sleep(SECOND).await;
    }
    println!("lag: {} s", began.elapsed().as_secs());
}
