//! `Cache`: the same engine without the attribute. Each builder method reaches its option.

use stampede_cached::{Cache, CacheBuilder};

use crate::support::*;

type Numbers = Cache<u32, u32, Failure>;

fn builder() -> CacheBuilder<u32, u32, Failure> {
    Cache::builder("numbers").ttl(secs(1))
}

fn get(
    cache: &Numbers,
    origin: Origin,
    id: u32,
) -> impl Future<Output = Result<u32, Failure>> + use<> {
    let cache = cache.clone();
    async move { cache.get_or_load(id, move || origin.read()).await }
}

#[tokio::test(start_paused = true)]
async fn clones_share_one_load_its_failure_and_its_value_until_the_ttl() {
    let _guard = isolate();
    let (cache, origin) = (builder().build().unwrap(), Origin::taking(ms(50)));
    origin.fail(Failure::Down);
    assert_all(
        herd(1000, |_| get(&cache, origin, 1)).await,
        Err(Failure::Down),
    );
    origin.recover();
    assert_all(herd(1000, |_| get(&cache, origin, 1)).await, Ok(2));
    sleep(ms(999)).await;
    assert_eq!(get(&cache, origin, 1).await, Ok(2));
    sleep(ms(2)).await;
    assert_eq!(get(&cache, origin, 1).await, Ok(3));
    assert_eq!(
        (only_stats().name.as_str(), only_stats().loads),
        ("numbers", 3)
    );
}

#[tokio::test(start_paused = true)]
async fn keys_are_peeked_set_and_invalidated_without_a_loader() {
    let _guard = isolate();
    let (cache, origin) = (builder().build().unwrap(), Origin::taking(ms(50)));
    let overruled = start(get(&cache, origin, 1)).await;
    cache.set(1, 10).await.unwrap();
    cache.set(2, 20).await.unwrap();
    assert_eq!((overruled.await, cache.peek(&1).await), (Ok(1), Some(10)));
    cache.invalidate(&1).await.unwrap();
    assert_eq!(
        (cache.peek(&1).await, cache.peek(&2).await),
        (None, Some(20))
    );
    cache.invalidate_all().await.unwrap();
    assert_eq!(cache.peek(&2).await, None);
}

#[tokio::test(start_paused = true)]
async fn get_or_load_is_a_call_with_all_its_methods() {
    let _guard = isolate();
    let (cache, origin) = (builder().build().unwrap(), Origin::instant());
    let call = || cache.get_or_load(42, move || origin.read());
    assert_eq!(call().key(), "numbers(42)");
    assert_eq!(served(call().detailed()).await, (Ok(1), Source::Loaded));
    assert_eq!(
        (call().refresh().await, call().bypass().await),
        (Ok(2), Ok(3))
    );
    assert_eq!(call().peek().await, Some(2));
    assert!(call().invalidate_if(|value| *value == 2).await.unwrap());
    assert_eq!(cache.peek(&42).await, None);
}

#[tokio::test(start_paused = true)]
async fn two_caches_may_share_a_name_and_keep_their_own_entries() {
    let _guard = isolate();
    let (a, b) = (
        builder().build().unwrap(),
        builder().version(2).build().unwrap(),
    );
    let origin = Origin::instant();
    assert_eq!(
        [get(&a, origin, 1).await, get(&b, origin, 1).await],
        [Ok(1), Ok(2)]
    );
    assert_eq!((a.peek(&1).await, b.peek(&1).await), (Some(1), Some(2)));
}

