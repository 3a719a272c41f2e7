//! A process inside the test's own, with any `Config` and a log that the test can read.

use std::time::Duration;

use futures_util::future::join_all;
use harness::{Deployment, Log, wait_until};
use stampede_cached::testing::{Isolation, isolate};
use stampede_cached::{Config, Error, Health, Stats};
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use tracing::{Dispatch, Level};

pub struct Service {
    _isolation: Isolation,
    runtime: Runtime,
    log: Log,
    subscriber: Dispatch,
}

impl Service {
    /// With the library's own timeout.
    pub fn on(redis: &dyn Deployment) -> Self {
        Self::with(|config| config.redis(redis.url()))
    }

    /// With a timeout that only a fault reaches.
    pub fn patient(url: &str) -> Self {
        Self::with(|config| config.redis(url).timeout(Duration::from_secs(5)))
    }

    #[track_caller]
    pub fn with(configure: impl FnOnce(Config) -> Config) -> Self {
        Self::try_with(configure).unwrap()
    }

    pub fn try_with(configure: impl FnOnce(Config) -> Config) -> Result<Self, Error> {
        let log = Log::default();
        let subscriber = log.subscriber(Level::INFO);
        let for_workers = subscriber.clone();
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .on_thread_start(move || {
                std::mem::forget(tracing::dispatcher::set_default(&for_workers))
            })
            .enable_all()
            .build()
            .unwrap();
        let service = Self {
            _isolation: runtime.block_on(async { isolate() }),
            runtime,
            log,
            subscriber,
        };
        service.run(configure(Config::new()).install())?;
        Ok(service)
    }

    #[track_caller]
    pub fn run<F: IntoFuture>(&self, work: F) -> F::Output {
        let limited = async { tokio::time::timeout(Duration::from_secs(600), work).await };
        tracing::dispatcher::with_default(&self.subscriber, || self.runtime.block_on(limited))
            .expect("stuck")
    }

    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.runtime.spawn(work)
    }

    pub fn health(&self) -> Health {
        self.run(async { stampede_cached::health() })
    }

    pub fn stats(&self, function: &str) -> Stats {
        let all = self.run(async { stampede_cached::stats() });
        all.into_iter()
            .find(|stats| stats.name == function)
            .unwrap()
    }

    pub fn loads(&self, function: &str) -> u64 {
        self.stats(function).loads
    }

    pub fn raw_log(&self) -> &Log {
        &self.log
    }

    pub fn log(&self) -> String {
        self.log.text()
    }

    #[track_caller]
    pub fn wait_until_well(&self) {
        wait_until("Redis is well", || self.health().redis == Some(true));
    }

    #[track_caller]
    pub fn assert_never_lost_redis(&self) {
        assert_eq!(self.health().cause, None);
        assert!(!self.log().contains("unavailable"), "{}", self.log());
    }
}

/// Runs a task for each id.
pub async fn at_once<F>(ids: std::ops::Range<u32>, each: impl Fn(u32) -> F) -> Vec<F::Output>
where
    F: IntoFuture<IntoFuture: Send + 'static, Output: Send + 'static>,
{
    let tasks = ids.map(|id| tokio::spawn(each(id).into_future()));
    let ended = join_all(tasks).await;
    ended.into_iter().map(Result::unwrap).collect()
}
