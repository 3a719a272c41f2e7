//! Which ids reach the body, and what batches that overlap or are overruled get.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

#[tokio::test(start_paused = true)]
async fn the_body_gets_each_id_once_and_only_if_it_is_neither_cached_nor_loading() {
    let _guard = isolate();
    let table = Table::new();
    assert_eq!(get(table, &[1, 2, 1]).await, rows([(1, 1), (2, 1)]));
    let _running = start(get(table, &[2, 3])).await;
    assert_eq!(
        timed(get(table, &[1, 3, 4, 4])).await,
        (rows([(1, 1), (3, 2), (4, 3)]), ms(50))
    );
    assert_eq!(get(table, &[4, 2]).await, rows([(2, 1), (4, 3)]));
    assert_eq!(get(table, &[]).await, rows([]));
    assert_eq!(table.queries(), [vec![1, 2], vec![3], vec![4]]);
}

#[tokio::test(start_paused = true)]
async fn an_id_without_a_row_is_remembered_for_none_ttl() {
    let _guard = isolate();
    let table = Table::new();
    for pause in [ms(4999), ms(2), ms(0)] {
        assert_eq!(get(table, &[1, ABSENT]).await, rows([(1, 1)]));
        sleep(pause).await;
    }
    assert_eq!(table.queries(), [vec![1, ABSENT], vec![ABSENT]]);
}

#[tokio::test(start_paused = true)]
async fn other_arguments_are_part_of_each_key_and_rows_that_nobody_asked_for_are_not_stored() {
    #[stampede_cached(ttl = "1m", batch = words)]
    async fn translate(words: Vec<String>, language: &str) -> HashMap<String, String> {
        let mut found: HashMap<_, _> = words
            .into_iter()
            .map(|word| (word, language.to_owned()))
            .collect();
        found.entry("extra".into()).or_insert("unasked".into());
        found
    }
    let _guard = isolate();
    for (word, language) in [("cat", "fr"), ("cat", "de"), ("extra", "fr")] {
        assert_eq!(translate(vec![word.into()], language).await[word], language);
    }
}

/// Runs 100 overlapping batches, and checks that each id reached the origin once.
async fn assert_overlapping_batches_load_each_id_once() {
    let (table, mut rng) = (Table::new(), StdRng::seed_from_u64(1));
    let mut asked = std::collections::BTreeSet::new();
    let callers = (0..100).map(|i| {
        let ids: Vec<u64> = (0..30).map(|_| rng.random_range(0..500)).collect();
        asked.extend(ids.clone());
        spawn(async move {
            sleep(ms(i / 10 * 10)).await;
            let found = get(table, &ids).await.unwrap();
            assert!(
                ids.iter().all(|id| found.contains_key(id))
                    && found.keys().all(|id| ids.contains(id))
            );
        })
    });
    join_all(callers).await;
    let mut queried = table.queries().concat();
    queried.sort_unstable();
    assert_eq!(queried, Vec::from_iter(asked));
}

