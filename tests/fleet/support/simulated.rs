//! Stand-ins for processes, inside the test's own.

use std::any::Any;
use std::cell::RefCell;
use std::time::Duration;

use harness::{Deployment, PATIENCE};
use stampede_cached::Config;
use stampede_cached::testing::{Isolation, isolate};
use tokio::runtime::{Builder, Runtime};

/// A tokio runtime with caches and a `Config` of its own.
pub struct Simulated {
    /// The counters of a `Cache` go with it, so those that it has built are kept.
    pub(super) caches: RefCell<Vec<Box<dyn Any>>>,
    _isolation: Isolation,
    runtime: Runtime,
}

impl Simulated {
    /// One with no `Config` yet.
    pub fn bare() -> Self {
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let isolation = runtime.block_on(async { isolate() });
        Self {
            caches: RefCell::default(),
            _isolation: isolation,
            runtime,
        }
    }

    pub fn on(redis: &dyn Deployment) -> Self {
        Self::with(Config::new().redis(redis.url()))
    }

    pub fn with(config: Config) -> Self {
        let process = Self::bare();
        process
            .run(async { config.timeout(Duration::from_secs(5)).install().await })
            .unwrap();
        process
    }

    #[track_caller]
    pub fn run<F: IntoFuture>(&self, work: F) -> F::Output {
        self.runtime
            .block_on(async { tokio::time::timeout(PATIENCE, work).await })
            .expect("stuck")
    }
}
