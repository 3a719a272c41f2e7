//! Options apply to each id of a batch.

use super::*;

#[tokio::test(start_paused = true)]
async fn stale_ids_are_served_at_once_and_refreshed_in_one_query() {
    batched!(get, ttl = "1s", stale = "1m");
    let _guard = isolate();
    let table = Table::new();
    get(table, &[1, 2]).await.unwrap();
    sleep(secs(2)).await;
    assert_all(
        herd(10, |_| timed(get(table, &[1, 2]))).await,
        (rows([(1, 1), (2, 1)]), ms(0)),
    );
    sleep(ms(51)).await;
    assert_eq!(get(table, &[1, 2]).await, rows([(1, 2), (2, 2)]));
    assert_eq!(table.origin.loads(), 2);
}

#[tokio::test(start_paused = true)]
async fn stand_ins_and_ttl_for_apply_to_each_id() {
    batched!(
        get,
        ttl = "1h",
        ttl_for = |query| secs(u64::from(*query) * 10),
        stale_if_error = "1m",
        fallback = 99
    );
    let _guard = isolate();
    let table = Table::new();
    get(table, &[1]).await.unwrap();
    get(table, &[2]).await.unwrap();
    sleep(secs(15)).await;
    table.origin.fail(Failure::Down);
    assert_eq!(
        get(table, &[1, 2, 3]).await,
        rows([(1, 1), (2, 2), (3, 99)])
    );
    assert_eq!(table.queries()[2], [1, 3]);
}

#[tokio::test(start_paused = true)]
async fn a_batch_behind_a_hung_query_is_not_stuck() {
    batched!(
        failing,
        ttl = "1m",
        wait_timeout = "1s",
        on_timeout = "error"
    );
    let _guard = isolate();
    let (hung, table) = (Table::new(), Table::new());
    hung.origin.set_latency(FOREVER);
    assert_eq!(
        timed(failing(hung, &[1, 2, 3])).await,
        (Err(Failure::WaitTimeout), secs(1))
    );

    let _first = start(get(hung, &[1, 2, 3])).await;
    let (found, took) = timed(spawn(get(table, &[1, 2, 3]))).await;
    assert_eq!(found.unwrap().len(), 3);
    assert!(took < secs(11), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn each_id_counts_as_a_request_and_each_query_as_a_load() {
    let _guard = isolate();
    let table = Table::new();
    get(table, &[1, 2, 3]).await.unwrap();
    get(table, &[2, 3, 4]).await.unwrap();
    let stats = only_stats();
    assert_eq!(
        (stats.hits, stats.misses, stats.loads, stats.entries),
        (2, 4, 2, 4)
    );
}

#[tokio::test(start_paused = true)]
async fn tags_may_name_each_id() {
    #[stampede_cached(ttl = "1m", batch = ids, skip(table), tags = [format!("row:{}", ids[0])])]
    async fn get(table: Table, ids: &[u64]) -> Rows {
        table.select(ids).await
    }
    let _guard = isolate();
    let table = Table::new();
    get(table, &[1, 2, 3]).await.unwrap();
    stampede_cached::invalidate_tag("row:2").await.unwrap();
    assert_eq!(get(table, &[1, 2, 3]).await, rows([(1, 1), (2, 2), (3, 1)]));
}

#[tokio::test(start_paused = true)]
async fn error_ttl_remembers_a_failure_for_each_of_its_ids() {
    batched!(get, ttl = "1m", error_ttl = "5s");
    let _guard = isolate();
    let table = Table::new();
    table.origin.fail(Failure::Down);
    get(table, &[1, 2]).await.unwrap_err();
    table.origin.recover();
    assert_eq!(get(table, &[2]).await, Err(Failure::Down));
    assert_eq!(get(table, &[3]).await, rows([(3, 2)]));
    sleep(secs(5)).await;
    assert_eq!(get(table, &[1, 2]).await, rows([(1, 3), (2, 3)]));
}

#[tokio::test(start_paused = true)]
async fn a_batch_larger_than_the_capacity_is_answered_whole_by_one_query() {
    batched!(get, ttl = "1m", capacity = 10, max_loads = 1);
    let _guard = isolate();
    let table = Table::new();
    assert_eq!(
        get(table, &Vec::from_iter(0..900)).await.unwrap().len(),
        900
    );
    assert_eq!((table.origin.loads(), only_stats().entries), (1, 10));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_takes_over_its_own_ids_from_a_dropped_inline_batch() {
    batched!(get, ttl = "1m", inline);
    let _guard = isolate();
    let table = Table::new();
    let first = start(get(table, &[1, 2, 3])).await;
    let second = start(get(table, &[2, 3, 4])).await;
    first.abort();
    assert_eq!(second.await.unwrap().len(), 3);
    let mut retried = table.queries()[2..].concat();
    retried.sort_unstable();
    assert_eq!(retried, [2, 3]);
}

#[tokio::test(start_paused = true)]
async fn batches_are_warmed_id_by_id() {
    let _guard = isolate();
    let table = Table::new();
    get(table, &[1]).await.unwrap();
    let ids = Vec::from_iter(0..10);
    let report = stampede_cached::warm(ids.chunks(5).map(|ids| get(table, ids))).await;
    assert_eq!((report.loaded, report.already_fresh), (9, 1));
    assert_eq!(table.origin.loads(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_method_with_an_ordered_map_and_an_anyhow_error_is_batched() {
    use std::collections::BTreeMap;
    #[derive(Clone)]
    struct Repository(Table);
    impl Repository {
        #[stampede_cached(ttl = "1m", batch = ids, skip(self))]
        async fn rows(&self, ids: Vec<u64>) -> anyhow::Result<BTreeMap<u64, u32>> {
            Ok(self.0.select(&ids).await?.into_iter().collect())
        }
    }
    let _guard = isolate();
    let repository = Repository(Table::new());
    repository.0.origin.fail(Failure::Down);
    for result in join_all([vec![1, 2], vec![2, 1]].map(|ids| repository.rows(ids))).await {
        assert_eq!(result.unwrap_err().to_string(), "the origin is down");
    }
    repository.0.origin.recover();
    // The error could not be copied exactly, so each of those callers had a load.
    assert_eq!(
        repository.rows(vec![2, 1]).await.unwrap(),
        [(1, 3), (2, 3)].into()
    );
}
