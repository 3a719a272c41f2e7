//! Errors are not stored, and every waiter of a failed load gets one that is as good as the original.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::support::*;

type Boxed = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
#[error("cannot read the price")]
struct NotClone(#[source] Failure);

/// Fails one load under 1,000 callers, and returns their errors.
async fn errors_of<F, E>(call: impl Fn(Origin) -> F) -> Vec<E>
where
    F: Future<Output = Result<u32, E>> + Send + 'static,
    E: Send + 'static,
{
    let origin = Origin::taking(ms(50));
    origin.fail(Failure::Down);
    let results = herd(1000, |_| call(origin)).await;
    assert_eq!(origin.loads(), 1);
    origin.recover();
    assert_eq!(call(origin).await.ok(), Some(2), "the error was stored");
    results.into_iter().map(Result::unwrap_err).collect()
}

#[track_caller]
fn assert_whole_chain(error: &dyn std::error::Error) {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let messages: Vec<_> = chain.map(ToString::to_string).collect();
    assert_eq!(messages, ["cannot read the price", "the origin is down"]);
}

#[tokio::test(start_paused = true)]
async fn a_result_behind_an_alias_is_still_a_result() {
    type Res<T> = Result<T, Failure>;
    type Price = Res<u32>;
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn partly(origin: Origin) -> Res<u32> {
        origin.read().await
    }
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn wholly(origin: Origin) -> Price {
        origin.read().await
    }
    let _guard = isolate();
    assert_all(errors_of(partly).await, Failure::Down);
    assert_all(errors_of(wholly).await, Failure::Down);
}

#[tokio::test(start_paused = true)]
async fn a_type_that_is_only_named_result_is_a_value() {
    #[derive(Clone, Debug, PartialEq)]
    struct Result<T, E>(T, E);
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn get(origin: Origin) -> Result<u32, ()> {
        Result(origin.value().await, ())
    }
    let _guard = isolate();
    let origin = Origin::instant();
    assert_eq!(get(origin).await, Result(1, ()));
    assert_eq!(get(origin).peek().await, Some(Result(1, ())));
}

#[tokio::test(start_paused = true)]
async fn shared_anyhow_errors_keep_their_chain_and_one_caller_gets_the_original() {
    #[stampede_cached(ttl = "1m", skip(origin), error = "shared")]
    async fn get(origin: Origin) -> anyhow::Result<u32> {
        Ok(origin.read().await.map_err(NotClone)?)
    }
    let _guard = isolate();
    let errors = errors_of(get).await;
    errors
        .iter()
        .for_each(|error| assert_whole_chain(error.as_ref()));
    assert!(errors[0].is::<NotClone>());
}

#[tokio::test(start_paused = true)]
async fn shared_eyre_reports_keep_their_chain() {
    #[stampede_cached(ttl = "1m", skip(origin), error = "shared")]
    async fn get(origin: Origin) -> eyre::Result<u32> {
        Ok(origin.read().await.map_err(NotClone)?)
    }
    let _guard = isolate();
    errors_of(get)
        .await
        .iter()
        .for_each(|error| assert_whole_chain(error.as_ref()));
}

#[tokio::test(start_paused = true)]
async fn shared_boxed_errors_keep_their_chain() {
    #[stampede_cached(ttl = "1m", skip(origin), error = "shared")]
    async fn get(origin: Origin) -> Result<u32, Boxed> {
        Ok(origin.read().await.map_err(NotClone)?)
    }
    let _guard = isolate();
    errors_of(get)
        .await
        .iter()
        .for_each(|error| assert_whole_chain(error.as_ref()));
}

#[tokio::test(start_paused = true)]
async fn shared_io_errors_keep_their_kind_and_chain() {
    #[stampede_cached(ttl = "1m", skip(origin), error = "shared")]
    async fn get(origin: Origin) -> io::Result<u32> {
        let result = origin.read().await;
        result.map_err(|failure| io::Error::new(io::ErrorKind::NotFound, NotClone(failure)))
    }
    let _guard = isolate();
    for error in errors_of(get).await {
        assert_eq!(error.kind(), io::ErrorKind::NotFound);
        assert_whole_chain(&error);
    }
}

/// The errors of 50 callers at once, from an origin that is down.
async fn fifty_errors_of<F, E>(call: impl Fn(Origin) -> F) -> Vec<E>
where
    F: Future<Output = Result<u32, E>> + Send + 'static,
    E: Send + 'static,
{
    let origin = Origin::taking(ms(50));
    origin.fail(Failure::Down);
    let results = herd(50, |_| call(origin)).await;
    assert!(origin.loads() <= 50, "more loads than with no cache");
    results.into_iter().map(Result::unwrap_err).collect()
}

#[tokio::test(start_paused = true)]
async fn every_caller_can_downcast_an_error_also_through_an_outer_function() {
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn inner(origin: Origin) -> anyhow::Result<u32> {
        Ok(origin.read().await?)
    }
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn outer(origin: Origin, page: u32) -> anyhow::Result<u32> {
        Ok(inner(origin).await? + page)
    }
    #[stampede_cached(ttl = "1m", skip(origin), inline)]
    async fn report(origin: Origin) -> eyre::Result<u32> {
        Ok(origin.read().await?)
    }
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn boxed(origin: Origin) -> Result<u32, Boxed> {
        Ok(origin.read().await?)
    }
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn file(origin: Origin) -> io::Result<u32> {
        origin.read().await.map_err(io::Error::other)
    }
    #[stampede_cached(ttl = "1m", skip(origin), batch = ids)]
    async fn batch(origin: Origin, ids: &[u32]) -> anyhow::Result<BTreeMap<u32, u32>> {
        Ok([(ids[0], origin.read().await?)].into())
    }
    let _guard = isolate();
    let pages = AtomicU32::new(0);
    let page = |origin| outer(origin, pages.fetch_add(1, Relaxed) % 3);
    let of_batch = |origin| batch(origin, &[1]).map(|map| Ok(map?[&1]));
    let mut errors = fifty_errors_of(inner).await;
    errors.extend(fifty_errors_of(page).await);
    errors.extend(fifty_errors_of(of_batch).await);
    assert!(errors.iter().all(anyhow::Error::is::<Failure>));
    assert!((fifty_errors_of(report).await.iter()).all(eyre::Report::is::<Failure>));
    assert!((fifty_errors_of(boxed).await.iter()).all(|error| error.is::<Failure>()));
    let is_failure = |error: &io::Error| error.get_ref().unwrap().is::<Failure>();
    assert!(fifty_errors_of(file).await.iter().all(is_failure));
}

#[tokio::test(start_paused = true)]
async fn an_error_whose_copy_is_exact_is_shared() {
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn message(origin: Origin) -> anyhow::Result<u32> {
        origin.read().await.map_err(|it| anyhow::anyhow!("{it}"))
    }
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn code(origin: Origin) -> io::Result<u32> {
        (origin.read().await).map_err(|_| io::Error::from_raw_os_error(2))
    }
    let _guard = isolate();
    let messages = errors_of(message)
        .await
        .into_iter()
        .map(|it| it.to_string());
    assert_all(messages.collect(), "the origin is down".into());
    let codes = errors_of(code)
        .await
        .into_iter()
        .map(|it| it.raw_os_error());
    assert_all(codes.collect(), Some(2));
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_shared_if_transient_says_so_or_its_waiters_have_waited_long_enough() {
    #[stampede_cached(ttl = "1m", skip(origin), transient = |e| e.is::<Failure>())]
    async fn known(origin: Origin) -> anyhow::Result<u32> {
        Ok(origin.read().await?)
    }
    #[stampede_cached(ttl = "1m", skip(origin), wait_timeout = "40ms", on_timeout = "wait")]
    async fn slow(origin: Origin) -> anyhow::Result<u32> {
        Ok(origin.read().await?)
    }
    let _guard = isolate();
    assert_eq!(errors_of(known).await.len(), 1000);
    assert_eq!(errors_of(slow).await.len(), 1000);
}

#[tokio::test(start_paused = true)]
async fn an_error_in_an_arc_is_the_same_error_for_all() {
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn get(origin: Origin) -> Result<u32, Arc<NotClone>> {
        Ok(origin.read().await.map_err(NotClone)?)
    }
    let _guard = isolate();
    let errors = errors_of(get).await;
    assert!(errors.iter().all(|error| Arc::ptr_eq(error, &errors[0])));
}

#[tokio::test(start_paused = true)]
async fn the_error_option_copies_an_error_that_is_not_clone() {
    fn copy(error: &NotClone) -> NotClone {
        NotClone(error.0.clone())
    }
    #[stampede_cached(ttl = "1m", skip(origin), error = copy)]
    async fn by_path(origin: Origin) -> Result<u32, NotClone> {
        origin.read().await.map_err(NotClone)
    }
    #[stampede_cached(ttl = "1m", skip(origin), error = |e| NotClone(e.0.clone()))]
    async fn by_closure(origin: Origin) -> Result<u32, NotClone> {
        origin.read().await.map_err(NotClone)
    }
    let _guard = isolate();
    errors_of(by_path)
        .await
        .iter()
        .for_each(|error| assert_whole_chain(error));
    errors_of(by_closure)
        .await
        .iter()
        .for_each(|error| assert_whole_chain(error));
}

#[tokio::test(start_paused = true)]
async fn the_error_option_goes_before_clone() {
    cached!(get, ttl = "1m", error = |_| Failure::Forbidden);
    let _guard = isolate();
    let mut errors = errors_of(|origin| get(origin, 1)).await;
    assert_eq!(errors.remove(0), Failure::Down);
    assert_all(errors, Failure::Forbidden);
}

#[tokio::test(start_paused = true)]
async fn a_catch_all_error_that_is_clone_is_cloned_not_converted() {
    #[derive(Clone, Debug, PartialEq)]
    enum Status {
        NotFound,
        Internal,
    }
    impl<E: std::error::Error> From<E> for Status {
        fn from(_: E) -> Self {
            Self::Internal
        }
    }
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn get(origin: Origin) -> Result<u32, Status> {
        origin.read().await.map_err(|_| Status::NotFound)
    }
    let _guard = isolate();
    assert_all(errors_of(get).await, Status::NotFound);
}
