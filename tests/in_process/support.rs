//! A scripted origin, and the few helpers that every module uses.

use std::panic::AssertUnwindSafe;
use std::sync::{Mutex, MutexGuard};

pub use std::sync::Arc;
pub use std::time::Duration;

pub use futures_util::FutureExt;
pub use futures_util::future::join_all;
pub use stampede_cached::testing::isolate;
pub use stampede_cached::{Error, Source, Stats, stampede_cached};
pub use tokio::time::{Instant, sleep, timeout};

/// Defines `$name(origin, id)`, which reads the origin under the given options.
macro_rules! cached {
    ($name:ident, $($options:tt)*) => {
        #[stampede_cached($($options)*, key = id)]
        async fn $name(origin: Origin, id: u32) -> Result<u32, Failure> {
            let _ = id;
            origin.read().await
        }
    };
}

/// Longer than any test runs, on the paused clock too.
pub const FOREVER: Duration = secs(365 * 24 * 3600);

pub const fn ms(n: u64) -> Duration {
    Duration::from_millis(n)
}

pub const fn secs(n: u64) -> Duration {
    Duration::from_secs(n)
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("the origin is down")]
    Down,
    #[error("forbidden")]
    Forbidden,
    #[error("waited too long")]
    WaitTimeout,
    #[error("loaded too long")]
    LoadTimeout,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::WaitTimeout => Self::WaitTimeout,
            Error::LoadTimeout => Self::LoadTimeout,
            other => panic!("only timeouts are converted, not {other:?}"),
        }
    }
}

/// What stands behind the cache. Load number `n` returns `n`, so a value tells which load made it.
/// A load's latency and result are fixed when it starts, like a query's snapshot.
///
/// The state is leaked to make the handle `Copy`, so that any call can be spawned as it is.
#[derive(Clone, Copy)]
pub struct Origin(&'static Mutex<State>);

#[derive(Default)]
struct State {
    latency: Duration,
    failure: Option<Failure>,
    panics: bool,
    starts: Vec<Instant>,
    running: usize,
    peak: usize,
}

impl Origin {
    pub const PANIC: &str = "the origin blew up";

    pub fn taking(latency: Duration) -> Self {
        let state = State {
            latency,
            ..State::default()
        };
        Self(Box::leak(Box::new(Mutex::new(state))))
    }

    pub fn instant() -> Self {
        Self::taking(Duration::ZERO)
    }

    pub async fn read(self) -> Result<u32, Failure> {
        let (latency, panics, result) = {
            let mut state = self.state();
            state.starts.push(Instant::now());
            state.running += 1;
            state.peak = state.peak.max(state.running);
            let result = state
                .failure
                .clone()
                .map_or(Ok(state.starts.len() as u32), Err);
            (state.latency, std::mem::take(&mut state.panics), result)
        };
        let _running = Running(self);
        if !latency.is_zero() {
            sleep(latency).await;
        }
        assert!(!panics, "{}", Self::PANIC);
        result
    }

    /// `read`, for functions that cannot fail.
    pub async fn value(self) -> u32 {
        self.read().await.expect("this origin is well")
    }

    pub fn set_latency(self, latency: Duration) {
        self.state().latency = latency;
    }

    pub fn fail(self, failure: Failure) {
        self.state().failure = Some(failure);
    }

    pub fn recover(self) {
        self.state().failure = None;
    }

    pub fn panic_once(self) {
        self.state().panics = true;
    }

    /// How many loads have started.
    pub fn loads(self) -> usize {
        self.state().starts.len()
    }

    pub fn starts(self) -> Vec<Instant> {
        self.state().starts.clone()
    }

    /// Loads that have neither ended nor been dropped.
    pub fn running(self) -> usize {
        self.state().running
    }

    /// The most loads that ever ran at once.
    pub fn peak(self) -> usize {
        self.state().peak
    }

    fn state(self) -> MutexGuard<'static, State> {
        self.0.lock().unwrap()
    }
}

struct Running(Origin);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.state().running -= 1;
    }
}

/// A paused runtime, for tests that need several or none.
pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .start_paused(true)
        .build()
        .unwrap()
}

/// A call that runs in a task of its own. Awaiting it gives the call's result or its panic.
pub struct Caller<T>(tokio::task::JoinHandle<T>);

impl<T> Caller<T> {
    pub fn abort(self) {
        self.0.abort();
    }
}

impl<T> Future for Caller<T> {
    type Output = T;

    fn poll(mut self: std::pin::Pin<&mut Self>, cx: &mut std::task::Context) -> std::task::Poll<T> {
        let joined = self.0.poll_unpin(cx);
        joined.map(|result| result.unwrap_or_else(|e| std::panic::resume_unwind(e.into_panic())))
    }
}

/// Spawns a call. One that is stuck fails its test instead of hanging it.
pub fn spawn<T: Send + 'static>(call: impl Future<Output = T> + Send + 'static) -> Caller<T> {
    Caller(tokio::spawn(async {
        timeout(secs(3600), call).await.expect("a caller is stuck")
    }))
}

/// Spawns a call, and gives it a millisecond to reach its load.
pub async fn start<T: Send + 'static>(call: impl Future<Output = T> + Send + 'static) -> Caller<T> {
    let caller = spawn(call);
    sleep(ms(1)).await;
    caller
}

/// Spawns `n` callers at once, each with its number.
pub fn herd<F>(n: u32, call: impl Fn(u32) -> F) -> Caller<Vec<F::Output>>
where
    F: Future<Output: Send> + Send + 'static,
{
    spawn(join_all((0..n).map(|i| spawn(call(i))).collect::<Vec<_>>()))
}

pub async fn timed<T>(call: impl IntoFuture<Output = T>) -> (T, Duration) {
    let began = Instant::now();
    (call.await, began.elapsed())
}

/// The result and source of `call.detailed()`.
pub async fn served<R>(
    detailed: impl Future<Output = (R, stampede_cached::Outcome)>,
) -> (R, Source) {
    let (result, outcome) = detailed.await;
    (result, outcome.source)
}

/// The message of the panic that `call` must end in.
pub async fn panic_of<T>(call: impl Future<Output = T>) -> String {
    let Err(payload) = AssertUnwindSafe(call).catch_unwind().await else {
        panic!("the call did not panic");
    };
    let literal = payload.downcast_ref::<&str>().map(|text| text.to_string());
    literal
        .or_else(|| payload.downcast_ref().cloned())
        .expect("the panic has a message")
}

/// The stats of the only function that this isolated test has called.
pub fn only_stats() -> Stats {
    let mut all = stampede_cached::stats();
    assert_eq!(all.len(), 1, "{all:?}");
    all.remove(0)
}

#[track_caller]
pub fn assert_all<T: PartialEq + std::fmt::Debug>(results: Vec<T>, expected: T) {
    assert!(!results.is_empty());
    for (i, result) in results.iter().enumerate() {
        assert_eq!(*result, expected, "caller {i}");
    }
}

/// Runs a check once for each listed function of `cached!`, whose types all differ.
macro_rules! for_each {
    ($f:ident in [$($function:ident),+] $check:block) => {$({
        println!("checking {}", stringify!($function));
        let $f = $function;
        $check
    })+};
}
