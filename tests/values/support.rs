//! Several processes inside the test's own, and what they log.

use std::convert::Infallible;
use std::fmt::Debug;
use std::time::Duration;

use harness::{Deployment, Log, PATIENCE, Redis};
use serde::Serialize;
use serde::de::DeserializeOwned;
use stampede_cached::testing::{Isolation, isolate};
use stampede_cached::{Cache, Config, Source, Stats};
use tokio::runtime::{Builder, Runtime};

pub trait Value:
    Clone + Debug + PartialEq + Send + Sync + Serialize + DeserializeOwned + 'static
{
}

impl<V> Value for V where
    V: Clone + Debug + PartialEq + Send + Sync + Serialize + DeserializeOwned + 'static
{
}

/// A tokio runtime with caches and a `Config` of its own. Its tasks run only within [`Self::run`].
pub struct Process {
    log: Log,
    subscriber: tracing::Dispatch,
    _isolation: Isolation,
    runtime: Runtime,
}

impl Process {
    pub fn on(redis: &Redis) -> Self {
        Self::with(Config::new().redis(redis.url()))
    }

    pub fn with(config: Config) -> Self {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let log = Log::default();
        let process = Self {
            subscriber: log.subscriber(tracing::Level::INFO),
            log,
            _isolation: runtime.block_on(async { isolate() }),
            runtime,
        };
        let install = async { config.timeout(Duration::from_secs(10)).install().await };
        process.run(install).unwrap();
        process
    }

    #[track_caller]
    pub fn run<T>(&self, work: impl Future<Output = T>) -> T {
        let _logging = tracing::dispatcher::set_default(&self.subscriber);
        let work = async { tokio::time::timeout(PATIENCE, work).await };
        self.runtime.block_on(work).expect("stuck")
    }

    /// The lines that it has logged as warnings.
    pub fn warnings(&self) -> Vec<String> {
        self.log.lines_with("WARN")
    }

    /// One of the counters, summed over its functions.
    pub fn count(&self, counter: fn(&Stats) -> u64) -> u64 {
        self.run(async { stampede_cached::stats().iter().map(counter).sum() })
    }

    /// A new cache with this name.
    pub fn cache<V: Value>(&self, name: &str) -> Cache<u64, V, Infallible> {
        let builder = Cache::builder(name).ttl(Duration::from_secs(3600));
        let builder = builder.distributed(true).on_timeout("wait");
        self.run(async { builder.build().unwrap() })
    }

    /// Calls a new cache named `value` with a body that gives `value`.
    pub fn get<V: Value>(&self, key: u64, value: V) -> (V, Source) {
        let cache = self.cache("value");
        let (Ok(value), outcome) = self.run(async {
            let call = cache.get_or_load(key, || async { Ok(value) });
            call.detailed().await
        });
        (value, outcome.source)
    }
}

/// A Redis and two processes.
pub fn pair() -> (Redis, Process, Process) {
    let redis = Redis::start();
    let (first, second) = (Process::on(&redis), Process::on(&redis));
    (redis, first, second)
}

/// Stores a value for `name(key)` as the first two releases did, `age` ago and for an hour.
pub fn plant(redis: &Redis, name: &str, key: u64, bytes: &[u8], age: Duration) {
    let (seconds, _): (u64, u64) = redis.query(&["TIME"]);
    let born = seconds * 1000 - age.as_millis() as u64;
    let meta = format!("{0} 0123456789abcdef {born} {0} 1500 -", born + 3_600_000);
    harness::redis::cmd("HSET")
        .arg(format!("stampede:v1:{name}({key})"))
        .arg(("token", "cc", "starts", 1, "v0:landed", 1))
        .arg(("v0:meta", meta, "v0:value", bytes))
        .exec(&mut redis.connect().unwrap())
        .unwrap();
}
