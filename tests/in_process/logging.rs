//! What reaches `tracing`: the caller's span, and never a key or a value.

use harness::Log;
use tracing::{Instrument, Level};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_bodys_events_are_in_the_span_of_the_caller_that_started_it() {
    #[stampede_cached(ttl = "1s", strategy = "swr")]
    async fn get() {
        sleep(ms(50)).await;
        tracing::info!("querying");
    }
    let _guard = isolate();
    let (log, _capturing) = Log::capture(Level::TRACE);
    for request in 0..2 {
        get()
            .instrument(tracing::info_span!("request", request))
            .await;
        sleep(ms(1500)).await;
    }
    let lines = log.lines_with("querying");
    assert_eq!(lines.len(), 2);
    assert!(lines[0].contains("request{request=0}"), "{lines:?}");
    assert!(lines[1].contains("request{request=1}"), "{lines:?}");
}

#[tokio::test(start_paused = true)]
async fn logs_hold_neither_keys_nor_values() {
    #[stampede_cached(
        ttl = "1s",
        stale = "1m",
        wait_timeout = "1s",
        skip(origin),
        secret(token)
    )]
    async fn account(origin: Origin, email: &str, token: &str) -> Result<String, Failure> {
        tracing::info!("querying");
        origin
            .read()
            .await
            .map(|_| format!("private value of {email} {token}"))
    }
    let _guard = isolate();
    let (log, _capturing) = Log::capture(Level::TRACE);
    let origin = Origin::taking(secs(2));
    let call = || account(origin, "private@example.com", "private-token");
    herd(3, |_| call()).await;
    origin.fail(Failure::Down);
    for _ in 0..3 {
        sleep(secs(5)).await;
        call().await.unwrap();
        origin.panic_once();
    }
    call().invalidate().await.unwrap();
    assert!(log.lines_with("querying").len() >= 4);
    assert_eq!(log.lines_with("private"), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_distributed_function_without_redis_says_so_once() {
    cached!(get, ttl = "1m", distributed);
    let _guard = isolate();
    let (log, _capturing) = Log::capture(Level::TRACE);
    let origin = Origin::instant();
    herd(10, |i| get(origin, i % 5)).await;
    assert_eq!(origin.loads(), 5);
    assert_eq!(log.lines_with("Redis").len(), 1, "{:?}", log.lines_with(""));
}

#[tokio::test(start_paused = true)]
async fn widened_dependencies_are_logged_once_and_counted_each_time() {
    #[stampede_cached(name = "report", ttl = "1h")]
    async fn report(_id: u32) {
        (0..10_001).for_each(|id| stampede_cached::depends_on(id.to_string()));
    }
    let _guard = isolate();
    let (log, _capturing) = Log::capture(Level::TRACE);
    report(1).await;
    report(2).await;
    let lines = log.lines_with("over 10,000 dependencies");
    assert!(
        matches!(&lines[..], [line] if line.contains("report")),
        "{lines:?}"
    );
    assert_eq!(stampede_cached::stats()[0].widened, 2);
}
