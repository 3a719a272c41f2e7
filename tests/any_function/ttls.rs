//! `ttl = "forever"`, and a ttl that reads an argument.

use std::collections::BTreeMap;

use stampede_cached::Cache;

use crate::support::*;
use crate::threads::Runs;

#[stampede_cached(ttl = ttl, key = id)]
async fn get(origin: Origin, id: u32, ttl: Duration) -> u32 {
    let _ = (id, ttl);
    origin.value().await
}

#[tokio::test(start_paused = true)]
async fn forever_ends_only_by_capacity_or_an_invalidation() {
    cached!(plain, ttl = "forever", capacity = 100);
    cached!(
        early,
        ttl = "forever",
        capacity = 100,
        jitter = 0.5,
        strategy = "xfetch"
    );
    cached!(stale, ttl = "forever", capacity = 100, strategy = "swr");
    let _guard = isolate();
    for_each!(get in [plain, early, stale] {
        let origin = Origin::taking(ms(50));
        get(origin, 0).await.unwrap();
        sleep(FOREVER).await;
        assert_eq!(served(get(origin, 0).detailed()).await, (Ok(1), Source::Memory));
        get(origin, 0).invalidate().await.unwrap();
        // Past the replica lag, or the new value would end with that.
        sleep(ms(5000)).await;
        assert_eq!(get(origin, 0).await, Ok(2));
        herd(1000, |id| get(origin, id)).await;
    });
    assert!(stampede_cached::stats().iter().all(|s| s.entries == 100));
}

#[tokio::test(start_paused = true)]
async fn each_load_has_the_ttl_of_the_call_that_started_it() {
    let _guard = isolate();
    let origin = Origin::instant();
    assert_eq!(get(origin, 1, secs(10)).await, 1);
    assert_eq!(get(origin, 2, secs(100)).await, 2);
    sleep(secs(9)).await;
    assert_eq!(get(origin, 1, secs(1)).await, 1);
    sleep(secs(1)).await;
    assert_eq!(get(origin, 1, secs(100)).await, 3);
    assert_eq!(get(origin, 2, secs(1)).await, 2);
    assert_eq!(get(origin, 2, secs(1)).refresh().await, 4);
    sleep(secs(1)).await;
    assert_eq!(get(origin, 2, secs(1)).peek().await, None);
    assert_eq!(get(origin, 1, secs(1)).peek().await, Some(3));
}

