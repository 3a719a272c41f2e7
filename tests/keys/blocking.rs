//! `Cache::blocking_get_with`, which behaves as a cached `fn` does.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use harness::wait_until;
use stampede_cached::{CacheBuilder, block_on, stats};

use crate::support::*;

type Numbers = Cache<u32, u32, String>;

fn builder(name: &str) -> CacheBuilder<u32, u32, String> {
    Numbers::builder(name).ttl(HOUR)
}

#[test]
fn threads_with_no_runtime_share_one_load_and_its_error() {
    let (cache, db) = (builder("threads").build().unwrap(), Table::new());
    for result in [Err("down".to_owned()), Ok(7)] {
        let load = || {
            db.read(0);
            wait_until("all have joined", || {
                let all = stats().into_iter().find(|it| it.name == "threads");
                all.unwrap().coalesced == 7 * u64::from(db.loads())
            });
            result.clone()
        };
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| assert_eq!(cache.blocking_get_with(1, load), result));
            }
        });
    }
    assert_eq!(cache.blocking_get_with(1, || unreachable!()), Ok(7));
    assert_eq!(db.loads(), 2);
}

#[test]
fn it_recurses_under_a_limit_of_one_and_is_invalidated_with_what_it_used() {
    fn fib(cache: &Numbers, n: u32) -> Result<u32, String> {
        cache.blocking_get_with(n, || match n {
            0 | 1 => Ok(n),
            _ => Ok(fib(cache, n - 1)? + fib(cache, n - 2)?),
        })
    }
    let cache = builder("fib").max_loads(1).build().unwrap();
    assert_eq!(fib(&cache, 30), Ok(832_040));
    block_on(cache.invalidate(&10)).unwrap();
    assert_eq!([9, 30].map(|n| block_on(cache.peek(&n))), [Some(34), None]);
}

#[test]
fn a_load_that_asks_for_its_own_key_panics_and_the_next_call_loads() {
    let cache = builder("cycle").build().unwrap();
    let cycle = || cache.blocking_get_with(1, || cache.blocking_get_with(1, || Ok(0)));
    let panic = catch_unwind(AssertUnwindSafe(cycle)).unwrap_err();
    assert!(
        panic
            .downcast_ref::<String>()
            .unwrap()
            .contains("awaits its own key")
    );
    assert_eq!(cache.blocking_get_with(1, || Ok(1)), Ok(1));
}

#[tokio::test(start_paused = true)]
async fn it_has_the_witnesses_stale_values_and_fallback_of_its_cache() {
    let _guard = isolate();
    let builder = Cache::<Query, u32, ()>::builder("options").ttl(HOUR);
    let cache = builder
        .stale_if_error(HOUR)
        .fallback(|_| 0)
        .build()
        .unwrap();
    let get = |tenant, result| cache.blocking_get_with(query(tenant), || result);
    assert_eq!([get(1, Ok(1)), get(2, Ok(2))], [Ok(1), Ok(2)]);
    tokio::time::advance(HOUR).await;
    assert_eq!([get(1, Err(())), get(3, Err(()))], [Ok(1), Ok(0)]);
}

#[tokio::test(start_paused = true)]
async fn it_does_not_wait_for_a_task_on_the_thread_that_it_blocks() {
    let _guard = isolate();
    let cache = builder("mixed").on_timeout("wait").build().unwrap();
    let slow = cache.get_or_load(1, || async {
        tokio::time::sleep(HOUR).await;
        Ok(1)
    });
    let blocking = async { cache.blocking_get_with(1, || Ok(2)) };
    assert_eq!(tokio::join!(biased; slow, blocking).1, Ok(2));
}

#[tokio::test]
async fn on_another_thread_it_joins_an_async_load() {
    let _guard = isolate();
    let cache = builder("joined").build().unwrap();
    let (clone, mut joined) = (cache.clone(), None);
    let first = cache.get_with(1, async {
        let blocking = move || clone.blocking_get_with(1, || Ok(2));
        joined = Some(tokio::task::spawn_blocking(blocking));
        wait_until("it has joined", || stats()[0].coalesced == 1);
        Ok(1)
    });
    assert_eq!(first.await, Ok(1));
    assert_eq!(joined.unwrap().await.unwrap(), Ok(1));
}
