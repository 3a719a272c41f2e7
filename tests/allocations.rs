//! What the allocator sees: nothing on a hit, and a flat line under churn. One test needs Redis.
//!
//! This is a binary of its own because `allocation_counter` replaces the global allocator. It
//! counts per thread, so the tests do not disturb each other.

use std::hint::black_box;

use allocation_counter::measure;
use futures_util::FutureExt;
use stampede_cached::{Cache, stampede_cached};
use tokio::runtime::{Builder, Runtime};

fn runtime() -> Runtime {
    Builder::new_current_thread()
        .enable_all()
        .start_paused(true)
        .build()
        .unwrap()
}

/// Loads the key of `call`, then checks that 100 hits are answered at once and allocate nothing.
#[track_caller]
fn assert_hits_are_free<F: Future>(call: impl Fn() -> F) {
    let runtime = runtime();
    let _context = runtime.enter();
    let hit = || black_box(call().now_or_never()).expect("a hit does not wait");
    assert!(
        measure(|| drop(runtime.block_on(call()))).count_total > 0,
        "a miss allocates"
    );
    // A thread's first hit may set up its own counters.
    hit();
    assert_eq!(
        measure(|| (0..100).for_each(|_| drop(hit()))).count_total,
        0
    );
}

#[test]
fn a_hit_on_a_number_allocates_nothing() {
    #[stampede_cached(ttl = "1h")]
    async fn plain(id: u64) -> u64 {
        id
    }
    #[stampede_cached(ttl = "1h")]
    async fn fallible(id: u64) -> anyhow::Result<Option<u64>> {
        Ok(Some(id))
    }
    assert_hits_are_free(|| plain(1));
    assert_hits_are_free(|| fallible(1));
    assert_hits_are_free(|| plain(2).detailed());
}

#[test]
fn a_hit_on_text_of_any_length_allocates_nothing() {
    #[stampede_cached(ttl = "1h")]
    async fn length(text: &str, suffix: Option<&str>) -> usize {
        text.len() + suffix.map_or(0, str::len)
    }
    for len in [0, 24, 63, 64, 65, 200, 1000, 20_000] {
        let text = "x".repeat(len);
        assert_hits_are_free(|| length(&text, Some("é")));
    }
}

#[test]
fn a_hit_allocates_nothing_under_any_strategy() {
    #[stampede_cached(ttl = "1h", strategy = "xfetch", jitter = 0.1)]
    async fn xfetch(id: u64) -> u64 {
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        id
    }
    #[stampede_cached(ttl = "1h", strategy = "swr", max_loads = 1)]
    async fn swr(id: u64) -> u64 {
        id
    }
    #[stampede_cached(ttl = "1h", strategy = "lock")]
    async fn lock(id: u64) -> u64 {
        id
    }
    #[stampede_cached(ttl = "1h", inline)]
    async fn inline(id: u64) -> u64 {
        id
    }
    assert_hits_are_free(|| xfetch(1));
    assert_hits_are_free(|| swr(1));
    assert_hits_are_free(|| lock(1));
    assert_hits_are_free(|| inline(1));
}

#[test]
fn a_hit_builds_no_tags_no_fallback_and_no_copy_of_self() {
    #[derive(Clone)]
    struct Shop(String);
    impl Shop {
        #[stampede_cached(
            ttl = "1h",
            key = (&self.0, id),
            tags = [format!("product:{id}")],
            fallback = self.0.to_uppercase().len()
        )]
        async fn stock(&self, id: usize) -> Result<usize, String> {
            Ok(self.0.len() + id)
        }
    }
    let shop = Shop("acme".into());
    assert_hits_are_free(|| shop.stock(1));
}

#[test]
fn a_hit_on_a_secret_or_generic_key_allocates_nothing() {
    #[stampede_cached(ttl = "1h", secret(token))]
    async fn user(token: &str) -> usize {
        token.len()
    }
    #[stampede_cached(ttl = "1h")]
    async fn size<T: serde::Serialize + Send + 'static>(value: T) -> usize {
        size_of_val(&value)
    }
    assert_hits_are_free(|| user("hunter2"));
    assert_hits_are_free(|| size((1u8, [2u64; 3])));
}

#[test]
fn a_bodys_first_few_hits_allocate_nothing() {
    #[stampede_cached(ttl = "1h")]
    fn part(id: u64) -> u64 {
        id
    }
    #[stampede_cached(ttl = "1h")]
    fn allocations_of_whole() -> u64 {
        measure(|| (0..4).for_each(|id| assert_eq!(part(id), id))).count_total
    }
    let runtime = runtime();
    let _context = runtime.enter();
    (0..8).for_each(|call| _ = part(call % 4));
    assert_eq!(allocations_of_whole(), 0);
}

