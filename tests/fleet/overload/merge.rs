//! `merge` with `distributed`: a run is shared, but each id keeps its own lease, fence and tags.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use harness::{Deployment, Redis, wait_until};
use stampede_cached::{invalidate_tag, stampede_cached};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use super::{Simulated, stats, until};

/// Every row holds the table's version. A query waits for a permit that the test gives.
struct Table {
    version: AtomicU32,
    runs: Mutex<Vec<Vec<u32>>>,
    answers: Semaphore,
}

impl Table {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            version: 1.into(),
            runs: Mutex::default(),
            answers: Semaphore::new(0),
        })
    }

    fn runs(&self) -> Vec<Vec<u32>> {
        self.runs.lock().unwrap().clone()
    }

    fn ids(&self) -> Vec<u32> {
        let mut ids = self.runs().concat();
        ids.sort_unstable();
        ids
    }

    fn answer_all(&self) {
        self.answers.add_permits(1_000_000);
    }
}

#[stampede_cached(
    name = "rows",
    ttl = "1h",
    distributed,
    lease = "1m",
    on_timeout = "wait",
    batch = ids,
    merge = 500,
    tags = [format!("row:{}", ids[0])],
    skip(table)
)]
async fn rows(table: Arc<Table>, ids: Vec<u32>) -> HashMap<u32, u32> {
    let version = table.version.load(SeqCst);
    table.runs.lock().unwrap().push(ids.clone());
    table.answers.acquire().await.unwrap().forget();
    ids.into_iter().map(|id| (id, version)).collect()
}

/// One call for each id, all at once. Gives the versions that they got.
fn start(process: &Simulated, table: &Arc<Table>, ids: Range<u32>) -> JoinHandle<Vec<u32>> {
    let call = |id| {
        let table = table.clone();
        async move { rows(table, vec![id]).await[&id] }
    };
    let mut task = None;
    process.run(async { task = Some(tokio::spawn(join_all(ids.map(call)))) });
    task.unwrap()
}

fn read(process: &Simulated, table: &Arc<Table>, ids: Range<u32>) -> Vec<u32> {
    process.run(start(process, table, ids)).unwrap()
}

/// Starts calls, and returns once four run alone and the rest have gathered behind them.
fn gather(process: &Simulated, table: &Arc<Table>, ids: Range<u32>) -> JoinHandle<Vec<u32>> {
    let (before, queued) = (table.runs().len(), ids.len() - 4);
    let calls = start(process, table, ids);
    process.run(until(|| {
        stats().queued_loads == queued && table.runs().len() == before + 4
    }));
    calls
}

#[test]
fn a_thousand_single_calls_make_at_most_ten_queries_and_serve_another_process() {
    for (count, most_queries) in [(1000, 10), (5000, 20)] {
        let (redis, table) = (Redis::start(), Table::new());
        let [a, b] = [(); 2].map(|()| Simulated::on(&redis));
        let calls = gather(&a, &table, 0..count);
        table.answer_all();
        assert_eq!(a.run(calls).unwrap(), vec![1; count as usize]);
        assert_eq!(read(&b, &table, 0..count), vec![1; count as usize]);
        assert!(table.runs().len() <= most_queries, "{}", table.runs().len());
        assert_eq!(table.ids(), Vec::from_iter(0..count));
        assert_eq!(redis.keys_without_expiry(), [""; 0]);
    }
}

#[test]
fn two_processes_that_gather_the_same_ids_load_each_once() {
    let (redis, table) = (Redis::start(), Table::new());
    let [a, b] = [(); 2].map(|()| Simulated::on(&redis));
    // Four ids of its own take each one's permits, so that both queue all that they have in common.
    let own = [(&a, 2000), (&b, 3000)].map(|(it, from)| gather(it, &table, from..from + 4));
    let common = [&a, &b].map(|process| {
        let calls = start(process, &table, 0..1000);
        process.run(until(|| stats().queued_loads == 1000));
        calls
    });
    table.answer_all();
    for calls in own.into_iter().chain(common) {
        assert!(a.run(calls).unwrap().iter().all(|version| *version == 1));
    }
    let ids = (0..1000).chain(2000..2004).chain(3000..3004);
    assert_eq!(table.ids(), Vec::from_iter(ids));
    assert!(table.runs().len() <= 2 * 10, "{}", table.runs().len());
}

#[test]
fn each_id_of_a_merged_run_has_its_own_lease_fence_and_tags() {
    let (redis, table) = (Redis::start(), Table::new());
    let [a, b, c] = [(); 3].map(|()| Simulated::on(&redis));
    let alone = gather(&a, &table, 100..104);
    let merged = start(&a, &table, 0..20);
    a.run(until(|| stats().queued_loads == 20));
    table.answers.add_permits(4);
    a.run(alone).unwrap();
    wait_until("the twenty are being loaded", || table.ids().len() == 24);
    let runs = table.runs().len();
    assert!(runs < 4 + 4, "{:?}", table.runs());

    // The leases make another process wait.
    let waiting = start(&b, &table, 10..20);
    wait_until("it listens for each id", || {
        redis
            .query::<Vec<String>>(&["PUBSUB", "SHARDCHANNELS", "*rows(*"])
            .len()
            == 10
    });
    table.version.store(2, SeqCst);
    c.run(async {
        rows(table.clone(), vec![3]).invalidate().await.unwrap();
        invalidate_tag("row:5").await.unwrap();
    });
    table.answer_all();
    a.run(merged).unwrap();
    assert_eq!(b.run(waiting).unwrap(), [1; 10]);
    assert_eq!(table.runs().len(), runs);

    // The two that were invalidated while they loaded are not stored, and the others are.
    assert_eq!(read(&c, &table, 0..8), [1, 1, 1, 2, 1, 2, 1, 1]);
    c.run(async { invalidate_tag("row:9").await.unwrap() });
    assert_eq!(read(&c, &table, 8..11), [1, 2, 1]);
    wait_until("the loader has heard too", || {
        read(&a, &table, 2..11) == [1, 2, 1, 2, 1, 1, 1, 2, 1]
    });
    assert_eq!(table.ids().len(), 24 + 3);
}