#[tokio::test(start_paused = true)]
async fn a_dropped_cache_frees_its_values_and_leaves_the_stats() {
    let _guard = isolate();
    let value = Arc::new(());
    let cache: Cache<u32, Arc<()>, Failure> =
        Cache::builder("brief").ttl(secs(3600)).build().unwrap();
    cache.set(1, value.clone()).await.unwrap();
    drop(cache);
    sleep(secs(10)).await;
    assert_eq!(
        (Arc::strong_count(&value), stampede_cached::stats().len()),
        (1, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn strategies_refresh_in_the_background() {
    let _guard = isolate();
    for (builder, age, source) in [
        (builder().strategy("swr"), ms(1500), Source::Stale),
        (builder().stale(secs(10)), secs(10), Source::Stale),
        (
            builder().strategy("xfetch").beta(1e6),
            ms(1),
            Source::Memory,
        ),
    ] {
        let (cache, origin) = (builder.build().unwrap(), Origin::taking(ms(50)));
        get(&cache, origin, 1).await.unwrap();
        sleep(age).await;
        assert_eq!(
            served(cache.get_or_load(1, move || origin.read()).detailed()).await,
            (Ok(1), source)
        );
        sleep(ms(51)).await;
        assert_eq!(cache.peek(&1).await, Some(2));
    }
}

#[tokio::test(start_paused = true)]
async fn jitter_ttl_for_weights_and_tags_each_decide_what_stays() {
    let _guard = isolate();
    for (builder, expected) in [
        (builder(), 100..=100),
        (builder().jitter(0.5), 30..=70),
        (
            builder().ttl_for(|value| if *value > 10 { secs(1) } else { ms(1) }),
            90..=90,
        ),
        (builder().capacity(20), 20..=20),
        (builder().capacity(20).weigher(|_| 4), 5..=5),
        (
            builder().tags(|id| vec![format!("rest:{}", id % 4)]),
            75..=75,
        ),
    ] {
        let (cache, origin) = (builder.build().unwrap(), Origin::instant());
        herd(100, |id| get(&cache, origin, id)).await;
        stampede_cached::invalidate_tag("rest:0").await.unwrap();
        sleep(ms(999)).await;
        let mut kept = 0;
        for id in 0..100 {
            kept += usize::from(cache.peek(&id).await.is_some());
        }
        assert!(expected.contains(&kept), "{kept} is not in {expected:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn none_ttl_applies_to_none() {
    let _guard = isolate();
    let builder = Cache::<u32, Option<u32>, Failure>::builder("found");
    let cache = builder.ttl(secs(60)).none_ttl(secs(1)).build().unwrap();
    cache.set(1, None).await.unwrap();
    cache.set(2, Some(2)).await.unwrap();
    assert_eq!(cache.peek(&1).await, Some(None));
    sleep(secs(2)).await;
    assert_eq!(
        (cache.peek(&1).await, cache.peek(&2).await),
        (None, Some(Some(2)))
    );
}

#[tokio::test(start_paused = true)]
async fn the_failure_and_timeout_options_decide_what_a_slow_failure_becomes() {
    let _guard = isolate();
    let impatient = || builder().wait_timeout(secs(1));
    for (builder, expected) in [
        (builder(), (Err(Failure::Down), secs(5))),
        (builder().stale_if_error(secs(60)), (Ok(1), secs(5))),
        (builder().fallback(|id| id + 90), (Ok(97), secs(5))),
        (
            builder().fallback(|_| 0).transient(|_| false),
            (Err(Failure::Down), secs(5)),
        ),
        (
            impatient().on_timeout("wait"),
            (Err(Failure::Down), secs(5)),
        ),
        (
            impatient().on_timeout("error").timeout_error(Failure::from),
            (Err(Failure::WaitTimeout), secs(1)),
        ),
        (
            builder().load_timeout(secs(2)).timeout_error(Failure::from),
            (Err(Failure::LoadTimeout), secs(2)),
        ),
    ] {
        let (cache, origin) = (builder.build().unwrap(), Origin::instant());
        get(&cache, origin, 7).await.unwrap();
        sleep(secs(2)).await;
        origin.set_latency(secs(5));
        origin.fail(Failure::Down);
        assert_all(herd(3, |_| timed(get(&cache, origin, 7))).await, expected);
        assert_eq!(origin.loads(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn max_loads_and_error_ttl_spare_the_origin() {
    let _guard = isolate();
    let cache = builder().max_loads(2).error_ttl(secs(60)).build().unwrap();
    let origin = Origin::taking(ms(50));
    origin.fail(Failure::Down);
    for _ in 0..2 {
        assert_all(
            herd(10, |id| get(&cache, origin, id)).await,
            Err(Failure::Down),
        );
    }
    assert_eq!((origin.loads(), origin.peak()), (10, 2));
}
