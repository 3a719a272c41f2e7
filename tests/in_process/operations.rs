//! The methods of `Call`, on a key with no race. `invalidation` has the races.

use crate::support::*;

cached!(get, ttl = "1s", stale = "1m");

#[tokio::test(start_paused = true)]
async fn peek_gives_only_a_fresh_value_and_never_loads_or_waits() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    assert_eq!(get(origin, 1).peek().await, None);
    let first = start(get(origin, 1)).await;
    assert_eq!(timed(get(origin, 1).peek()).await, (None, ms(0)));
    first.await.unwrap();
    assert_eq!(get(origin, 1).peek().await, Some(1));
    sleep(secs(2)).await;
    assert_eq!(get(origin, 1).peek().await, None);
    sleep(secs(1)).await;
    assert_eq!(origin.loads(), 1);
}

#[tokio::test(start_paused = true)]
async fn set_stores_a_value_for_a_whole_ttl() {
    let _guard = isolate();
    let origin = Origin::instant();
    get(origin, 1).set(70).await.unwrap();
    sleep(ms(900)).await;
    get(origin, 1).set(77).await.unwrap();
    sleep(ms(999)).await;
    assert_eq!(
        served(get(origin, 1).detailed()).await,
        (Ok(77), Source::Memory)
    );
    sleep(ms(2)).await;
    assert_eq!(
        served(get(origin, 1).detailed()).await,
        (Ok(77), Source::Stale)
    );
}

#[tokio::test(start_paused = true)]
async fn set_obeys_ttl_for() {
    cached!(get, ttl = "1m", ttl_for = |value| secs(u64::from(*value)));
    let _guard = isolate();
    let origin = Origin::instant();
    get(origin, 1).set(5).await.unwrap();
    get(origin, 2).set(50).await.unwrap();
    get(origin, 2).set(0).await.unwrap();
    assert_eq!(
        (get(origin, 1).peek().await, get(origin, 2).peek().await),
        (Some(5), None)
    );
    sleep(secs(6)).await;
    assert_eq!(get(origin, 1).peek().await, None);
}

