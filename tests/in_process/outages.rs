//! A failing origin: `stale_if_error`, `fallback`, `transient` and `error_ttl`.

use crate::support::*;

/// An origin that has answered `call` once, and has failed since.
async fn down_after<F: Future>(call: impl Fn(Origin, u32) -> F) -> Origin {
    let origin = Origin::taking(ms(50));
    call(origin, 1).await;
    origin.fail(Failure::Down);
    origin
}

cached!(resilient, ttl = "1s", stale_if_error = "10s");

#[tokio::test(start_paused = true)]
async fn an_old_value_stands_in_for_a_failed_load() {
    cached!(inline, ttl = "1s", stale_if_error = "10s", inline);
    let _guard = isolate();
    for_each!(get in [resilient, inline] {
        let origin = down_after(get).await;
        sleep(secs(2)).await;
        for (result, outcome) in herd(100, |_| get(origin, 1).detailed()).await {
            assert_eq!((result, outcome.source, outcome.age), (Ok(1), Source::Stale, ms(2050)));
        }
        assert_eq!(origin.loads(), 2);
    });
}

#[tokio::test(start_paused = true)]
async fn stale_if_error_serves_nothing_old_while_the_origin_is_well() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    resilient(origin, 1).await.unwrap();
    sleep(secs(2)).await;
    assert_eq!(resilient(origin, 1).peek().await, None);
    assert_eq!(resilient(origin, 1).await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn failures_never_extend_stale_if_error() {
    let _guard = isolate();
    let origin = down_after(resilient).await;
    let loaded = Instant::now();
    while resilient(origin, 1).await == Ok(1) {
        assert!(loaded.elapsed() <= secs(11));
        sleep(ms(100)).await;
    }
    assert!(loaded.elapsed() >= secs(11));
}

#[tokio::test(start_paused = true)]
async fn a_value_that_grows_too_old_during_the_load_does_not_stand_in() {
    let _guard = isolate();
    let origin = down_after(resilient).await;
    sleep(secs(11) - ms(10)).await;
    assert_eq!(resilient(origin, 1).await, Err(Failure::Down));
}

#[tokio::test(start_paused = true)]
async fn a_fallback_is_served_but_not_stored() {
    cached!(get, ttl = "1m", fallback = 99);
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    origin.fail(Failure::Down);
    assert_all(
        herd(100, |_| served(get(origin, 1).detailed())).await,
        (Ok(99), Source::Fallback),
    );
    assert_eq!(get(origin, 1).peek().await, None);
    origin.recover();
    assert_eq!(get(origin, 1).await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn a_stale_value_goes_before_the_fallback() {
    cached!(get, ttl = "1s", stale_if_error = "10s", fallback = 99);
    let _guard = isolate();
    let origin = down_after(get).await;
    sleep(secs(2)).await;
    assert_eq!(get(origin, 1).await, Ok(1));
    sleep(secs(10)).await;
    assert_eq!(get(origin, 1).await, Ok(99));
}

#[tokio::test(start_paused = true)]
async fn each_callers_fallback_reads_its_own_arguments_and_self() {
    #[derive(Clone)]
    struct Greeter(Origin, &'static str);
    impl Greeter {
        #[stampede_cached(ttl = "1m", key = (), fallback = format!("{} {name}{mark}", self.1))]
        async fn greet(&self, name: &str, mark: String) -> Result<String, Failure> {
            Ok(format!("{} {name}{mark}", self.0.read().await?))
        }
    }
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    origin.fail(Failure::Down);
    let (hello, hi) = (Greeter(origin, "hello"), Greeter(origin, "hi"));
    let results = tokio::join!(hello.greet("Ann", "!".into()), hi.greet("Bo", "?".into()));
    assert_eq!(results, (Ok("hello Ann!".into()), Ok("hi Bo?".into())));
    assert_eq!(origin.loads(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_fallback_is_evaluated_only_when_it_is_needed() {
    fn costly() -> u32 {
        panic!("the fallback was evaluated")
    }
    cached!(get, ttl = "1m", fallback = costly());
    let _guard = isolate();
    let origin = Origin::instant();
    assert_eq!([get(origin, 1).await, get(origin, 1).await], [Ok(1), Ok(1)]);
}

cached!(
    picky,
    ttl = "1s",
    stale = "5s",
    stale_if_error = "1m",
    fallback = 99,
    transient = |failure| *failure == Failure::Down
);

#[tokio::test(start_paused = true)]
async fn an_error_that_is_not_transient_reaches_the_callers_and_removes_the_old_value() {
    let _guard = isolate();
    let origin = down_after(picky).await;
    sleep(secs(10)).await;
    assert_eq!(picky(origin, 1).await, Ok(1));
    origin.fail(Failure::Forbidden);
    assert_all(
        herd(10, |_| picky(origin, 1)).await,
        Err(Failure::Forbidden),
    );
    origin.fail(Failure::Down);
    assert_eq!(picky(origin, 1).await, Ok(99));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_whose_error_is_not_transient_ends_the_old_value() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    herd(2, |id| picky(origin, id)).await;
    origin.fail(Failure::Forbidden);

    assert_eq!(picky(origin, 0).refresh().await, Err(Failure::Forbidden));
    assert_eq!(picky(origin, 0).await, Err(Failure::Forbidden));

    sleep(secs(1)).await;
    assert_eq!(picky(origin, 1).detailed().await.1.source, Source::Stale);
    sleep(ms(51)).await;
    assert_eq!(picky(origin, 1).await, Err(Failure::Forbidden));
}

cached!(patient, ttl = "1m", error_ttl = "2s");

#[tokio::test(start_paused = true)]
async fn error_ttl_repeats_a_failure_with_no_new_load() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    origin.fail(Failure::Down);
    assert_eq!(patient(origin, 1).await, Err(Failure::Down));
    origin.recover();
    sleep(ms(1999)).await;
    assert_eq!(timed(patient(origin, 1)).await, (Err(Failure::Down), ms(0)));
    sleep(ms(2)).await;
    assert_eq!(patient(origin, 1).await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn a_remembered_failure_gives_way_to_any_operation_and_spares_other_keys() {
    let _guard = isolate();
    let origin = Origin::instant();
    origin.fail(Failure::Down);
    herd(4, |id| patient(origin, id)).await;
    origin.recover();
    assert_eq!(patient(origin, 9).await, Ok(5));

    patient(origin, 0).invalidate().await.unwrap();
    assert_eq!(patient(origin, 0).await, Ok(6));
    patient(origin, 1).set(77).await.unwrap();
    assert_eq!(patient(origin, 1).await, Ok(77));
    assert_eq!(patient(origin, 2).refresh().await, Ok(7));
    assert_eq!(patient(origin, 2).await, Ok(7));
    assert_eq!(patient(origin, 3).await, Err(Failure::Down));
    patient(origin, 3).invalidate_all().await.unwrap();
    assert_eq!(patient(origin, 3).await, Ok(8));
}

#[tokio::test(start_paused = true)]
async fn stand_ins_are_served_at_once_while_a_failure_is_remembered() {
    cached!(
        get,
        ttl = "1s",
        stale_if_error = "3s",
        fallback = 99,
        error_ttl = "10s"
    );
    let _guard = isolate();
    let origin = down_after(get).await;
    sleep(secs(2)).await;
    assert_eq!(timed(get(origin, 1)).await, (Ok(1), ms(50)));
    assert_eq!(timed(get(origin, 1)).await, (Ok(1), ms(0)));
    sleep(secs(3)).await;
    assert_eq!(timed(get(origin, 1)).await, (Ok(99), ms(0)));
    assert_eq!(origin.loads(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_remembered_failure_does_not_hide_a_fresh_value() {
    let _guard = isolate();
    let origin = down_after(patient).await;
    assert_eq!(patient(origin, 1).refresh().await, Err(Failure::Down));
    assert_eq!(patient(origin, 1).await, Ok(1));
}