#[tokio::test(start_paused = true)]
async fn a_hundred_overlapping_batches_load_each_id_once() {
    let _guard = isolate();
    assert_overlapping_batches_load_each_id_once().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_hundred_overlapping_batches_load_each_id_once_on_many_threads() {
    let _guard = isolate();
    assert_overlapping_batches_load_each_id_once().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn batches_that_hold_each_others_ids_do_not_deadlock() {
    batched!(
        get,
        ttl = "1h",
        max_loads = 1,
        wait_timeout = "1m",
        on_timeout = "error"
    );
    let _guard = isolate();
    let table = Table::new();
    table.origin.set_latency(ms(0));
    for round in 0..20 {
        let ids = || round * 500..(round + 1) * 500;
        let both = [ids().collect::<Vec<_>>(), ids().rev().collect()];
        let [up, down] = both.map(|ids| spawn(async move { get(table, &ids).await.unwrap() }));
        assert_eq!(up.await, down.await);
    }
    assert_eq!(table.queries().concat().len(), 20 * 500);
}

#[tokio::test(start_paused = true)]
async fn a_batch_commits_its_own_ids_before_it_awaits_others() {
    let _guard = isolate();
    let (slow, table) = (Table::new(), Table::new());
    slow.origin.set_latency(secs(5));
    let _slow = start(get(slow, &[1])).await;
    let _both = start(get(table, &[1, 2])).await;
    assert_eq!(timed(get(table, &[2])).await, (rows([(2, 1)]), ms(49)));
}

#[tokio::test(start_paused = true)]
async fn a_failure_or_panic_reaches_every_batch_that_shares_an_id_and_stores_nothing() {
    let _guard = isolate();
    let table = Table::new();
    table.origin.fail(Failure::Down);
    let failing = start(get(table, &[1, 2])).await;
    table.origin.recover();
    assert_eq!(get(table, &[2, 3]).await, Err(Failure::Down));
    assert_eq!(failing.await, Err(Failure::Down));
    sleep(ms(5)).await;

    table.origin.panic_once();
    for message in herd(2, |_| panic_of(get(table, &[1, 2]))).await {
        assert!(message.contains(Origin::PANIC), "{message}");
    }
    assert_eq!(get(table, &[1, 2, 3]).await, rows([(1, 4), (2, 4), (3, 2)]));
}

#[tokio::test(start_paused = true)]
async fn a_load_outlives_the_batch_that_started_it() {
    let _guard = isolate();
    let table = Table::new();
    start(get(table, &[1, 2])).await.abort();
    assert_eq!(get(table, &[2]).await, rows([(2, 1)]));
    assert_eq!(get(table, &[1]).await, rows([(1, 1)]));
}

#[tokio::test(start_paused = true)]
async fn an_id_invalidated_during_a_batch_is_not_stored_and_the_rest_are() {
    let _guard = isolate();
    let table = Table::new();
    let running = start(get(table, &[1, 2, 3])).await;
    get(table, &[1, 2]).invalidate().await.unwrap();
    assert_eq!(get(table, &[1, 3]).await, rows([(1, 2), (3, 1)]));
    assert_eq!(running.await, rows([(1, 1), (2, 1), (3, 1)]));
    assert_eq!(get(table, &[1, 2, 3]).await, rows([(1, 2), (2, 3), (3, 1)]));
}

#[tokio::test(start_paused = true)]
async fn a_tag_or_function_invalidated_during_a_batch_stores_nothing() {
    let _guard = isolate();
    let table = Table::new();
    let running = start(get(table, &[1, ABSENT])).await;
    stampede_cached::invalidate_tag("rows").await.unwrap();
    running.await.unwrap();
    let running = start(get(table, &[1, ABSENT])).await;
    get(table, &[]).invalidate_all().await.unwrap();
    running.await.unwrap();
    assert_eq!(get(table, &[1, ABSENT]).await, rows([(1, 3)]));
    assert_all(table.queries(), vec![1, ABSENT]);
}

#[tokio::test(start_paused = true)]
async fn refresh_reloads_every_id_and_bypass_touches_nothing() {
    let _guard = isolate();
    let table = Table::new();
    get(table, &[1, 2]).await.unwrap();
    assert_eq!(get(table, &[2, 3]).refresh().await, rows([(2, 2), (3, 2)]));
    assert_eq!(get(table, &[1, 4]).bypass().await, rows([(1, 3), (4, 3)]));
    assert_eq!(
        get(table, &[1, 2, 3, 4]).await,
        rows([(1, 1), (2, 2), (3, 2), (4, 4)])
    );
}

#[tokio::test(start_paused = true)]
async fn a_batch_may_call_itself_for_some_of_its_own_ids_but_not_for_ever() {
    #[stampede_cached(ttl = "1h", batch = ids, max_loads = 1)]
    async fn depth(ids: Vec<u32>) -> BTreeMap<u32, u32> {
        sleep(ms(10)).await;
        let parents = depth(ids.iter().filter(|id| **id > 0).map(|id| id - 1).collect()).await;
        let of = |id: u32| id.checked_sub(1).map_or(0, |parent| parents[&parent] + 1);
        ids.into_iter().map(|id| (id, of(id))).collect()
    }
    #[stampede_cached(ttl = "1h", batch = ids)]
    async fn endless(ids: Vec<u32>) -> BTreeMap<u32, u32> {
        match ids[0] {
            1 => endless(ids).await,
            _ => endless(ids).refresh().await,
        }
    }
    for calls in [vec![vec![4, 1], vec![3, 2]], vec![(0..100).collect()]] {
        let _guard = isolate();
        for found in join_all(calls.into_iter().map(|ids| spawn(depth(ids)))).await {
            assert!(found.len() > 1 && found.iter().all(|(id, depth)| id == depth));
        }
    }
    let _guard = isolate();
    for ids in [vec![1, 2], vec![3, 4]] {
        let panic = panic_of(endless(ids)).await;
        assert!(panic.contains("awaits its own key"), "{panic}");
    }
}
