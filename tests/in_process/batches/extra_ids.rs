//! A batch that returns ids which nobody asked for, as a query that ignores case does.

use std::collections::BTreeMap;

use crate::support::*;

type Rows = BTreeMap<String, u32>;

/// The table has "SPRING" and "summer".
async fn query(origin: Origin, codes: &[String]) -> Rows {
    origin.value().await;
    let is_asked = |code: &&str| codes.iter().any(|it| it.eq_ignore_ascii_case(code));
    let found = ["SPRING", "summer"].into_iter().filter(is_asked);
    found.map(|code| (code.into(), 10)).collect()
}

#[stampede_cached(ttl = "1h", batch = codes, skip(origin))]
async fn coupons(origin: Origin, codes: Vec<String>) -> Rows {
    query(origin, &codes).await
}

#[stampede_cached(ttl = "1h", batch = codes, skip(origin), inline)]
async fn inline(origin: Origin, codes: Vec<String>) -> Rows {
    query(origin, &codes).await
}

#[stampede_cached(ttl = "1h", batch = codes, skip(origin), merge = 10, max_loads = 1)]
async fn merged(origin: Origin, codes: Vec<String>) -> Rows {
    query(origin, &codes).await
}

fn codes(codes: &[&str]) -> Vec<String> {
    codes.iter().map(|code| code.to_string()).collect()
}

fn found(rows: Rows) -> Vec<String> {
    rows.into_keys().collect()
}

#[tokio::test(start_paused = true)]
async fn the_caller_gets_them_and_what_was_left_out_is_not_remembered_as_absent() {
    let _guard = isolate();
    for_each!(get in [coupons, inline, merged] {
        let origin = Origin::taking(ms(10));
        let call = || get(origin, codes(&["spring", "summer"]));
        for rows in [call().await, call().await, call().bypass().await] {
            assert_eq!(found(rows), ["SPRING", "summer"]);
        }
        assert_eq!(found(get(origin, codes(&["summer"])).await), ["summer"]);
        assert_eq!(origin.loads(), 3, "an id that came back as it was given is stored");
    });
}

#[tokio::test(start_paused = true)]
async fn callers_at_once_each_get_their_own_rows_and_nobody_elses() {
    let _guard = isolate();
    for_each!(get in [coupons, inline, merged] {
        let origin = Origin::taking(ms(10));
        let asked = |caller| ["winter", "spring", "Summer"][caller as usize % 3];
        let results = herd(30, |caller| get(origin, codes(&[asked(caller)]))).await;
        for (caller, rows) in results.into_iter().enumerate() {
            assert_eq!(found(rows), [&[][..], &["SPRING"], &["summer"]][caller % 3]);
        }
        assert!(origin.loads() <= 30, "more loads than with no cache");
    });
}

#[tokio::test(start_paused = true)]
async fn once_that_has_happened_one_spelling_does_not_hide_another_in_the_same_run() {
    let _guard = isolate();
    for_each!(get in [coupons, inline, merged] {
        let origin = Origin::taking(ms(10));
        for asked in [&["spring"][..], &["spring", "SPRING"], &["spring"]] {
            assert_eq!(found(get(origin, codes(asked)).await), ["SPRING"]);
        }
        let before = origin.loads();
        for _ in 0..2 {
            assert!(get(origin, codes(&["autumn", "winter"])).await.is_empty());
        }
        assert_eq!(origin.loads(), before + 1, "a run that finds nothing hides nothing");
    });
}