#[tokio::test(start_paused = true)]
async fn invalidate_removes_one_key_with_its_stale_copy() {
    cached!(get, ttl = "1s", stale = "1m", stale_if_error = "1m");
    let _guard = isolate();
    let origin = Origin::instant();
    herd(2, |id| get(origin, id)).await;
    sleep(secs(2)).await;
    origin.fail(Failure::Down);
    get(origin, 0).invalidate().await.unwrap();
    get(origin, 404).invalidate().await.unwrap();
    assert_eq!(get(origin, 0).await, Err(Failure::Down));
    assert_eq!(get(origin, 1).await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn invalidate_all_empties_one_function() {
    cached!(other, ttl = "1m");
    let _guard = isolate();
    let origin = Origin::instant();
    other(origin, 1).await.unwrap();
    herd(100, |id| get(origin, id)).await;
    get(origin, 404).invalidate_all().await.unwrap();
    assert_all(
        herd(100, |id| get(origin, id).detailed().map(|(_, o)| o.source)).await,
        Source::Loaded,
    );
    assert_eq!(other(origin, 1).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn invalidate_if_removes_only_a_value_that_matches_stale_or_fresh() {
    let _guard = isolate();
    let origin = Origin::instant();
    assert!(!get(origin, 1).invalidate_if(|_| true).await.unwrap());
    get(origin, 1).await.unwrap();
    assert!(
        !get(origin, 1)
            .invalidate_if(|value| *value == 2)
            .await
            .unwrap()
    );
    assert!(
        get(origin, 1)
            .invalidate_if(|value| *value == 1)
            .await
            .unwrap()
    );
    assert_eq!(get(origin, 1).await, Ok(2));
    sleep(secs(2)).await;
    assert!(
        get(origin, 1)
            .invalidate_if(|value| *value == 2)
            .await
            .unwrap()
    );
    assert_eq!(get(origin, 1).await, Ok(3));
}

#[tokio::test(start_paused = true)]
async fn five_hundred_callers_who_reject_one_token_cause_one_load() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let rejected = get(origin, 1).await.unwrap();
    let results = herd(500, |i| async move {
        // Some come before the new load, some during it and some after.
        sleep(ms(u64::from(i % 100))).await;
        get(origin, 1)
            .invalidate_if(|token| *token == rejected)
            .await
            .unwrap();
        get(origin, 1).await
    });
    assert_all(results.await, Ok(2));
    assert_eq!(origin.loads(), 2);
}

#[tokio::test(start_paused = true)]
async fn invalidate_if_leaves_a_running_refresh_alone() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    get(origin, 1).await.unwrap();
    let _refresh = start(get(origin, 1).refresh()).await;
    assert!(get(origin, 1).invalidate_if(|_| true).await.unwrap());
    assert_eq!(timed(get(origin, 1)).await, (Ok(2), ms(49)));
    assert_eq!(get(origin, 1).peek().await, Some(2));
}

#[tokio::test(start_paused = true)]
async fn others_get_the_old_value_while_refresh_loads() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    get(origin, 1).await.unwrap();
    let refresh = start(get(origin, 1).refresh()).await;
    assert_eq!(timed(get(origin, 1)).await, (Ok(1), ms(0)));
    assert_eq!(refresh.await, Ok(2));
    assert_eq!(get(origin, 1).await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn a_failed_refresh_returns_the_error_and_keeps_the_value() {
    cached!(get, ttl = "1m", stale_if_error = "1m", fallback = 99);
    let _guard = isolate();
    let origin = Origin::instant();
    get(origin, 1).await.unwrap();
    origin.fail(Failure::Down);
    assert_eq!(get(origin, 1).refresh().await, Err(Failure::Down));
    assert_eq!(get(origin, 1).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_herd_of_refreshes_shares_its_loads() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let results = herd(500, |_| get(origin, 1).refresh()).await;
    assert!(results.iter().all(Result::is_ok));
    assert!(origin.loads() < 50, "{}", origin.loads());
}

#[tokio::test(start_paused = true)]
async fn bypass_runs_the_body_and_touches_nothing() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    assert_eq!(get(origin, 1).bypass().await, Ok(1));
    let first = start(get(origin, 1)).await;
    assert_eq!(get(origin, 1).bypass().await, Ok(3));
    assert_eq!(first.await, Ok(2));
    assert_eq!(get(origin, 1).bypass().await, Ok(4));
    assert_eq!(get(origin, 1).await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn detailed_tells_the_source_and_the_age() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let call = || {
        get(origin, 1)
            .detailed()
            .map(|(_, outcome)| (outcome.source, outcome.age))
    };
    assert_eq!(
        tokio::join!(biased; call(), call()),
        ((Source::Loaded, ms(0)), (Source::Joined, ms(0)))
    );
    sleep(ms(300)).await;
    assert_eq!(call().await, (Source::Memory, ms(300)));
    sleep(secs(2)).await;
    assert_eq!(call().await, (Source::Stale, ms(2300)));
}

#[tokio::test(start_paused = true)]
async fn every_operation_works_on_a_plain_value_with_borrowed_arguments_in_a_spawned_task() {
    #[stampede_cached(ttl = "1m")]
    async fn shout(text: &str) -> String {
        text.to_uppercase()
    }
    let _guard = isolate();
    spawn(async {
        let text = String::from("hi");
        shout(&text).set("set".into()).await.unwrap();
        assert_eq!(shout(&text).peek().await.as_deref(), Some("set"));
        assert_eq!(shout(&text).bypass().await, "HI");
        assert_eq!(shout(&text).detailed().await.0, "set");
        assert_eq!(shout(&text).refresh().await, "HI");
        assert!(
            shout(&text)
                .invalidate_if(|value| value.len() == text.len())
                .await
                .unwrap()
        );
        shout(&text).invalidate().await.unwrap();
        shout(&text).invalidate_all().await.unwrap();
        assert_eq!(shout(&text).peek().await, None);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn invalidate_all_covers_every_instantiation_of_a_generic_function() {
    #[stampede_cached(ttl = "1m")]
    async fn width<const N: usize>() -> usize {
        N
    }
    let _guard = isolate();
    assert_eq!([width::<1>().await, width::<2>().await], [1, 2]);
    width::<1>().invalidate_all().await.unwrap();
    assert_eq!(
        [width::<1>().peek().await, width::<2>().peek().await],
        [None, None]
    );
}

#[tokio::test(start_paused = true)]
async fn a_call_that_timed_out_can_still_peek_and_set_under_its_tags() {
    cached!(spawned, ttl = "1h", tags = ["items"]);
    cached!(inline, ttl = "1h", tags = ["items"], inline);
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    for_each!(get in [spawned, inline] {
        let mut call = get(origin, 1);
        timeout(ms(10), &mut call).await.unwrap_err();
        assert_eq!(call.peek().await, None);
        call.set(77).await.unwrap();
        assert_eq!(call.peek().await, Some(77));
        stampede_cached::invalidate_tag("items").await.unwrap();
        assert_eq!(call.peek().await, None);
    });
}

#[tokio::test(start_paused = true)]
async fn refresh_and_bypass_refuse_a_call_that_is_under_way() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    let (mut first, mut joiner) = (get(origin, 1), get(origin, 1));
    timeout(ms(10), &mut first).await.unwrap_err();
    timeout(ms(10), &mut joiner).await.unwrap_err();
    for message in [
        panic_of(first.refresh()).await,
        panic_of(joiner.bypass()).await,
    ] {
        assert!(message.contains("call the function again"), "{message}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_generic_helper_must_spell_out_a_result() {
    use stampede_cached::{Call, Load};

    async fn hiding<R: Clone + Send + Sync + 'static>(call: Call<impl Load<Output = R>>) -> bool {
        call.peek().await.is_some()
    }
    async fn showing<T: Clone + Send + Sync + 'static, E>(
        call: Call<impl Load<Output = Result<T, E>>>,
    ) -> bool {
        call.peek().await.is_some()
    }
    let _guard = isolate();
    let origin = Origin::instant();
    let message = panic_of(hiding(get(origin, 1))).await;
    assert!(message.contains("Output = Result<T, E>"), "{message}");
    get(origin, 1).await.unwrap();
    assert!(showing(get(origin, 1)).await);
}