#[tokio::test(start_paused = true)]
async fn it_is_evaluated_once_for_a_load_and_never_for_a_hit() {
    struct Client(Runs);
    impl Client {
        #[stampede_cached(ttl = secs(self.0.next().into()), stale = "1h", inline, skip(self))]
        async fn get(&self) {}
    }
    let _guard = isolate();
    let client = Client(Runs::new());
    for loads in 1..4 {
        join_all((0..10).map(|_| client.get())).await;
        assert_eq!(client.0.count(), loads);
        sleep(secs(loads.into())).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_background_refresh_takes_the_ttl_of_the_call_that_drew_it() {
    #[derive(Clone)]
    struct Client {
        ttl: Duration,
        origin: Origin,
    }
    impl Client {
        #[stampede_cached(ttl = self.ttl, stale = "1h", skip(self))]
        async fn get(&self) -> u32 {
            self.origin.value().await
        }
    }
    let _guard = isolate();
    let origin = Origin::instant();
    let [brief, long] = [secs(1), secs(100)].map(|ttl| Client { ttl, origin });
    brief.get().await;
    sleep(secs(1)).await;
    assert_eq!(long.get().await, 1);
    sleep(secs(99)).await;
    assert_eq!(brief.get().peek().await, Some(2));
}

#[tokio::test(start_paused = true)]
async fn zero_stores_nothing_and_still_shares_the_load() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    assert_all(herd(10, |_| get(origin, 1, Duration::ZERO)).await, 1);
    assert_eq!(only_stats().entries, 0);

    let cache = Cache::builder("zero").ttl(Duration::ZERO).stale(secs(60));
    let cache: Cache<u32, u32, Failure> = cache.build().unwrap();
    for load in [2, 3] {
        let calls = (0..10).map(|_| cache.get_with(1, origin.read()));
        assert_all(join_all(calls).await, Ok(load));
    }
    cache.set(1, 9).await.unwrap();
    assert_eq!(cache.peek(&1).await, None);
}

#[tokio::test(start_paused = true)]
async fn set_takes_the_ttl_of_its_call_or_handle() {
    #[stampede_cached(ttl = secs(seconds), handle = timed_key)]
    async fn timed(seconds: u64) -> u64 {
        seconds
    }
    let _guard = isolate();
    timed(10).set(7).await.unwrap();
    timed_key(20).set(8).await.unwrap();
    timed_key(0).set(9).await.unwrap();
    let peek = || join_all([0, 10, 20].map(|seconds| timed_key(seconds).peek()));
    for expected in [[None, Some(7), Some(8)], [None, None, Some(8)], [None; 3]] {
        assert_eq!(peek().await, expected);
        sleep(secs(10)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_handle_lacks_what_only_the_ttl_reads_and_its_set_then_removes() {
    #[derive(Clone)]
    struct Users(Duration);
    impl Users {
        #[stampede_cached(ttl = self.0, skip(self), handle = name_key)]
        async fn name(&self, id: u32) -> u32 {
            id
        }
    }
    let _guard = isolate();
    let users = Users(secs(60));
    join_all([users.name(1), users.name(2)]).await;
    assert_eq!(Users::name_key(1).peek().await, Some(1));
    Users::name_key(1).invalidate().await.unwrap();
    Users::name_key(2).set(9).await.unwrap();
    assert_eq!(only_stats().entries, 0);
}

/// With "swr" and no `stale`, a ttl that was taken to read an argument would not compile.
#[tokio::test(start_paused = true)]
async fn a_function_or_an_inner_binding_with_an_arguments_name_is_no_argument() {
    fn setting() -> Option<u64> {
        Some(10)
    }
    macro_rules! same {
        ($value:expr) => {
            $value
        };
    }
    macro_rules! check {
        ($($name:ident $n:ident: $strategy:literal, $ttl:expr;)*) => {$({
            #[stampede_cached(name = stringify!($name), ttl = $ttl, strategy = $strategy)]
            async fn $name($n: Option<u64>) {
                let _ = $n;
            }
            $name(Some(10)).await;
            sleep(secs(9)).await;
            assert!($name(Some(10)).peek().await.is_some());
            sleep(secs(1)).await;
            assert!($name(Some(10)).peek().await.is_none());
        })*};
    }
    let _guard = isolate();
    check! {
        callee setting: "swr", secs(setting().unwrap());
        in_a_macro setting: "swr", secs(same!(setting()).unwrap());
        closure n: "swr", setting().map_or(FOREVER, |n| secs(n + 1) - secs(1));
        local n: "swr", { let n = setting(); secs(n.unwrap()) };
        arm n: "swr", match setting() { Some(n) if n > 0 => secs(n), _ => FOREVER };
        chain n: "swr", if let Some(n) = setting() && n > 0 { secs(n) } else { FOREVER };
        scrutinee n: "singleflight", match n { Some(n) if n > 0 => secs(n), _ => FOREVER };
        initialiser n: "singleflight", { let n = n.unwrap(); secs(n) };
        argument_in_a_macro n: "singleflight", secs(same!(n).unwrap());
    }
}

#[tokio::test(start_paused = true)]
async fn jitter_none_ttl_and_ttl_for_apply_to_it() {
    #[stampede_cached(ttl = ttl, jitter = 0.1, none_ttl = "1s", ttl_for = |_| secs(500))]
    async fn find(id: u32, ttl: Duration) -> Option<u32> {
        (id > 0).then_some(id)
    }
    let _guard = isolate();
    herd(100, |id| find(id, secs(100))).await;
    find(1, FOREVER).await;
    let mut left = Vec::new();
    for wait in [5, 95, 15, 400] {
        sleep(secs(wait)).await;
        left.push(only_stats().entries);
    }
    assert!(matches!(left[..], [100, 20..80, 1, 0]), "{left:?}");
}

#[tokio::test(start_paused = true)]
async fn each_id_of_a_batch_has_its_own_also_in_a_merged_run() {
    #[stampede_cached(
        ttl = secs(scale * ids[0]), batch = ids, merge = 100, max_loads = 1, skip(origin, scale)
    )]
    async fn many(origin: Origin, scale: u64, ids: &[u64]) -> BTreeMap<u64, u32> {
        let load = origin.value().await;
        ids.iter().map(|id| (*id, load)).collect()
    }
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let calls = [(1, &[0][..]), (10, &[1, 2]), (100, &[3])];
    join_all(calls.map(|(scale, ids)| many(origin, scale, ids))).await;
    assert_eq!(origin.loads(), 2);
    for (wait, left) in [(5, 3), (10, 2), (10, 1), (270, 1), (10, 0)] {
        sleep(secs(wait)).await;
        assert_eq!(only_stats().entries, left);
    }
}
