//! An error inside a value reaches the callers, and is not stored.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use stampede_cached::testing::isolate;
use stampede_cached::{Cache, Source, stampede_cached};

use crate::support::pair;

type Tried = Result<u32, String>;

fn tried(id: u32) -> Tried {
    if id == 0 { Err("down".into()) } else { Ok(id) }
}

fn loads() -> u64 {
    stampede_cached::stats().iter().map(|s| s.loads).sum()
}

/// A test for a function that gives this shape around `tried(id)`.
macro_rules! shapes {
    ($($test:ident: $type:ty = $wrap:expr;)*) => {$(
        #[tokio::test]
        async fn $test() {
            #[stampede_cached(ttl = "1h")]
            async fn find(id: u32) -> $type {
                ($wrap)(tried(id))
            }
            let _isolation = isolate();
            for (id, second) in [(0, Source::Loaded), (1, Source::Memory)] {
                assert_eq!(find(id).await, ($wrap)(tried(id)));
                assert_eq!(find(id).detailed().await.1.source, second);
            }
        }
    )*};
}

shapes! {
    an_error_in_an_option_is_not_stored: Option<Tried> = Some;
    an_error_in_an_arc_is_not_stored: Arc<Tried> = Arc::new;
    an_error_under_several_wrappers_is_not_stored:
        Result<Option<Arc<Option<Box<Tried>>>>, ()> = |t| Ok(Some(Arc::new(Some(Box::new(t)))));
    an_error_in_nested_results_is_not_stored:
        Result<Result<Option<Tried>, ()>, ()> = |t| Ok(Ok(Some(t)));
    an_error_in_a_list_is_not_stored: Vec<Tried> = |t| vec![Ok(5), t];
    an_error_in_a_map_is_not_stored: BTreeMap<u8, Tried> = |t| BTreeMap::from([(1, t)]);
}

#[tokio::test]
async fn a_synchronous_function_stores_no_error_either() {
    #[stampede_cached(ttl = "1h")]
    fn find(id: u32) -> Option<Tried> {
        Some(tried(id))
    }
    let _isolation = isolate();
    for id in [0, 0, 1, 1] {
        assert_eq!(find(id), Some(tried(id)));
    }
    assert_eq!(loads(), 3);
}

#[tokio::test]
async fn ttl_for_can_keep_an_error() {
    #[stampede_cached(ttl = "1h", ttl_for = |_| Duration::from_secs(60))]
    async fn find() -> Option<Tried> {
        Some(tried(0))
    }
    let _isolation = isolate();
    assert_eq!(find().await, find().await);
    assert_eq!(loads(), 1);
}

#[tokio::test]
async fn a_cache_asks_how_long_to_keep_an_error() {
    let builder = || Cache::<u32, Option<Tried>, ()>::builder("tried").ttl(Duration::MAX);
    let refusal = builder().build().unwrap_err().to_string();
    assert!(refusal.contains("`Result`") && refusal.contains("`ttl_for`"));
    fn is_refused<V: Clone + Send + Sync + 'static>() -> bool {
        let builder = Cache::<u32, V, ()>::builder("other").ttl(Duration::MAX);
        builder.build().is_err()
    }
    #[derive(Clone)]
    struct Own<T>(T);
    assert!(is_refused::<HashMap<Own<u8>, Tried>>());
    assert!(!is_refused::<Vec<Own<Tried>>>());
    assert!(!is_refused::<std::sync::Arc<dyn Fn() -> Tried + Send + Sync>>());

    let _isolation = isolate();
    let ttl_for = |value: &Option<Tried>| match value {
        Some(Err(_)) => Duration::ZERO,
        _ => Duration::MAX,
    };
    let cache = builder().ttl_for(ttl_for).build().unwrap();
    for id in [0, 0, 1, 1] {
        let found = cache.get_with(id, async { Ok(Some(tried(id))) }).await;
        assert_eq!(found, Ok(Some(tried(id))));
    }
    assert_eq!(loads(), 3);
}

#[tokio::test(start_paused = true)]
async fn callers_who_wait_share_the_error() {
    #[stampede_cached(ttl = "1h")]
    async fn find() -> Option<Tried> {
        tokio::time::sleep(Duration::from_secs(1)).await;
        Some(tried(0))
    }
    let _isolation = isolate();
    let results = futures_util::future::join_all((0..50).map(|_| find())).await;
    assert_eq!((results, loads()), (vec![Some(tried(0)); 50], 1));
}

#[test]
fn only_the_failed_id_of_a_batch_loads_again_in_any_process() {
    /// Each value says how many ids its run was asked for.
    #[stampede_cached(ttl = "1h", distributed, batch = ids)]
    async fn many(ids: Vec<u32>) -> Result<HashMap<u32, Result<usize, usize>>, String> {
        let result = |id| tried(id).map(|_| ids.len()).map_err(|_| ids.len());
        Ok(ids.iter().map(|id| (*id, result(*id))).collect())
    }
    let (_redis, first, second) = pair();
    for (process, asked) in [(&first, 2), (&first, 1), (&second, 1)] {
        let found = process.run(async { many(vec![0, 1]).await });
        assert_eq!(found, Ok([(0, Err(asked)), (1, Ok(2))].into()));
    }
}