#[test]
fn a_hit_in_a_cache_allocates_nothing() {
    let builder = Cache::<u64, u64, String>::builder("numbers");
    let cache = builder
        .ttl(std::time::Duration::from_secs(3600))
        .build()
        .unwrap();
    assert_hits_are_free(|| cache.get_or_load(1, || async { Ok(1) }));
}

#[test]
fn a_synchronous_hit_allocates_nothing() {
    #[stampede_cached(ttl = "1h")]
    fn double(id: u64) -> u64 {
        id * 2
    }
    assert_hits_are_free(|| async { double(1) });
}

#[test]
fn a_hit_with_dependencies_or_within_a_body_allocates_nothing() {
    #[stampede_cached(ttl = "1h")]
    async fn part(id: u64) -> u64 {
        id
    }
    #[stampede_cached(ttl = "1h")]
    async fn whole(id: u64) -> u64 {
        part(id).await
    }
    #[stampede_cached(ttl = "1h")]
    async fn allocations_within() -> u64 {
        let hits = || {
            assert_eq!(part(1).now_or_never(), Some(1));
            assert_eq!(whole(1).now_or_never(), Some(1));
        };
        // The body's first use of a value is recorded.
        hits();
        measure(|| (0..100).for_each(|_| hits())).count_total
    }
    assert_hits_are_free(|| whole(1));
    let within = async {
        whole(1).await;
        allocations_within().await
    };
    assert_eq!(runtime().block_on(within), 0);
}

#[test]
fn memory_stays_flat_under_ten_times_the_capacity_in_keys_from_many_threads() {
    const CAPACITY: u64 = 1000;
    const THREADS: u64 = 4;
    #[stampede_cached(ttl = "1h", capacity = 1000, error_ttl = "1h", tags = [format!("row:{id}")])]
    async fn row(id: u64) -> Result<Vec<u8>, u64> {
        if id.is_multiple_of(10) {
            Err(id)
        } else {
            Ok(vec![0; 256])
        }
    }
    // The bytes that one round of new keys leaves allocated, over all its threads.
    let growth = |round: u64| -> i64 {
        let churn = move |thread| {
            let keys = (0..10 * CAPACITY / THREADS).map(|i| round << 32 | (i * THREADS + thread));
            measure(|| {
                let runtime = runtime();
                keys.for_each(|id| drop(runtime.block_on(row(id))));
            })
        };
        let threads =
            Vec::from_iter((0..THREADS).map(|thread| std::thread::spawn(move || churn(thread))));
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap().bytes_current)
            .sum()
    };
    let full = growth(0);
    assert!(
        (200 * CAPACITY..2000 * CAPACITY).contains(&full.unsigned_abs()),
        "{full}"
    );
    let later: i64 = (1..=5).map(growth).sum();
    assert!(
        later < full / 2,
        "{full} bytes when full, and {later} more after 50,000 keys"
    );
}

/// What the Redis thread frees is not seen here, so this counts each request as if all were queued.
#[cfg(feature = "redis")]
#[test]
fn distributed_loads_at_once_take_twice_their_size() {
    use harness::{Deployment, PATIENCE, Redis};

    const LOADS: usize = 100;
    const SIZE: usize = 200_000;
    static ALL_LOADING: std::sync::LazyLock<tokio::sync::Barrier> =
        std::sync::LazyLock::new(|| tokio::sync::Barrier::new(LOADS));
    #[stampede_cached(ttl = "1h", distributed)]
    async fn page(id: usize) -> std::sync::Arc<(usize, String)> {
        ALL_LOADING.wait().await;
        (id, "x".repeat(SIZE)).into()
    }
    let redis = Redis::start();
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let _isolation = runtime.block_on(async { stampede_cached::testing::isolate() });
    let config = stampede_cached::Config::new().redis(redis.url());
    runtime
        .block_on(config.timeout(PATIENCE).install())
        .unwrap();
    let load_all = async { futures_util::future::join_all((0..LOADS).map(page)).await };
    let peak = measure(|| drop(runtime.block_on(load_all))).bytes_max;
    assert_eq!(redis.keys("*page*").len(), LOADS);
    let times = peak as f64 / (LOADS * SIZE) as f64;
    assert!(times < 2.1, "{times}");
}
