//! Errors are not stored, and every waiter of a failed load gets the same failure.

use std::io;

use crate::support::*;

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
async fn anyhow_errors_keep_their_chain_and_one_caller_gets_the_original() {
    #[stampede_cached(ttl = "1m", skip(origin))]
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
async fn eyre_reports_keep_their_chain() {
    #[stampede_cached(ttl = "1m", skip(origin))]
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
async fn boxed_errors_keep_their_chain() {
    #[stampede_cached(ttl = "1m", skip(origin))]
    async fn get(origin: Origin) -> Result<u32, Box<dyn std::error::Error + Send + Sync>> {
        Ok(origin.read().await.map_err(NotClone)?)
    }
    let _guard = isolate();
    errors_of(get)
        .await
        .iter()
        .for_each(|error| assert_whole_chain(error.as_ref()));
}

#[tokio::test(start_paused = true)]
async fn io_errors_keep_their_kind_and_chain() {
    #[stampede_cached(ttl = "1m", skip(origin))]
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
